"""Listed games of any size through HiGHS, on only the coalitions that prices leave in play."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array, vstack

from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Answer, Game, Indices, Values
from pcsg_jax.csg.highs import Programme, Solver, solve_integral
from pcsg_jax.csg.record import Record

_CORE_PER_AGENT = 3
_CORE_WORTHWHILE_BELOW = 0.4
_ROUNDING = 1e-13


def solve_by_highs(game: Game, record: Record, clock: Clock) -> None:
    # The rows already cap x at 1; a bound as well would take part of the prices.
    relaxed = Solver(_programme(replace(game, excluded=())), False, np.inf).run(clock)
    if relaxed.proved and relaxed.point is None:
        return record.take(Answer(None, -math.inf, True, "highs"))
    if relaxed.prices is None or not relaxed.proved:
        return None

    bound, slacks = _bound_and_slacks(game, relaxed.prices)
    record.prices = relaxed.prices[: game.agents]
    tolerance = _ROUNDING * np.abs(relaxed.prices).sum()
    rounded = _verified(game, relaxed.point)
    if rounded is None and not game.partition:
        rounded = game.greedy(np.lexsort((slacks, -np.asarray(relaxed.point))))
    record.take(Answer(rounded, bound, False, "highs"))

    # A structure falls short of the bound by at least the slack of each of its coalitions. So
    # the best among the tightest few usually rules out all the rest.
    core = _CORE_PER_AGENT * game.agents
    while (gap := bound - record.welfare) > tolerance:
        known, in_play = record.best, np.flatnonzero(slacks <= gap + tolerance)
        is_last = core > _CORE_WORTHWHILE_BELOW * len(in_play)
        cutoff = math.inf if is_last else np.partition(slacks, core)[core]
        kept = in_play[slacks[in_play] <= cutoff]
        kept = kept if known is None else np.union1d(kept, known)

        def tighten(within: float, outside: float = bound - cutoff) -> None:
            record.tighten(max(within, outside))

        attempt = _solve_part(game, kept, known, clock, tighten)
        record.offer(attempt.chosen, "highs")
        tighten(attempt.bound)
        if not attempt.proved:
            return None
        if is_last or bound - record.welfare <= cutoff:
            break
        core *= 4
    return record.take(Answer(None, math.inf, True, "highs"))


def _solve_part(
    game: Game, kept: Indices, known: Indices | None, clock: Clock, tighten: Callable[[float], None]
) -> Answer:
    part = game.take(kept)
    if not len(kept):
        return Answer(_verified(part, np.zeros(0)), 0.0, True, "highs")
    start = None if known is None else np.isin(kept, known).astype(float)
    margin, least = 1e-9 * np.abs(part.values).max() * max(game.agents, 1), game.welfare(known)

    def on_bound(bound: float) -> None:
        tighten(bound + margin if bound + margin >= least else math.inf)

    outcome = solve_integral(_programme(part), clock, start, on_bound)
    chosen = _verified(part, outcome.point)
    # Proof counts only if the rounded point is a structure, and worth what HiGHS says is best.
    confirmed = outcome.point is None or part.welfare(chosen) >= outcome.bound - margin
    if least > outcome.bound + margin:
        return Answer(None, math.inf, False, "highs")
    return Answer(chosen, outcome.bound, outcome.proved and confirmed, "highs").renumbered(kept)


def _verified(game: Game, point: Values | None) -> Indices | None:
    if point is None:
        return None
    chosen = np.flatnonzero(point > 0.5)
    return chosen if game.allows(chosen) else None


def _bound_and_slacks(game: Game, row_prices: Values) -> tuple[float, Values]:
    """Our own bound from HiGHS's prices, raised wherever they fall short of a coalition."""
    prices = row_prices[: game.agents] if game.partition else row_prices[: game.agents].clip(0)
    team_price = max(row_prices[game.agents], 0.0) if game.teams else 0.0
    library = game.library
    shortfall = (game.values - team_price - library.totals(prices)).clip(0) / library.sizes
    raises = np.zeros(game.agents)
    np.maximum.at(raises, library.members, shortfall[library.owners])
    prices = prices + raises
    bound = math.fsum(prices) + team_price * (game.teams or 0)
    return bound, library.totals(prices) + team_price - game.values


def _programme(game: Game) -> Programme:
    library, count = game.library, len(game.library)
    incidence = (np.ones(len(library.members)), library.members, library.starts)
    blocks = [csc_array(incidence, shape=(game.agents, count))]
    lower, upper = [1.0 if game.partition else -np.inf] * game.agents, [1.0] * game.agents
    if game.teams:
        blocks.append(csc_array(np.ones((1, count))))
        lower, upper = [*lower, -np.inf], [*upper, game.teams]
    for choice in game.excluded:
        # Either one of its coalitions goes, or another comes.
        blocks.append(csc_array(np.where(np.isin(np.arange(count), choice), 1.0, -1.0)[None]))
        lower, upper = [*lower, -np.inf], [*upper, len(choice) - 1]
    return Programme(game.values, vstack(blocks), np.array(lower), np.array(upper, float))
