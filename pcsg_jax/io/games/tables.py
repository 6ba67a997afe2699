"""Games in a table: a coalition and its value to a row, or a square matrix of pair values."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.csg.matrix import pair_game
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
    """Where a column repeats the header; or, with no such column, the rest is symmetric."""
    filled = np.flatnonzero(grid.codes.any(axis=1))
    if len(filled) > grid.codes.shape[1] + _HEADER_WITHIN:
        filled = filled[:0]
    for header in range(min(_HEADER_WITHIN, len(filled) - 1)):
        rows, top = filled[header + 1 :], grid.row(filled[header])
        body = np.array(grid.texts, object)[grid.codes[rows]]
        if top[0] and not top[-1] and body[:, -1].any():  # R leaves out the corner
            top = ["", *top[:-1]]
        places = _places_by_row(top, body, grid.rows[rows])
        named = [place for place, name in enumerate(top) if name]
        if (
            not places
            and len(named) == len(rows)
            and (insist or _is_named_square(top, body[:, named]))
        ):
            places = named
        if places:
            names, numbers = [top[place] for place in places], []
            for name, place in zip(names, places, strict=True):
                codes, labels = pd.factorize(body[:, place])
                column = Column(name, codes, list(labels), grid.rows[rows])
                numbers.append(parse_numbers(column, options.decimal, grid.delimiter))
            in_order = [top[place] for place in sorted(places)]
            return pd.DataFrame(np.column_stack(numbers), names, names)[in_order]
    if insist:
        raise InputError("A matrix needs a header of names, and below it a row for each of them.")
    return None


def _places_by_row(top: list[str], body: Any, rows: Any) -> list[int]:
    """For each row, the column of the same name; empty unless a column holds such names."""
    names = [(place, name.casefold()) for place, name in enumerate(top) if name]
    if len(names) > 2 * len(body) + 1:  # then no column can hold most of them
        return []
    for own, labels in enumerate(body.T):
        place_of = {name: place for place, name in names if place != own}
        places = [place_of.get(label.casefold(), -1) for label in labels]
        matched = set(places) - {-1}
        is_exact = len(matched) == len(places) == len(place_of) > 1
        if any(map(readings, labels)):
            if is_exact and own == 0:
                return places
        elif len(matched) > max(len(places), len(place_of)) / 2 and len(matched) > 1:
            for row in (row for row, place in enumerate(places) if place < 0):
                raise InputError(
                    f"Row {rows[row]} of the matrix, {quoted(labels[row])}, has no column."
                )
            for name, place in place_of.items():
                if place not in matched and any(map(readings, body[:, place])):
                    raise InputError(f"Column {quoted(name)} of the matrix has no row.")
            return places
    return []


def _is_named_square(names: Sequence[str], body: Any) -> bool:
    return len(body) > 2 and np.array_equal(body, body.T) and not any(map(readings, names))
