"""A matrix of real numbers, from a table, a `.npy` file, an array or a data frame."""

import io
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.io.tables.header import header_row
from pcsg_jax.io.tables.numbers import is_numeric, parse_numbers, readings
from pcsg_jax.io.tables.table import ReadOptions, Table, open_grid, table_of
from pcsg_jax.io.tables.text import read_bytes

_NUMPY_SIGNATURE = b"\x93NUMPY"
_LARGEST = 1e15  # whose squares add up within float32


class Matrix(NamedTuple):
    """`names` is empty where the columns have none."""

    values: NDArray[np.float64]
    names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def read_matrix(source: Any, ignore: list[str], options: ReadOptions) -> Matrix:
    if isinstance(source, str | PathLike):
        data = read_bytes(Path(source))
        if not data.startswith(_NUMPY_SIGNATURE):
            return _from_table(source, ignore, options)
        try:
            source = np.load(io.BytesIO(data), allow_pickle=False)
        except (ValueError, EOFError, OSError) as error:
            raise InputError(f"{source} is damaged, or holds no numbers: {error}") from None
    elif isinstance(source, pd.DataFrame):
        return _from_table(source, ignore, options)
    if ignore:
        raise InputError("ignore names columns, and an array's have no names.")
    return Matrix(_checked(source.toarray() if hasattr(source, "toarray") else source))


def _checked(source: Any) -> NDArray[np.float64]:
    try:
        array = np.ma.asarray(source)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its entries are of the type {array.dtype}")
        values = np.array(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The matrix must hold real numbers in rows of one length: {error}"
        ) from None
    if values.ndim != 2 or not values.size:
        raise InputError(f"The matrix must have rows and columns, not the shape {values.shape}.")
    for row, column in np.argwhere(~(np.abs(values) <= _LARGEST))[:1]:
        raise InputError(
            f"Entry [{row}, {column}] is {values[row, column]:g}. Every entry must be a number "
            f"within ±{_LARGEST:g}."
        )
    return values


def _from_table(source: Any, ignore: list[str], options: ReadOptions) -> Matrix:
    hints = {name.casefold() for name in ignore}
    grid = open_grid(source, hints, options)
    top = header_row(grid, hints)
    cells = [cell for cell in grid.row(top) if cell]
    is_counting = cells in ([str(n + start) for n in range(len(cells))] for start in (0, 1))
    has_header = grid.header is not None or 2 * sum(map(bool, map(readings, cells))) <= len(cells)
    if is_counting and len(cells) > 2 and not has_header:
        has_header = True
        grid.notes.append(
            f"Row {grid.rows[top]} counts the columns, so it was taken as the header."
        )
    table = table_of(grid, top if has_header else None)
    if not has_header:  # a short first row is a hole or a title, and is never dropped unseen
        is_title = (table.rows < grid.rows[top]) & ~_starts_with_number(table)
        table.leave_out_rows(is_title, "above the numbers")
    for name in ignore:
        table.take(table.find(name, "ignore"))
    if not table.names:
        raise InputError("The table has no column left.")
    values = np.column_stack([_numbers(table, name, options.decimal) for name in table.names])
    return Matrix(_checked(values), tuple(table.names) * has_header, tuple(table.notes))


def _starts_with_number(table: Table) -> NDArray[np.bool_]:
    first = table.column(table.names[0])
    return np.array([not label or bool(readings(label)) for label in first.labels])[first.codes]


def _numbers(table: Table, name: str, decimal: str | None) -> NDArray[np.float64]:
    column = table.column(name)
    if set(map(str.casefold, column.labels)) <= {"true", "false"}:
        return np.array([label.casefold() == "true" for label in column.labels], float)[
            column.codes
        ]
    if not is_numeric(column):
        raise InputError(f"Column {name!r} does not hold numbers. Leave it out with ignore.")
    values = parse_numbers(column, decimal, table.delimiter)
    for row in column.rows[np.isnan(values)][:1]:
        raise InputError(f"Row {row}, column {name!r} has no value. Fill it in, or delete the row.")
    return values
