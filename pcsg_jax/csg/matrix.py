"""A square matrix of pair values, as a game."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.csg.game import Values
from pcsg_jax.model.library import MAX_COALITIONS, Library, agent_names


def is_matrix(game: Any) -> bool:
    """An array, a frame or nested lists of two dimensions."""
    is_nested = isinstance(game, list) and bool(game) and isinstance(game[0], list)
    return getattr(game, "ndim", None) == 2 or (is_nested and len(game) == len(game[0]))


def pair_game(matrix: Any, agents: int | Iterable[Any] | None = None) -> tuple[Library, Values]:
    """Entry (a, b) is the pair's value, given twice or in one triangle; (a, a) is a's own."""
    if hasattr(matrix, "columns"):
        if set(matrix.index) == set(matrix.columns) and matrix.index.is_unique:
            matrix = matrix.loc[matrix.columns]
        elif list(matrix.index) != list(range(len(matrix))):
            raise InputError(
                "A matrix of pair values needs the same names on its rows and columns."
            )
        agents = matrix.columns if agents is None else agents
    try:
        table = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    except (TypeError, ValueError):
        raise InputError("A matrix of pair values must hold only numbers.") from None
    if table.shape[0] != table.shape[1]:
        raise InputError(
            f"A matrix of pair values must be square, not {table.shape[0]} × {table.shape[1]}. "
            "For a list of coalitions, give `values` too."
        )
    names = agent_names(len(table) if agents is None else agents)
    if len(names) != len(table):
        raise InputError(f"The matrix has {len(table):,} agents, but {len(names):,} are named.")
    rows, columns = np.triu_indices(len(table), 1)
    above, below = table[rows, columns], table[columns, rows]
    for blank, other in ((above, below), (below, above)):
        if not np.nan_to_num(blank).any() and (np.nan_to_num(other).any() or np.isnan(blank).all()):
            blank[:] = other
    for place in np.flatnonzero(~np.isclose(above, below, rtol=1e-9, atol=0))[:1]:
        first, second = quoted(names[rows[place]]), quoted(names[columns[place]])
        raise InputError(
            f"The pair {first} and {second} has the values {above[place]:g} and {below[place]:g}. "
            "Give each pair one number, in one triangle or the same in both."
        )
    return game_of(names, np.where(np.isnan(np.diag(table)), 0, np.diag(table)), above)


def game_of(names: Any, singles: Values, pairs: Values) -> tuple[Library, Values]:
    """`pairs` come row by row, for i < j. A value of 0 needs no coalition."""
    alone, joined = np.flatnonzero(singles), np.flatnonzero(pairs)
    if len(joined) > MAX_COALITIONS:
        raise InputError(f"There are {len(joined):,} pairs; the limit is {MAX_COALITIONS:,}.")
    members = np.append(alone, np.column_stack(np.triu_indices(len(names), 1))[joined])
    sizes = np.repeat([1, 2], [len(alone), len(joined)])
    return Library.from_sizes(names, sizes, members), np.append(singles[alone], pairs[joined])
