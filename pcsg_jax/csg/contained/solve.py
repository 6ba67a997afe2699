"""Split the game, and try the methods on each part from the quickest on."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress, islice

import numpy as np

from pcsg_jax.common.errors import InputError
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.complete import small
from pcsg_jax.csg.contained import tiny
from pcsg_jax.csg.contained.local import greedy_teams, improve
from pcsg_jax.csg.contained.teams import (
    candidate_teams,
    earned,
    subset_sums,
    welfare_of,
    with_everyone,
)
from pcsg_jax.csg.game import IDLE, MASK_BITS, Answer, Game, Indices
from pcsg_jax.csg.limits import WITHOUT_KERNELS_UP_TO
from pcsg_jax.csg.listed.solve import solve_listed
from pcsg_jax.csg.record import Record, settle
from pcsg_jax.csg.reduce import agent_groups, grouped

_BRIEF_STEPS = 1_000_000
_PATIENT_STEPS = 1_000_000_000
_SEARCHES_PAIRS_UP_TO = 24


def solve_contained(game: Game, team_size: int, method: str, clock: Clock) -> Answer:
    """A partition must be possible: the teams must have room for every agent."""
    game = game.take(np.flatnonzero((game.values != 0) & (game.library.sizes <= team_size)))
    relevant = np.unique(game.library.members)
    best, fits = Answer(None, math.inf, False, ""), False
    # Without the cap on teams the game falls into parts; often the cap then holds anyway.
    if game.teams is None or (game.teams > 1 and _is_easy_without_cap(game)):
        best = _solve_in_parts(replace(game, teams=None), team_size, method, clock)
        team_of = _tidied(game, np.asarray(best.chosen), split=True)
        fits = len(set(team_of[relevant]) - {IDLE}) <= (game.teams or game.agents)
    if not fits:
        capped = _solve_parts(game, [np.arange(len(game.library))], team_size, method, clock)
        best = capped._replace(bound=min(capped.bound, best.bound))
        team_of = _tidied(game, np.asarray(best.chosen), split=False)
    if game.partition:
        team_of[np.setdiff1d(np.arange(game.agents), relevant)] = IDLE
        team_of = with_everyone(team_of, team_size, game.teams)
    return best._replace(chosen=team_of)


def _is_easy_without_cap(game: Game) -> bool:
    part_of = agent_groups(game.library.take(np.flatnonzero(game.values > 0)))
    return bool(np.bincount(part_of).max(initial=0) <= _SEARCHES_PAIRS_UP_TO)


def _solve_in_parts(game: Game, team_size: int, method: str, clock: Clock) -> Answer:
    library = game.library
    # A loss between two parts never arises, for nothing profitable draws them into one team.
    part_of = agent_groups(library.take(np.flatnonzero(game.values > 0)))
    inside = np.flatnonzero(earned(library, part_of))
    leaders = library.members[library.starts[inside]]
    is_alone = np.bincount(part_of)[part_of] == 1
    linked = inside[~is_alone[leaders]]
    groups = [linked[each] for each in grouped(part_of[library.members[library.starts[linked]]])]
    worth = np.bincount(leaders, game.values[inside], game.agents)
    alone = np.flatnonzero(is_alone & (game.partition | (worth > 0)))
    best = _solve_parts(game, groups, team_size, method, clock, math.fsum(worth[alone]))
    np.asarray(best.chosen)[alone] = alone
    return best


def _solve_parts(
    game: Game, groups: list[Indices], team_size: int, method: str, clock: Clock, settled: float = 0
) -> Answer:
    """A team's label is the number of an agent of its part."""
    groups = [group for group in groups if len(group)]
    parts = [game.take(group).without_unused_agents() for group in groups]
    records = [_first_record(part, team_size, method, clock) for part in parts]

    def solve(number: int, share: Clock) -> None:
        part, record = parts[number], records[number]
        size = min(team_size, part.agents)
        share.race(partial(_prove, part, size, record, method, share), improve(part, size, record))

    settle(records, solve, clock, settled)
    answers, team_of = [record.answer for record in records], np.full(game.agents, IDLE)
    for group, answer in zip(groups, answers, strict=True):
        members, labels = np.unique(game.library.take(group).members), np.asarray(answer.chosen)
        team_of[members] = np.where(
            labels == IDLE, IDLE, members[np.unique(labels, return_inverse=True)[1]]
        )
    bound = math.fsum([settled, *(answer.bound for answer in answers)])
    name = "+".join(sorted({answer.method for answer in answers})) or "reduction"
    return Answer(team_of, bound, all(answer.proved for answer in answers), name)


