"""Many games on one library: the form that a study needs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.host import core_count
from pcsg_jax.csg.api import solve
from pcsg_jax.csg.batch import kernels
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Game, Rules, Values
from pcsg_jax.csg.listed.solve import ranked_answers
from pcsg_jax.model.library import Coalition, Library

_ROWS_PER_TASK = 2048


@dataclass(frozen=True)
class Structures:
    """One best structure per row. `earned[r, j]` says whether it collects coalition j's value."""

    library: Library
    earned: NDArray[np.bool_]
    welfare: Values
    team_of: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.earned)

    def structure(self, row: int) -> list[Coalition]:
        """The teams of one row."""
        if self.team_of is None:
            return list(self.library.take(np.flatnonzero(self.earned[row])))
        from pcsg_jax.csg.contained.teams import teams_of

        return list(teams_of(self.library.agents, self.team_of[row]))

    def welfare_under(self, values: Any) -> Values:
        """What each structure earns under other values, such as the true ones."""
        return kernels.total_earned(frozen(values), self.earned)


def solve_many(
    coalitions: Any,
    values: Any,
    cover: str = "packing",
    *,
    rule: str = "listed",
    team_size: int | None = None,
    teams: int | None = None,
) -> Structures:
    """`solve` for each row of an (R, m) array of values, exactly and on every core.

    Args:
        coalitions: A `Library`, or tuples of agents' names or numbers.
        values: An (R, m) array, with a game in each row.
        cover: "packing" or "partition".
        rule: "listed" or "contained".
        team_size: The most agents in a team.
        teams: The most teams.

    Returns:
        The `Structures`.

    >>> best = solve_many([(0, 1), (1, 2)], [[2.0, 3.0], [2.0, -1.0]])
    >>> best.welfare.tolist(), best.structure(1)
    ([3.0, 2.0], [(0, 1)])
    """
    rules = Rules(cover, rule, team_size, teams)
    library = coalitions if isinstance(coalitions, Library) else Library.of(coalitions)
    rows = np.asarray(values)
    if rows.ndim != 2 or rows.shape[1] != len(library) or not rows.size:
        raise InputError(f"values must have shape (R, {len(library)}), not {rows.shape}.")
    check_solvable(library, rules)
    result = _blank(library, len(rows), rules)

    def solve_part(first: int) -> None:
        part = slice(first, first + _ROWS_PER_TASK)
        if not np.isfinite(rows[part].sum(dtype=rows.dtype)) and not np.isfinite(rows[part]).all():
            row = first + np.flatnonzero(~np.isfinite(rows[part]).all(axis=1))[0]
            raise InputError(f"Row {row} of the values holds NaN or infinity.")
        team_of = None if result.team_of is None else result.team_of[part]
        _fill(
            Structures(library, result.earned[part], result.welfare[part], team_of),
            rows[part],
            rules,
        )

    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(solve_part, range(0, len(rows), _ROWS_PER_TASK)))
    return result


def check_solvable(library: Library, rules: Rules) -> None:
    """Whether a partition exists does not depend on the values, so it is asked once."""
    if rules.partition:
        solve(library, np.zeros(len(library)), **vars(rules))


def solve_rows(library: Library, values: Any, rules: Rules) -> Structures:
    """`solve_many` in this thread, for finite values and rules already checked."""
    result = _blank(library, len(values), rules)
    _fill(result, values, rules)
    return result


def packings_under(
    library: Library, values: Any, columns: Any, other_values: Any, other_columns: Any
) -> Values:
    """What each row's best packing earns under other values. Rows list only some coalitions."""
    values, columns = frozen(values), columns.astype(np.int32)
    earned, solved = np.zeros(values.shape, bool), np.zeros(len(values), bool)
    shape = library.starts, library.members, len(library.agents)
    kernels.solve_few(*shape, values, columns, earned, solved)
    if len(left := np.flatnonzero(~solved)):
        whole = np.zeros((len(left), len(library)), values.dtype)
        np.add.at(whole, (np.arange(len(left))[:, None], columns[left]), values[left])
        chosen = np.take_along_axis(solve_rows(library, whole, Rules()).earned, columns[left], 1)
        earned[left] = chosen & (values[left] != 0)
    return kernels.total_matched(
        earned, columns, frozen(other_values), other_columns.astype(np.int32)
    )


def _blank(library: Library, count: int, rules: Rules) -> Structures:
    team_of = None
    if rules.rule == "contained":
        alone = np.arange(len(library.agents))
        team_of = np.tile(alone if rules.partition else np.full_like(alone, -1), (count, 1))
    return Structures(library, np.zeros((count, len(library)), bool), np.zeros(count), team_of)


def frozen(values: Any) -> Any:
    """Read-only and contiguous, as JAX's arrays are: one compiled version serves all callers."""
    rows = np.asarray(values)
    rows = np.ascontiguousarray(rows, np.float32 if rows.dtype == np.float32 else np.float64).view()
    rows.flags.writeable = False
    return rows


def _fill(result: Structures, values: Any, rules: Rules) -> None:
    library, rows = result.library, frozen(values)
    if result.team_of is not None:
        _fill_contained(library, rows, rules, result.team_of)
        kernels.mark_earned(library.starts, library.members, result.team_of, result.earned)
    elif rules.team_size is not None and rules.team_size < library.sizes.max():
        fitting = np.flatnonzero(library.sizes <= rules.team_size)
        earned = np.zeros((len(rows), len(fitting)), bool)
        _fill_listed(library.take(fitting), frozen(rows[:, fitting]), rules, earned)
        result.earned[:, fitting] = earned
    else:
        _fill_listed(library, rows, rules, result.earned)
    result.welfare[:] = kernels.total_earned(rows, result.earned)


def _fill_listed(library: Library, rows: Any, rules: Rules, earned: Any) -> None:
    agents, solved = len(library.agents), np.zeros(len(rows), bool)
    shape = library.starts, library.members, agents
    if not rules.partition and rules.teams is None:
        kernels.solve_few(*shape, rows, np.zeros((0, 0), np.int32), earned, solved)
    if not solved.all():
        kernels.solve_listed_rows(
            *shape, rules.partition, rules.teams or agents, rows, earned, solved
        )
    for row in np.flatnonzero(~solved):
        game = Game(library, rows[row].astype(float), rules.partition, rules.teams)
        earned[row, _proved(ranked_answers(game, 1, "auto", Clock())[0])] = True


def _fill_contained(library: Library, rows: Any, rules: Rules, team_of: Any) -> None:
    from pcsg_jax.csg.contained.solve import solve_contained

    agents, solved = len(library.agents), np.zeros(len(rows), bool)
    team_size, teams = rules.team_size or agents, rules.teams or agents
    if not (rules.partition and teams < agents):  # then even agents who earn nothing need a place
        kernels.solve_contained_rows(
            library.starts,
            library.members,
            rules.partition,
            team_size,
            teams,
            rows,
            team_of,
            solved,
        )
    game = partial(Game, library, partition=rules.partition, teams=rules.teams)
    for row in np.flatnonzero(~solved):
        assignment = solve_contained(game(rows[row].astype(float)), team_size, "auto", Clock())
        team_of[row] = _proved(assignment)


def _proved(answer: Any) -> Any:
    if not answer.proved:
        raise RuntimeError("HiGHS returned a structure that could not be verified as the best.")
    return answer.chosen
