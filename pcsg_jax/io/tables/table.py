"""The one table reader: find the header and the data in a grid, and say what was left out."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, listing, quoted, require_choice, suggest
from pcsg_jax.io.tables.grid import BLANK, Grid, read_grid
from pcsg_jax.io.tables.header import (
    grouped_names,
    header_row,
    hints_of,
    is_data_row,
    plain_names,
    repeated,
)


@dataclass(frozen=True)
class ReadOptions:
    """What settles an ambiguous file. Each is also a flag of the command line."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    separator: str | None = None
    layout: str | None = None
    missing: str | None = None

    @classmethod
    def of(cls, keywords: dict[str, str | None]) -> "ReadOptions":
        for key in keywords:
            require_choice("option", key, cls.__dataclass_fields__)
        return cls(**keywords)


@dataclass(frozen=True)
class Column:
    """Row r holds `labels[codes[r]]`."""

    name: str
    codes: NDArray[np.int32]
    labels: list[str]
    rows: NDArray[np.int64]

    @cached_property
    def counts(self) -> NDArray[np.int64]:
        return np.bincount(self.codes, minlength=len(self.labels))

    def where(self, label: str) -> str:
        """The place of a label's first cell, for a message."""
        first = np.argmax(self.codes == self.labels.index(label))
        return f"Row {self.rows[first]}, column {quoted(self.name)}"

    def at(self, places: NDArray[np.integer]) -> "Column":
        """The cells at these places."""
        codes, used = pd.factorize(self.codes[places])
        return Column(self.name, codes, [self.labels[code] for code in used], self.rows[places])


class Table:
    """Named columns of text, and `notes` on everything that was left out.

    `header` has all names, even of columns that are taken or left out. Under a header of two rows,
    a column also goes by its name in `aliases`; with no header, by its first cell.
    """

    def __init__(
        self, grid: Grid, names: list[str], body: NDArray[np.int64], aliases: Sequence[str] = ()
    ) -> None:
        self._grid, self._body, self.rows = grid, body, grid.rows[body]
        self._columns: dict[str, Column] = {}
        self._position_of = {name: position for position, name in enumerate(names) if name}
        self._alias_of = dict(zip(names, aliases or names, strict=True))
        self.header = names[: max(self._position_of.values(), default=-1) + 1]
        self.left_out: list[Column] = []
        self.has_header = True
        self.notes = grid.notes
        self.delimiter, self.encoding = grid.delimiter, grid.encoding

    def __len__(self) -> int:
        return len(self._body)

    @property
    def names(self) -> list[str]:
        return list(self._position_of)

    def find(self, name: str, purpose: str) -> str:
        """The column of this name, in any letter case."""
        wanted = str(name).strip()
        if wanted in self._position_of:
            return wanted
        wanted = wanted.casefold()
        matches = [n for n in self.names if wanted in (n.casefold(), self._alias_of[n].casefold())]
        if len(matches) == 1:
            return matches[0]
        grouped = [n for n in self.names if wanted in self._alias_of[n].casefold().split("/")]
        if len(grouped) > 1:
            raise InputError(
                f"{name!r} for {purpose} could be {listing(map(quoted, grouped))}. Name one."
            )
        cause = "" if self.has_header else ", since the table has no header"
        raise InputError(
            f"There is no column {name!r} for {purpose}{cause}. {suggest(name, self.names)}"
        )

    def has(self, name: str) -> bool:
        known = (each.casefold() for n in self.names for each in (n, self._alias_of[n]))
        return name in self._position_of or str(name).strip().casefold() in known

    def column(self, name: str) -> Column:
        if name not in self._columns:
            codes, distinct = pd.factorize(self._grid.codes[self._body, self._position_of[name]])
            labels = [self._grid.texts[code] for code in distinct.tolist()]
            small = codes.astype(np.min_scalar_type(len(labels)))
            self._columns[name] = Column(name, small, labels, self.rows)
        return self._columns[name]

    def rows_with(self, label: re.Pattern[str]) -> NDArray[np.bool_]:
        """Whether each row has such a cell, in any column."""
        is_match = np.array([bool(label.fullmatch(text)) for text in self._grid.texts])
        if not is_match.any():
            return np.zeros(len(self), bool)
        return np.asarray(is_match[self._grid.codes].any(axis=1))[self._body]

    def filled_cells(self, row: int) -> int:
        return int(np.count_nonzero(self._grid.codes[self._body[row]]))

    def take(self, name: str) -> Column:
        """A column that has found its purpose, and is no longer among the `names`."""
        column = self.column(name)
        del self._position_of[name], self._columns[name]
        return column

    def leave_out_column(self, name: str, reason: str) -> None:
        self.left_out.append(self.take(name))
        self.notes.append(f"Left out column {quoted(name)}: {reason}.")

    def leave_out_rows(self, which: NDArray[np.bool_], reason: str) -> None:
        if which.any():
            noun = "row" if which.sum() == 1 else "rows"
            self.notes.append(f"Left out {noun} {listing(self.rows[which])}: {reason}.")
            self._body, self.rows, self._columns = self._body[~which], self.rows[~which], {}


