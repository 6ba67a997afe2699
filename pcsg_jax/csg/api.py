"""`solve` and `solve_complete`: check the input once, and name what goes wrong."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from pcsg_jax.common.errors import (
    InputError,
    NoPartitionError,
    TimeLimitError,
    listing,
    require_choice,
)
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.complete.solve import ranked_partitions
from pcsg_jax.csg.contained.solve import solve_contained
from pcsg_jax.csg.contained.teams import MOST_TEAMS, candidate_teams, earnings, teams_of
from pcsg_jax.csg.game import Answer, Game, Indices, Rules, Solution, Values, library_of_masks
from pcsg_jax.csg.limits import check_fits
from pcsg_jax.csg.listed.solve import ranked_answers
from pcsg_jax.csg.matrix import is_matrix, pair_game
from pcsg_jax.model.library import Library, agent_names
from pcsg_jax.report.progress import status_line

METHODS = ("auto", "search", "dp", "highs")
MOST_RANKED = 1000
_LARGEST_VALUE = 1e290


def solve(
    coalitions: Any,
    values: Any = None,
    cover: str | None = None,
    *,
    agents: int | Iterable[Any] | None = None,
    rule: str | None = None,
    team_size: int | None = None,
    teams: int | None = None,
    time_limit: float | None = None,
    k_best: int = 1,
    method: str = "auto",
    progress: bool = False,
) -> Solution:
    """The best set of disjoint teams, exactly.

    Args:
        coalitions: Tuples of agents' names or numbers, or a mapping from those to values. A lone
            vector or function is a complete game: see `solve_complete`. A lone square array or
            frame holds the values of pairs, and on its diagonal those of singles.
        values: One for each coalition.
        cover: "packing" (the default), where agents may stay idle, or "partition".
        agents: Those to be partitioned. By default, all who are mentioned.
        rule: Under "listed" (the default) a team is a given coalition, and earns its value. Under
            "contained" (the default for a matrix) it is any set, and earns every coalition inside
            it.
        team_size: The most agents in a team.
        teams: The most teams.
        time_limit: In seconds. The best structure so far is then returned, with `optimal` false.
        k_best: Above 1, the next best structures go to `runners_up`.
        method: "auto", or the name of one solver to insist on.
        progress: Whether to show the welfare and the bound in a terminal.

    Returns:
        The `Solution`.

    >>> best = solve([(0, 1), (1, 2), (3,)], [2.0, 3.0, 1.0])
    >>> best.structure, best.welfare, best.optimal
    ([(1, 2), (3,)], 4.0, True)
    >>> solve({("a", "b"): 2, ("b", "c"): 3}, rule="contained").structure
    [('a', 'b', 'c')]
    """
    if isinstance(coalitions, Mapping) and values is None:
        coalitions, values = list(coalitions), list(coalitions.values())
    elif values is None and is_matrix(coalitions):
        (coalitions, values), rule = pair_game(coalitions, agents), rule or "contained"
    elif values is None:
        if cover == "packing" or rule not in (None, "listed") or team_size or teams:
            raise InputError(
                "Give `values`; without them this is a complete game, and takes no rules."
            )
        return solve_complete(
            coalitions,
            agents,
            time_limit=time_limit,
            k_best=k_best,
            method=method,
            progress=progress,
        )

    rules, clock = Rules(cover or "packing", rule or "listed", team_size, teams), Clock(time_limit)
    _check_request(method, METHODS, k_best)
    library = coalitions if isinstance(coalitions, Library) else Library.of(coalitions, agents)
    numbers = _checked_values(values, library.__getitem__, len(library))
    game = Game(library, numbers, rules.partition, teams)
    if rules.partition and teams and team_size and teams * team_size < game.agents:
        raise NoPartitionError(
            f"No partition exists: {teams} teams of up to {team_size} cannot hold {game.agents} "
            "agents."
        )
    with _showing(clock, progress):
        if rule == "contained":
            return _solve_contained(game, team_size or game.agents, k_best, method, clock)
        if team_size is not None:
            game = game.take(np.flatnonzero(library.sizes <= team_size))
        return _solve_listed(game, k_best, method, clock)


def solve_complete(
    game: Any,
    agents: int | Iterable[Any] | None = None,
    *,
    time_limit: float | None = None,
    k_best: int = 1,
    method: str = "auto",
    progress: bool = False,
) -> Solution:
    """The best partition where every coalition has a value.

    Args:
        game: A vector of 2ⁿ values, in which bit i of the index stands for agent i and entry 0 is
            ignored; or a function from a tuple of agents to its value.
        agents: Their number or their names.
        time_limit: In seconds. The best structure so far is then returned, with `optimal` false.
        k_best: Above 1, the next best structures go to `runners_up`.
        method: "auto", or the name of one solver to insist on.
        progress: Whether to show the welfare and the bound in a terminal.

    Returns:
        The `Solution`.

    >>> solve_complete([0, 1, 1, 3]).structure
    [(0, 1)]
    >>> solve_complete(lambda team: len(team) == 2, agents="ab").structure
    [('a', 'b')]
    """
    _check_request(method, METHODS[:3], k_best)
    if method == "dp" and k_best > 1:
        raise InputError("Method 'dp' cannot rank structures. Use 'auto'.")
    clock = Clock(time_limit)
    names, table = _complete_table(game, agents)

    def solution(chosen: Indices, answer: Answer) -> Solution:
        return Solution.of(library_of_masks(names, chosen), table[chosen], *answer[1:])

    with _showing(clock, progress):
        return _ranked(ranked_partitions(table, k_best, method, clock), solution)


def _showing(clock: Clock, progress: bool) -> AbstractContextManager[None]:
    if not progress:
        return nullcontext()
    latest = [-math.inf, math.inf]

    def report(welfare: float, bound: float) -> None:
        latest[:] = welfare, bound

    def text() -> str:
        welfare, bound = (f"{each:.10g}" if math.isfinite(each) else "none yet" for each in latest)
        return f"Solving. Best: {welfare}; bound: {bound}"

    clock.report = report
    return status_line(text, in_files=False)


def _complete_table(game: Any, agents: Any) -> tuple[tuple[Any, ...], Values]:
    if callable(game):
        if agents is None:
            raise InputError("A game given as a function needs `agents`: a count, or their names.")
        names = agent_names(agents)
        check_fits(len(names))
        game = _evaluated(game, names)
    count = len(game).bit_length() - 1 if hasattr(game, "__len__") else 0
    if count < 1 or len(game) != 1 << count or np.ndim(game[0]):
        raise InputError(
            "A complete game is a vector of 2, 4, 8, ... values, one for each bit mask. "
            "For a list of coalitions, give `values` too."
        )
    check_fits(count)
    names = agent_names(count if agents is None else agents)
    if len(names) != count:
        raise InputError(
            f"{len(game):,} values describe {count} agents, but {len(names)} are named."
        )

    def coalition(index: int) -> tuple[Any, ...]:
        return library_of_masks(names, np.array([index]))[0]

    return names, _checked_values(game, coalition, len(game))


def _evaluated(function: Callable[[tuple[Any, ...]], float], names: tuple[Any, ...]) -> Values:
    def subsets(group: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        found: list[tuple[Any, ...]] = [()]
        for name in group:
            found += [(*subset, name) for subset in found]
        return found

    lows, highs = subsets(names[: len(names) // 2]), subsets(names[len(names) // 2 :])
    values = (function(low + high) if low or high else 0 for high in highs for low in lows)
    return np.fromiter(values, float, 1 << len(names))


def _check_request(method: str, methods: tuple[str, ...], k_best: int) -> None:
    require_choice("method", method, methods)
    if not (isinstance(k_best, int | np.integer) and 1 <= k_best <= MOST_RANKED):
        raise InputError(f"k_best must be a whole number from 1 to {MOST_RANKED}, not {k_best!r}.")


def _checked_values(values: Any, coalition: Callable[[int], Any], count: int) -> Values:
    try:
        numbers = np.require(values, np.float64, ["C", "W"])
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The values must be numbers: {error}") from None
    if numbers.shape != (count,):
        raise InputError(
            f"There are {count:,} coalitions, but the values have shape {numbers.shape}."
        )
    if count and not -_LARGEST_VALUE < numbers.min() <= numbers.max() < _LARGEST_VALUE:
        index = int(np.flatnonzero(~(np.abs(numbers) < _LARGEST_VALUE))[0])
        raise InputError(
            f"Coalition {coalition(index)} has the value {numbers[index]}. Values must be finite "
            f"numbers, not NaN, and below {_LARGEST_VALUE:g} in size."
        )
    return numbers


def _solve_listed(game: Game, k_best: int, method: str, clock: Clock) -> Solution:
    answers = ranked_answers(game, k_best, method, clock)
    if answers[0].chosen is None and answers[0].proved:
        raise NoPartitionError(f"No partition exists: {_why_no_partition(game)}.")

    def solution(chosen: Indices, answer: Answer) -> Solution:
        return Solution.of(game.library.take(chosen), game.values[chosen], *answer[1:])

    return _ranked(answers, solution)


def _why_no_partition(game: Game) -> str:
    missing = np.setdiff1d(np.arange(game.agents), game.library.members)
    if len(missing):
        names = listing(repr(game.library.agents[agent]) for agent in missing)
        subject = f"agent {names} is" if len(missing) == 1 else f"agents {names} are"
        return f"{subject} in no coalition. Add singletons, or use the cover 'packing'"
    limit = f"at most {game.teams} " if game.teams else ""
    return (
        f"no {limit}disjoint coalitions cover every agent. Add singletons, or use the cover "
        "'packing'"
    )


def _solve_contained(
    game: Game, team_size: int, k_best: int, method: str, clock: Clock
) -> Solution:
    if k_best == 1:
        answer = solve_contained(game, team_size, method, clock)
        teams = teams_of(game.library.agents, np.asarray(answer.chosen))
        return Solution.of(teams, earnings(teams, game.library, game.values), *answer[1:])
    candidates = candidate_teams(game.library, game.values, team_size, linked_only=False)
    if candidates is None:
        raise InputError(
            f"Ranking under the contained rule lists every team, and the limit is {MOST_TEAMS:,}. "
            "Lower the team size, or ask for the best structure alone."
        )
    return _solve_listed(Game(*candidates, game.partition, game.teams), k_best, method, clock)


def _ranked(answers: list[Answer], solution: Callable[[Indices, Answer], Solution]) -> Solution:
    found = [solution(answer.chosen, answer) for answer in answers if answer.chosen is not None]
    if not found:
        raise TimeLimitError("No partition was found within the time limit. Allow more time.")
    return replace(found[0], runners_up=found[1:])
