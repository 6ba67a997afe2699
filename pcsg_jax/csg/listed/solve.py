"""Reduce the game, split it, and give each part to the method that suits it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pcsg_jax.common.errors import InputError
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import MASK_BITS, Answer, Game
from pcsg_jax.csg.limits import WITHOUT_KERNELS_UP_TO
from pcsg_jax.csg.listed.local import greedy_choices, improve
from pcsg_jax.csg.record import Record, settle
from pcsg_jax.csg.reduce import best_of_duplicates, components, undominated

_SEARCH_STEPS = 10_000_000
_SUBSETS_UP_TO = 20


def ranked_answers(game: Game, count: int, method: str, clock: Clock) -> list[Answer]:
    """The `count` best structures, or as many as exist or the time allows; at least one answer."""
    distinct = best_of_duplicates(game)
    game = game.take(distinct)
    answers = [solve_listed(game, method, clock)]
    while len(answers) < count and answers[-1].proved and answers[-1].chosen is not None:
        game = replace(game, excluded=(*game.excluded, answers[-1].chosen))
        # What no best structure needs, a runner-up may: so nothing is reduced here.
        answers.append(_solve_parts(game, [np.arange(len(game.library))], method, clock))
    return [answer.renumbered(distinct) for answer in answers]


def solve_listed(game: Game, method: str, clock: Clock) -> Answer:
    if game.partition and len(np.unique(game.library.members)) < game.agents:
        return Answer(None, -math.inf, True, "reduction")
    if game.teams is not None and game.teams >= game.agents:
        game = replace(game, teams=None)
    useful = undominated(game)
    game = game.take(useful)
    groups = components(game.library) if game.teams is None else [np.arange(len(useful))]
    return _solve_parts(game, groups, method, clock).renumbered(useful)


def _solve_parts(game: Game, groups: list[np.ndarray], method: str, clock: Clock) -> Answer:
    is_free = game.teams is None and not game.excluded
    lone = np.array([group[0] for group in groups if is_free and len(group) == 1], np.int64)
    groups = [group for group in groups if len(group) > is_free]
    if not (groups or is_free or game.allows(lone)):
        return Answer(None, -math.inf, True, "reduction")
    parts = [game.take(group).without_unused_agents() for group in groups]
    records = [_first_record(part, method, clock) for part in parts]

    def solve(number: int, share: Clock) -> None:
        part, record = parts[number], records[number]
        share.race(partial(_prove, part, record, method, share), improve(part, record))

    settle(records, solve, clock, game.welfare(lone))
    answers = [
        record.answer.renumbered(group) for record, group in zip(records, groups, strict=True)
    ]
    if failed := [answer for answer in answers if answer.chosen is None]:
        return max(failed, key=lambda answer: answer.proved)
    return Answer(
        np.concatenate([lone, *(answer.chosen for answer in answers if answer.chosen is not None)]),
        math.fsum([game.welfare(lone), *(answer.bound for answer in answers)]),
        all(answer.proved for answer in answers),
        "+".join(sorted({answer.method for answer in answers})) or "reduction",
    )


def _first_record(game: Game, method: str, clock: Clock) -> Record:
    _check_method(game, method)
    record = Record(game.welfare, game.values, math.fsum(game.best_shares()), clock)
    for choice in greedy_choices(game) if clock.is_limited else ():
        record.offer(choice, "greedy")
    return record


def _prove(game: Game, record: Record, method: str, clock: Clock) -> None:
    # Each solver is imported when it is needed: numba and HiGHS take long to load.
    def by_highs(clock: Clock) -> None:
        from pcsg_jax.csg.listed.mip import solve_by_highs

        solve_by_highs(game, record, clock)

    def is_open() -> bool:
        return not (record.proved or clock.expired)

    may_search = method in ("auto", "search") and game.agents <= MASK_BITS
    if method == "auto" and game.agents <= WITHOUT_KERNELS_UP_TO:
        by_highs(clock)
    if may_search and is_open():
        from pcsg_jax.csg.listed.search import UNLIMITED, solve_by_search

        record.take(solve_by_search(game, clock, _SEARCH_STEPS if method == "auto" else UNLIMITED))
    plain_and_small = game.agents <= _SUBSETS_UP_TO and not (game.teams or game.excluded)
    if is_open() and (method == "dp" or (method == "auto" and plain_and_small)):
        from pcsg_jax.csg.subsets import solve_by_subsets

        record.take(solve_by_subsets(game, clock))
    elif is_open() and method != "search":
        by_highs(clock)


def _check_method(game: Game, method: str) -> None:
    if method == "search" and game.agents > MASK_BITS:
        raise InputError(
            f"Method 'search' takes up to {MASK_BITS} linked agents, and this game links "
            f"{game.agents:,}. Use 'auto' or 'highs'."
        )
    if method == "dp" and (game.teams or game.excluded):
        raise InputError("Method 'dp' can neither cap the teams nor rank structures. Use 'auto'.")