def _first_record(game: Game, team_size: int, method: str, clock: Clock) -> Record:
    record = Record(partial(welfare_of, game), game.values, game.values.clip(0).sum(), clock)
    if method == "auto" and game.agents <= tiny.MOST_AGENTS:
        masks = tiny.best_teams(game, min(team_size, game.agents))
        record.take(Answer(_labels(masks, game.agents), math.inf, True, "search"))
    elif (
        method == "auto"
        and game.teams == 1
        and game.agents <= small.MOST_AGENTS
        and not game.partition
    ):
        table = subset_sums(game.library, game.values)
        table[np.bitwise_count(np.arange(len(table))) > team_size] = -np.inf
        record.take(
            Answer(_labels(np.array([table.argmax()]), game.agents), math.inf, True, "search")
        )
    else:
        record.offer(greedy_teams(game, team_size), "greedy")
    return record


def _prove(game: Game, team_size: int, record: Record, method: str, clock: Clock) -> None:
    is_pairs = game.library.sizes.max() <= 2
    search, listing = partial(_by_search, steps=_BRIEF_STEPS), partial(_by_listing, method="auto")
    by_pairs = partial(_by_cuts, record=record)
    # Listing has the tighter bound where teams are small, but without a cap they are too many.
    first: list[Callable[..., Answer | None]] = [search, listing]
    if is_pairs:
        wanted = game.agents <= _SEARCHES_PAIRS_UP_TO, team_size < game.agents, True
        first = list(compress([*first, by_pairs], wanted))
    attempts: dict[str, list[Callable[..., Answer | None]]] = {
        "auto": [*first, partial(_by_search, steps=_PATIENT_STEPS), _by_highs],
        "search": [partial(_by_search, steps=1 << 62)],
        "dp": [partial(_by_listing, method="dp")],
        "highs": [by_pairs, _by_highs] if is_pairs else [_by_highs],
    }
    if game.agents <= WITHOUT_KERNELS_UP_TO and not game.teams:
        attempts["auto"].insert(0, _by_subsets)
    tried = False
    for attempt in attempts[method]:
        if record.proved or clock.expired:
            return
        if answer := attempt(game, team_size, clock):
            record.take(answer)
            tried = True
    if not (tried or clock.is_limited):
        raise InputError(f"Method {method!r} cannot take {game.agents} linked agents. Use 'auto'.")
    while clock.is_limited and not (record.proved or clock.expired):
        time.sleep(0.01)  # the local search has the rest of the time


def _by_subsets(game: Game, team_size: int, clock: Clock) -> Answer:
    table = subset_sums(game.library, game.values)
    table[np.bitwise_count(np.arange(len(table))) > team_size] = -np.inf
    masks = small.best_partition(table if game.partition else table.clip(0))
    masks = masks[game.partition | (table[masks] > 0)]
    return Answer(_labels(np.append(masks, 0), game.agents), math.inf, True, "dp")


def _by_search(game: Game, team_size: int, clock: Clock, steps: int) -> Answer | None:
    if game.agents > MASK_BITS:
        return None
    from pcsg_jax.csg.contained.search import assign

    count = min(game.teams or game.agents, game.agents)
    arguments = game.masks(), game.values, game.agents, game.partition, team_size, count
    job = partial(assign, *arguments, steps, clock.stop)
    masks, proved = job() if steps <= _BRIEF_STEPS else clock.run(job)
    return Answer(_labels(masks, game.agents), math.inf, proved, "search")


def _by_cuts(game: Game, team_size: int, clock: Clock, record: Record) -> Answer | None:
    from pcsg_jax.csg.contained import pairs

    if game.agents > pairs.MOST_AGENTS:
        return None
    list(islice(improve(game, team_size, record), game.agents // 8 + 1))
    pairs.PairGame(game, team_size, record).solve(clock)
    return record.answer


def _labels(masks: Indices, agents: int) -> Indices:
    inside = masks[:, None] >> np.arange(agents) & 1
    return np.where(inside.any(axis=0), inside.argmax(axis=0), IDLE)


def _by_listing(game: Game, team_size: int, clock: Clock, method: str) -> Answer | None:
    candidates = candidate_teams(game.library, game.values, team_size, game.teams is None)
    if candidates is None:
        return None
    answer = solve_listed(Game(*candidates, game.partition, game.teams), method, clock)
    if answer.chosen is None:
        return None
    teams, team_of = candidates[0].take(answer.chosen), np.full(game.agents, IDLE)
    team_of[teams.members] = teams.owners
    return answer._replace(chosen=team_of)


def _by_highs(game: Game, team_size: int, clock: Clock) -> Answer | None:
    from pcsg_jax.csg.contained.mip import assign_by_highs

    return assign_by_highs(game, team_size, clock)


def _tidied(game: Game, team_of: Indices, split: bool) -> Indices:
    """No worse an assignment, without members who add nothing and, if `split`, loose teams."""
    paying = game.library.take(np.flatnonzero(earned(game.library, team_of) & (game.values > 0)))
    if split:
        team_of = np.where(team_of == IDLE, IDLE, agent_groups(paying))
    if game.partition:
        return team_of
    return np.where(np.isin(np.arange(game.agents), paying.members), team_of, IDLE)
