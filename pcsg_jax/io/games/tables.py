"""Games in a table: a coalition and its value to a row, or a square matrix of pair values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pcsg_jax.csg.matrix import pair_game
from pcsg_jax.errors import InputError
from pcsg_jax.io.coalitions import game_hints, valued_coalitions
from pcsg_jax.io.games.file import GameFile
from pcsg_jax.io.tables.grid import Grid
from pcsg_jax.io.tables.numbers import parse_numbers, readings
from pcsg_jax.io.tables.table import Column, ReadOptions, open_grid

_HEADER_WITHIN = 10


def from_table(
    path: Path, format: str | None, value: str | None, members: Sequence[str], options: ReadOptions
) -> GameFile:
    grid = open_grid(path, game_hints(value, members), options)
    if format == "matrix" or not (format or value or members):
        matrix = _matrix(grid, options, insist=format == "matrix")
        if matrix is not None:
            return GameFile(*pair_game(matrix), "matrix", {"rule": "contained"}, grid.notes)
    library, values, notes = valued_coalitions(grid, value, members, options)
    return GameFile(library, values, "table", notes=notes)


def _matrix(grid: Grid, options: ReadOptions, insist: bool) -> pd.DataFrame | None:
    """Where the first column repeats the header; or, with no such column, the rest is symmetric."""
    rows, columns = np.flatnonzero(grid.codes.any(axis=1)), np.flatnonzero(grid.codes.any(axis=0))
    codes, texts = grid.codes[np.ix_(rows, columns)], np.array(grid.texts, object)
    for header in range(min(_HEADER_WITHIN, len(rows) - 1)):
        top, body = codes[header], codes[header + 1 :]
        names = top[:-1] if top[0] and not top[-1] else top[1:]  # R leaves out the corner
        if len(body) == len(names) > 1 and set(names) == set(body[:, 0]):
            labels, body = texts[body[:, 0]], body[:, 1:]
        elif len(body) == len(top) and (insist or _is_named_square(texts[top], body)):
            names, labels = top, texts[top]
        else:
            continue
        numbers = []
        for name, cells in zip(texts[names], body.T, strict=True):
            local, used = pd.factorize(cells)
            column = Column(name, local, list(texts[used]), grid.rows[rows[header + 1 :]])
            numbers.append(parse_numbers(column, options.decimal, grid.delimiter))
        return pd.DataFrame(np.column_stack(numbers), labels, texts[names])
    if insist:
        raise InputError("A matrix needs a header of names, and below it a row for each of them.")
    return None


def _is_named_square(names: Sequence[str], body: np.ndarray) -> bool:
    return len(body) > 2 and np.array_equal(body, body.T) and not any(map(readings, names))