def read_table(source: Any, hints: Iterable[str] = (), options: ReadOptions | None = None) -> Table:
    """A path or a data frame. `hints` are column names that mark the header."""
    wanted = hints_of(hints)
    grid = open_grid(source, wanted, options or ReadOptions())
    # `next` writes our made-up names above its rows, and they may have been appended.
    top = header_row(grid, {hint for hint in wanted if not re.fullmatch(r"column \d+", hint)})
    if not is_data_row(grid, top):
        return table_of(grid, header_row(grid, wanted))
    table = table_of(grid, None, grid.row(top))
    table.notes.append(
        f"Row {grid.rows[top]} is like those below it, so there is no header. The columns are "
        f"called {listing(map(quoted, table.names), 3)}."
    )
    table.leave_out_rows(table.rows < grid.rows[top], "above the table")
    table.leave_out_rows(table.rows_with(re.compile(table.names[-1])), "a row of names")
    return table


def open_grid(source: Any, hints: set[str], options: ReadOptions) -> Grid:
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"A table is a path or a data frame, not a {type(source).__name__}.")
    grid = read_grid(source, hints, options.encoding, options.sheet)
    if not grid.codes.any():
        raise InputError("The table is empty.")
    return grid


def table_of(grid: Grid, header: int | None, aliases: Sequence[str] = ()) -> Table:
    """The table below this row; with None, the whole grid under made-up names."""
    filled = np.count_nonzero(grid.codes, axis=1) > 0
    if header is None:
        names = [f"column {position + 1}" for position in range(grid.codes.shape[1])]
        names = [
            name if used else "" for name, used in zip(names, grid.codes.max(axis=0), strict=True)
        ]
        table = Table(grid, names, np.flatnonzero(filled), aliases)
        table.has_header = False
        return table

    body = np.arange(header + 1, max(np.flatnonzero(filled)[-1], header) + 1)
    names, aliases = plain_names(grid, header), grouped_names(grid, header)
    twice = repeated(names)
    # The row above is a title, unless it tells the names apart or supplies missing ones.
    is_needed = bool(twice or grid.header or (header and _fills_gaps(grid, header, body)))
    has_two_rows = is_needed and not repeated(aliases)
    if has_two_rows:
        pairs = zip(names, aliases, strict=True)
        names = [alias if name in twice or not name else name for name, alias in pairs]
    repeats = _header_again(grid, header, names, body)
    names = _column_names(grid, names, header, body[filled[body] & ~repeats])
    above = Table(grid, names, np.flatnonzero(filled[: header - has_two_rows]))
    above.leave_out_rows(np.ones(len(above), bool), "above the header")
    table = Table(grid, names, body, aliases)
    table.leave_out_rows(~filled[body], "empty")
    table.leave_out_rows(repeats[filled[body]], "the header again")
    if not len(table):
        raise InputError(
            f"The table has a header in row {grid.rows[header]}, but no rows below it."
        )
    return table


def _header_again(
    grid: Grid, header: int, names: list[str], body: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """The rows that hold the names as they stand above, or as `next` writes them."""
    code_of = {text: code for code, text in enumerate(grid.texts)}
    again = np.zeros(len(body), bool)
    for row in (grid.row(header), names, ["", *names[:-1]] * (not names[-1])):
        named = [position for position, name in enumerate(row) if name]
        if named and all(row[position] in code_of for position in named):
            first = np.flatnonzero(grid.codes[body, named[0]] == code_of[row[named[0]]])
            wanted = [code_of[row[position]] for position in named]
            again[first] |= (grid.codes[body[first]][:, named] == wanted).all(axis=1)
    return again


def _fills_gaps(grid: Grid, header: int, body: NDArray[np.int64]) -> bool:
    """Whether the row above names the columns that the header does not."""
    unnamed = (grid.codes[header] == BLANK) & grid.codes[body].any(axis=0)
    above = grid.codes[header - 1]
    return bool(unnamed.any() and above[unnamed].all() and np.count_nonzero(above) > 1)


def _column_names(grid: Grid, names: list[str], header: int, body: NDArray[np.int64]) -> list[str]:
    width = grid.widths[header]

    def is_index(position: int) -> bool:
        """Rows that were added later may have no name."""
        cells = grid.codes[body, position]
        return len(np.unique(cells[cells != BLANK])) == np.count_nonzero(cells)

    # R writes row names without a header cell, so its rows are one field longer.
    one_longer = len(names) == width + 1 and np.all(grid.widths[body] == width + 1)
    if one_longer and grid.codes[body, width].any() and is_index(0):
        names = ["", *names[:-1]]
    for position in (position for position, name in enumerate(names) if not name):
        used = body[grid.codes[body, position] != BLANK]
        if len(used) and position >= width:
            raise InputError(
                f"Row {grid.rows[used[0]]} has {grid.widths[used[0]]} fields, but the header has "
                f"{width}. Put quotes around any cell that holds the delimiter {grid.delimiter!r}."
            )
        if len(used) and not (is_index(position) and not any(names[:position])):
            names[position] = f"column {position + 1}"
            grid.notes.append(
                f"Column {position + 1} has no name; it is called {names[position]!r}."
            )
        elif len(used):
            grid.notes.append(f"Left out column {position + 1}: an unnamed index.")
    for name, count in repeated(names).items():
        raise InputError(
            f"The header, row {grid.rows[header]}, names {count} columns {quoted(name)}. "
            "Give each its own name, or add a header if there is none."
        )
    return names
