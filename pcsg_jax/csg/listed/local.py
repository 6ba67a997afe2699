"""Good structures without a proof: greedy ones, and beam searches that rebuild parts of them."""

import itertools
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from pcsg_jax.csg.game import Game, Indices, Values, incidence
from pcsg_jax.csg.record import Record

_MOST_OFFERS = 800
_REBUILDS_ALL_UP_TO = 30  # teams
_WIDEST = 2000
_CHILDREN_EACH = 6
_TYPICAL_GAP = 1.2  # a relaxation's bound, over the best welfare


def greedy_choices(game: Game) -> Iterator[Indices | None]:
    """By value, by value per head, and by what lies between."""
    worthwhile = np.flatnonzero(game.partition | (game.values > 0))
    values, sizes = game.values[worthwhile], game.library.sizes[worthwhile]
    for power in (0, 0.5, 1)[: 3 if len(sizes) and np.ptp(sizes) else 1]:
        yield game.greedy(worthwhile[np.argsort(-values / sizes**power, kind="stable")])


def improve(game: Game, record: Record) -> Iterator[None]:
    """Dissolve some neighbouring teams, or all, and form the best ones from those set free.

    So one round moves, swaps and merges. In a partition, each agent who is placed earns a bonus.
    """
    library, random = game.library, np.random.default_rng(0)
    shares, current = game.best_shares(), np.zeros(0, np.int64)
    for round_ in itertools.count():
        current = current if record.best is None else record.best
        prices = shares if record.prices is None else record.prices
        if record.prices is None and record.welfare > 0 and not game.partition:
            prices = shares * min(_TYPICAL_GAP * record.welfare / shares.sum(), 1)
        values = game.values
        if game.partition:
            slacks = library.totals(prices) - values
            bonus = 10 ** random.uniform(-1, 2) * (np.mean(slacks / library.sizes) or 1)
            values, prices = bonus * library.sizes - slacks, np.full(game.agents, bonus)
        is_whole = round_ % 4 == 0 and len(current) <= _REBUILDS_ALL_UP_TO
        kept = current[:0] if is_whole else _with_a_gap(game, current, random)
        is_busy = np.bincount(library.take(kept).members, minlength=game.agents)
        offers = np.flatnonzero(library.totals(is_busy) == 0)
        if len(offers) > _MOST_OFFERS:
            merits = values[offers] / (library.totals(prices)[offers] + record.tolerance)
            merits += merits.std() * random.random(len(offers))
            offers = offers[np.argpartition(-merits, _MOST_OFFERS)[:_MOST_OFFERS]]
        width = min(int(30 * 1.25**round_), _WIDEST) if is_whole and round_ < 100 else 30
        members = incidence(library.take(offers))
        used = np.unique(members.indices)
        depth = (game.teams or game.agents) - len(kept)
        hopes = prices[used] * random.uniform(0.45, 0.75)
        found = yield from _beam(members[:, used], values[offers], hopes, width, depth, random)
        rebuilt = np.append(kept, offers[found])
        if game.allows(rebuilt):
            record.offer(rebuilt, "local search")
        elif values[rebuilt].sum() >= values[current].sum():
            current = rebuilt


def _with_a_gap(game: Game, chosen: Indices, random: np.random.Generator) -> Indices:
    """Without the teams that a chain of overlapping coalitions runs into."""
    library, is_freed = game.library, np.zeros(game.agents)
    teams, near = library.take(chosen), np.arange(len(library))
    for _ in range(random.integers(1, 9)):
        is_freed[library.numbers(random.choice(near))] = 1
        near = np.flatnonzero(library.totals(is_freed))
    kept = chosen[teams.totals(is_freed) == 0]
    if 2 * len(kept) < len(chosen) or len(kept) == game.teams:
        return chosen[random.random(len(chosen)) < 0.4]
    return kept


def _beam(
    members: Any, values: Values, hopes: Values, width: int, depth: int, random: np.random.Generator
) -> Generator[None, None, list[int]]:
    """Add a coalition at a time to the `width` most promising structures.

    A structure's promise is its welfare, plus the `hopes` of the agents who could still be placed.
    """
    holds = members.toarray().astype(np.float32)
    fits_with, net = holds @ holds.T == 0, values - holds @ hopes
    tags = random.integers(1 << 62, size=len(values))
    allowed, paths = np.ones((1, len(values)), bool), np.zeros((1, 0), np.int64)
    welfare, promise, seen = np.zeros(1), np.zeros(1), np.zeros(1, np.int64)
    best, best_path = 0.0, list[int]()
    yield None
    while allowed.any() and paths.shape[1] < depth:
        parents, added = np.nonzero(allowed)
        kept = _largest(promise[parents] + net[added], _CHILDREN_EACH * width)
        seen, first = np.unique(seen[parents[kept]] ^ tags[added[kept]], return_index=True)
        parents, added = parents[kept[first]], added[kept[first]]
        allowed, welfare = allowed[parents] & fits_with[added], welfare[parents] + values[added]
        paths = np.column_stack([paths[parents], added])
        if welfare.max() > best:
            best, best_path = welfare.max(), paths[welfare.argmax()].tolist()
        promise = welfare + np.minimum(allowed.astype(np.float32) @ holds, 1) @ hopes
        kept = _largest(promise, width)
        allowed, paths, seen = allowed[kept], paths[kept], seen[kept]
        welfare, promise = welfare[kept], promise[kept]
        yield None
    return best_path


def _largest(scores: Values, count: int) -> Indices:
    return (
        np.argpartition(-scores, count)[:count] if len(scores) > count else np.arange(len(scores))
    )
