"""Tables with a coalition in each row: a library, or a game with its values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io.members.flags import is_flag_column
from pcsg_jax.io.members.membership import read_membership
from pcsg_jax.io.members.nobody import words_for_nobody
from pcsg_jax.io.tables.grid import Grid
from pcsg_jax.io.tables.header import header_row, is_data_row
from pcsg_jax.io.tables.numbers import is_numeric, parse_numbers, readings
from pcsg_jax.io.tables.table import ReadOptions, Table, open_grid, table_of
from pcsg_jax.io.tables.totals import leave_out_totals
from pcsg_jax.model.library import MAX_COALITIONS, Library

_MEMBER_NAMES = ("members", "coalition", "coalitions", "team", "agents", "players", "bundle")
_VALUE_NAMES = ("value", "values", "worth", "payoff", "price", "profit", "welfare", "theta")


def read_library(source: Any, options: ReadOptions | None = None) -> Library:
    """A coalition to a row: under a header such as `members`, as flags, or with no header."""
    options = options or ReadOptions()
    grid = open_grid(source, set(_MEMBER_NAMES), options)
    header = header_row(grid, set(_MEMBER_NAMES))
    members = _among(grid.row(header), _MEMBER_NAMES)[:1]
    if members or grid.header is not None or _has_flags_below(grid, header):
        table = table_of(grid, header)
    else:
        table = table_of(grid, None)
        members = table.names
    library = _coalitions(table, members, options)
    _require_members(table, library, "but every coalition needs a member")
    if len(library) > MAX_COALITIONS:
        raise InputError(
            f"The library has {len(library):,} coalitions; the limit is {MAX_COALITIONS:,}."
        )
    labels = library.labels()
    if len(
        repeats := np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    ):
        raise InputError(
            f"Row {table.rows[repeats[0]]} repeats the coalition {library[repeats[0]]}."
        )
    return library


def game_hints(value: str | None, members: Sequence[str]) -> set[str]:
    """The names that the header of a game may hold."""
    return {name.casefold() for name in (value or "value", *members, *_MEMBER_NAMES, *_VALUE_NAMES)}


def valued_coalitions(
    grid: Grid, value: str | None, members: Sequence[str], options: ReadOptions
) -> tuple[Library, NDArray[np.float64], list[str]]:
    """The coalitions, their values, and notes on what was left out."""
    hints = game_hints(value, members)
    header = header_row(grid, hints)
    cells = [cell for cell in grid.row(header) if cell]
    ends_in_value = not _among(cells, hints) and grid.header is None and bool(readings(cells[-1]))
    headerless = ends_in_value or (any(map(readings, cells)) and is_data_row(grid, header))
    table = table_of(grid, None if headerless else header, grid.row(header))
    if headerless:
        numeric = [name for name in table.names if is_numeric(table.column(name))]
        amounts = [name for name in numeric if not is_flag_column(table.column(name))]
        value = table.find(value or (amounts or numeric or table.names)[-1], "--value")
        members = members or [name for name in table.names if name != value]

    column = table.take(table.find(value or _likely_value_column(table, members), "--value"))
    values = parse_numbers(column, options.decimal, table.delimiter)
    if np.isnan(values).any():
        label = column.labels[column.codes[np.argmax(np.isnan(values))]]
        raise InputError(f"{column.where(label)}: the value is missing or NaN ({quoted(label)}).")
    rows = table.rows
    # The grand coalition of an additive game is worth the sum of the singles, and is no total.
    leave_out_totals(table, values, only_labelled=True)
    library = _coalitions(table, members or _among(table.names, _MEMBER_NAMES)[:1], options)
    values = values[np.isin(rows, table.rows)]
    words = words_for_nobody(library)
    is_named_nobody = np.array([agent in words for agent in library.agents], bool)
    is_empty = (library.totals(~is_named_nobody) == 0) & (values == 0)
    table.leave_out_rows(is_empty, "the empty coalition, worth 0")
    if is_empty.any():
        library, values = library.take(np.flatnonzero(~is_empty)), values[~is_empty]
        library = library.without_unused_agents() if is_named_nobody.any() else library
    _require_members(table, library, "so it can only be worth 0")
    return library, values, table.notes


def _among(cells: Sequence[str], names: Any) -> list[str]:
    return [cell for cell in cells if cell.casefold() in names]


def _has_flags_below(grid: Grid, header: int) -> bool:
    if any(readings(cell) for cell in grid.row(header)):
        return False
    return {grid.texts[code] for code in np.unique(grid.codes[header + 1 :])} - {""} == {"0", "1"}


def _likely_value_column(table: Table, members: Sequence[str]) -> str:
    spoken_for = {*(name.casefold() for name in members), *_MEMBER_NAMES}
    columns = [table.column(name) for name in table.names if name.casefold() not in spoken_for]
    numeric = [column for column in columns if is_numeric(column)]
    beyond_flags = [column.name for column in numeric if not is_flag_column(column)]
    for names in (_among(table.names, _VALUE_NAMES), beyond_flags, [c.name for c in numeric]):
        # A cost is to be minimised, which only the user can confirm by negating it.
        if len(names) == 1 and names[0].casefold() not in ("cost", "costs"):
            return names[0]
    raise InputError(
        "It is not clear which column holds the values to maximise: "
        f"{listing(map(quoted, table.names))}. "
        "Name it with --value."
    )


def _coalitions(table: Table, members: Sequence[str], options: ReadOptions) -> Library:
    membership = read_membership(table, members, options)
    if membership.against is not None:
        raise InputError("Each row must hold one coalition, but -1, 0 and +1 make two sides.")
    if membership.coalitions is not None:
        raise InputError(
            f"Each row must hold one coalition, but the table has {membership.layout}. "
            "Name the one mark between members with --separator."
        )
    return membership.groups()


def _require_members(table: Table, library: Library, reason: str) -> None:
    if not library.sizes.all():
        row = table.rows[np.argmin(library.sizes)]
        raise InputError(f"Row {row}: the coalition is empty, {reason}.")
