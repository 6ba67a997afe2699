"""Which of a table's columns say who was there, where the user has not."""

from typing import NamedTuple

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io.members.bits import holds_bits
from pcsg_jax.io.members.factors import (
    are_slots,
    has_levels,
    is_bookkeeping,
    is_evident_factor,
    switches,
)
from pcsg_jax.io.members.flags import is_flag_column
from pcsg_jax.io.members.lists import is_date_or_measurement, is_named_like_lists, looks_like_lists
from pcsg_jax.io.tables.numbers import is_numeric
from pcsg_jax.io.tables.table import Column, ReadOptions, Table

_MOST_LEVELS_OF_WORDS = 8


class UnclearColumnsError(InputError):
    """A caller that knows the payoffs may be able to say more."""


def is_agent_column(column: Column) -> bool:
    return column.labels == [""] or (is_flag_column(column) and not holds_bits(column))


class ChosenColumns(NamedTuple):
    """Column names: those that say who was there as `Layout.columns` do, and those of levels."""

    members: list[str]
    factors: list[str]


def likely_columns(
    table: Table, options: ReadOptions, beside_factors: bool = False
) -> ChosenColumns:
    """With `beside_factors` the user has named the factors, and there may be no other column."""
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
    varying = [column for column in flagged if len(column.labels) > 1]
    # Levels such as `low fat` and `high fat` recombine too, but in few ways.
    plain_lists = [c for c in lists if holds_bits(c) or len(c.labels) > _MOST_LEVELS_OF_WORDS]
    if beside_factors:
        listed = [c.name for c in plain_lists if len(plain_lists) == 1 and not flagged]
        return ChosenColumns([c.name for c in flagged] + listed, list(switches(others)))
    if options.layout is None and options.separator is None and not plain_lists:
        levels = [column for column in others if has_levels(column)]
        if _are_the_design(levels, len(varying), lists):
            return ChosenColumns([column.name for column in flagged], _evident_factors(levels))
    if flagged and (wants_flags or (options.layout is None and (varying or not lists))):
        for column in (column for column in lists if not _repeats_flags(column, names)):
            raise InputError(
                f"Column {quoted(column.name)} seems to list members, as in row {column.rows[0]}, "
                f"but {listing(map(quoted, sorted(names)))} could be agents too. Settle it with "
                "--members or --ignore."
            )
        # Among marks and blanks, a column with no mark is an agent who never came.
        blanks_count = any("" in column.labels for column in flagged)
        agents = [c for c in columns if c.name in names or (blanks_count and c.labels == [""])]
        return ChosenColumns([column.name for column in agents], [])

    named = [column for column in lists or others if is_named_like_lists(column.name)]
    plausible = [column for column in others if not is_date_or_measurement(column)]
    for candidates in (lists, named, plausible):
        if len(candidates) == 1 and not wants_flags:
            return ChosenColumns([candidates[0].name], [])
    if len(lists) == 2:
        first, second = (quoted(column.name) for column in lists)
        raise UnclearColumnsError(
            f"Both {first} and {second} seem to list members. Name one with --members; if the "
            "other is the opposing side, name it with --versus."
        )
    raise UnclearColumnsError(
        "It is not clear which columns say who was there: "
        f"{listing(map(quoted, table.names)) or 'none is left'}. Name a column of member lists, "
        "or several that hold one member each, with --members; or columns of levels with --factors."
    )


def _are_the_design(levels: list[Column], flags: int, lists: list[Column]) -> bool:
    """Beside flags or a team's name, a category or two more likely describes the episode."""
    settings = [column for column in levels if not is_bookkeeping(column)]
    texts = [column for column in settings if not is_numeric(column)]
    named = [column for column in (*lists, *settings) if is_named_like_lists(column.name)]
    if named and (lists or len(texts) <= 3):
        return False
    if lists or flags:
        return len(texts) > max(flags, 1 + len(lists))
    return len(settings) > 1


def _evident_factors(levels: list[Column]) -> list[str]:
    settings = [column for column in levels if not is_bookkeeping(column)]
    names = ",".join(column.name for column in settings)
    if are_slots(settings):
        raise UnclearColumnsError(
            f"The columns {listing(quoted(c.name) for c in settings)} share their names. If each "
            f"holds one member of a team, pass --members {quoted(names)}. If they are settings, "
            "with a level of each in a team, name them with --factors."
        )
    if not all(map(is_evident_factor, settings)):
        raise UnclearColumnsError(
            f"The columns {listing(quoted(c.name) for c in settings)} may hold levels. Name those "
            f"that a team chooses, as in --factors {quoted(names)}; others may be for --control."
        )
    return [column.name for column in settings]


def _repeats_flags(column: Column, names: set[str]) -> bool:
    """Whether the column is a label that was made from the flags."""
    if holds_bits(column):
        return max(map(len, column.labels)) == len(names)
    return all(any(name in label for name in names) for label in column.labels if len(label) > 4)
