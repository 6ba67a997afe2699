"""Which of a table's columns say who was there, where the user has not."""

from pcsg_jax.errors import InputError, listing, quoted
from pcsg_jax.io.members.bits import holds_bits
from pcsg_jax.io.members.flags import is_flag_column
from pcsg_jax.io.members.lists import is_date_or_measurement, is_named_like_lists, looks_like_lists
from pcsg_jax.io.tables.numbers import is_numeric
from pcsg_jax.io.tables.table import Column, ReadOptions, Table


class UnclearColumnsError(InputError):
    """A caller that knows the payoffs may be able to say more."""


def is_agent_column(column: Column) -> bool:
    return column.labels == [""] or (is_flag_column(column) and not holds_bits(column))


def likely_columns(table: Table, options: ReadOptions) -> list[str]:
    columns = [table.column(name) for name in table.names]
    wants_flags = options.layout in ("agents", "sides")
    flagged = [column for column in columns if column.labels != [""] and is_agent_column(column)]
    names = {column.name for column in flagged}
    others = [column for column in columns if column.name not in names and column.labels != [""]]
    lists = [
        column
        for column in others
        if not wants_flags and (holds_bits(column) or looks_like_lists(column, options))
    ]
    varying = any(len(column.labels) > 1 for column in flagged)
    if flagged and (wants_flags or (options.layout is None and (varying or not lists))):
        for column in (column for column in lists if not _repeats_flags(column, names)):
            raise InputError(
                f"Column {quoted(column.name)} seems to list members, as in row {column.rows[0]}, "
                f"but {listing(map(quoted, sorted(names)))} could be agents too. Settle it with "
                "--members or --ignore."
            )
        # Among marks and blanks, a column with no mark is an agent who never came.
        blanks_count = any("" in column.labels for column in flagged)
        return [c.name for c in columns if c.name in names or (blanks_count and c.labels == [""])]

    named = [column for column in lists or others if is_named_like_lists(column.name)]
    plausible = [column for column in others if not is_date_or_measurement(column)]
    for candidates in (lists, named, plausible):
        if len(candidates) == 1 and not wants_flags:
            return [candidates[0].name]
    if len(lists) == 2:
        first, second = (quoted(column.name) for column in lists)
        raise UnclearColumnsError(
            f"Both {first} and {second} seem to list members. Name one with --members; if the "
            "other is the opposing side, name it with --versus."
        )
    has_levels = len(others) > 1 and all(map(is_numeric, others))
    raise UnclearColumnsError(
        "It is not clear which columns say who was there: "
        f"{listing(map(quoted, table.names)) or 'none is left'}. Name a column of member lists, "
        "or several that hold one member each, with --members."
        + " Write settings of two levels as 0 and 1."
        * has_levels
    )


def _repeats_flags(column: Column, names: set[str]) -> bool:
    """Whether the column is a label that was made from the flags."""
    if holds_bits(column):
        return max(map(len, column.labels)) == len(names)
    return all(any(name in label for name in names) for label in column.labels if len(label) > 4)
