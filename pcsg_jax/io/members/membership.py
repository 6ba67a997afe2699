"""Who is in each row of a table, whichever layout says it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pcsg_jax.common.errors import InputError, listing, quoted, require_choice
from pcsg_jax.io.members import flags
from pcsg_jax.io.members.bits import holds_bits
from pcsg_jax.io.members.columns import ChosenColumns, is_agent_column, likely_columns
from pcsg_jax.io.members.factors import (
    factors_among_members,
    factors_of,
    has_levels,
    is_bookkeeping,
    spelling_notes,
)
from pcsg_jax.io.members.layout import LAYOUTS, Layout
from pcsg_jax.io.members.lists import natural_key
from pcsg_jax.io.members.sides import Side, from_bits, from_flags, from_names, with_factors
from pcsg_jax.io.tables.numbers import ERROR_CELLS
from pcsg_jax.io.tables.table import Column, ReadOptions, Table
from pcsg_jax.model.library import Library

_FEW_LEVELS = 12


@dataclass(frozen=True)
class Membership:
    """`matrix` is rows × agents; or, where rows list active `coalitions`, rows × those.

    `against` is the same for the other side.
    """

    agents: tuple[str, ...]
    matrix: csr_array
    against: csr_array | None
    coalitions: Library | None
    layout: Layout

    @property
    def sides(self) -> list[csr_array]:
        return [self.matrix] if self.against is None else [self.matrix, self.against]

    def groups(self) -> Library:
        """Each row's agents, as one possibly empty coalition."""
        starts, members = self.matrix.indptr, self.matrix.indices
        return Library(self.agents, starts.astype(np.int64), members.astype(np.int64))

    def with_sides(self, sides: Sequence[Any]) -> "Membership":
        matrix, against = (*(csr_array(side, dtype=bool).sorted_indices() for side in sides), None)[
            :2
        ]
        return replace(self, matrix=matrix, against=against)


def read_membership(
    table: Table,
    members: Sequence[str],
    options: ReadOptions,
    versus: Sequence[str] = (),
    *,
    factors: Sequence[str] = (),
    one_each: bool = False,
    like: Layout | None = None,
) -> Membership:
    """From the columns named in `members` and `factors`, or else from whichever of the table's fit.

    With `one_each`, a cell is one name unless a separator is given. `like` is the layout of an
    earlier log, which settles what a few rows could not.
    """
    require_choice("layout", options.layout or "agents", LAYOUTS)
    if factors and (versus or one_each):
        raise InputError("--factors goes with neither --versus nor --episode. Try --control.")
    opposing = [table.take(table.find(name, "--versus")) for name in dict.fromkeys(versus)]
    settings = [table.take(table.find(name, "--factors")) for name in dict.fromkeys(factors)]
    chosen = ChosenColumns(list(dict.fromkeys(members)), [])
    if not (members or (like and settings)):
        chosen = likely_columns(table, options, beside_factors=bool(settings))
    columns = [table.take(table.find(name, "--members")) for name in chosen.members]
    settings += map(table.take, chosen.factors)
    _leave_out_the_rest(table, bool(members))
    columns, opposing, settings = _without_errors(table, [columns, opposing, settings], options)

    kind = options.layout or _evident_kind(columns + opposing, bool(members), one_each)
    found = list(like.factors) if like and factors else factors_of(settings, factors)
    is_open = not (options.layout or opposing or one_each or like)
    if is_open and kind == "members" and len(columns) > 1:
        own = factors_among_members(columns)
        found += own
        settings += [column for column in columns if own]
        columns = [] if own else columns
    groups = [columns, opposing] if opposing else [columns]
    if not columns:
        nobody = csr_array((len(table), 0), dtype=bool)
        sides = [Side([], nobody, Layout("agents", ()), np.zeros(len(table), bool))]
    elif kind in ("agents", "sides"):
        sides = from_flags(table, groups, kind, options)
    elif kind == "bits":
        sides = [from_bits(table, each, len(like.agents) if like else 0) for each in groups]
    else:
        sides = from_names(table, groups, options, one_each)
    if settings:
        if len(sides) > 1 or sides[0].layout.kind == "coalitions":
            raise InputError("Columns of levels go with neither two sides nor active coalitions.")
        table.notes += spelling_notes(settings)
        sides = [with_factors(sides[0], settings, found, options.missing)]
    layout = replace(sides[0].layout, versus=sides[1].layout if opposing else None)
    return _over_common_agents(table, sides, layout)


def _leave_out_the_rest(table: Table, has_members: bool) -> None:
    for column in map(table.column, table.names):
        held = listing(map(quoted, column.labels[:3]))
        reason = f"it says nothing of who was there (it holds {held})"
        if has_levels(column) and not is_bookkeeping(column) and len(column.labels) <= _FEW_LEVELS:
            reason = f"it holds levels such as {held}, which --factors or --control would use"
        table.leave_out_column(column.name, "not among --members" if has_members else reason)


def _without_errors(
    table: Table, groups: list[list[Column]], options: ReadOptions
) -> list[list[Column]]:
    """A spreadsheet's error, such as #REF!, does not say that nobody was there."""
    skipped = np.zeros(len(table), bool)
    for column in (column for columns in groups for column in columns):
        is_error = np.array([label.casefold() in ERROR_CELLS for label in column.labels])
        skipped |= flags.require_settled(column, is_error, options.missing)
    if skipped.all():
        raise InputError("Every row has an error cell among its members.")
    if not skipped.any():
        return groups
    table.leave_out_rows(skipped, "an error cell among the members")
    return [[column.at(np.flatnonzero(~skipped)) for column in columns] for columns in groups]


def _evident_kind(columns: list[Column], chosen_by_user: bool, one_each: bool) -> str:
    if all(map(is_agent_column, columns)) and (len(columns) > 1 or not chosen_by_user):
        return "sides" if flags.are_two_sides(columns) else "agents"
    return "bits" if all(map(holds_bits, columns)) and not one_each else "members"


def _over_common_agents(table: Table, sides: list[Side], layout: Layout) -> Membership:
    """In the order of their names, so that the layout of a log changes no result."""
    names = {name for side in sides for group in side.groups for name in group}
    agents = tuple(sorted(names, key=natural_key))
    number = {name: position for position, name in enumerate(agents)}
    numbered = [[tuple(sorted(map(number.__getitem__, g))) for g in side.groups] for side in sides]
    seen = sorted({group for groups in numbered for group in groups}, key=lambda g: (len(g), g))
    index_of = {group: index for index, group in enumerate(seen)}
    skipped = np.any([side.skipped for side in sides], axis=0)
    table.leave_out_rows(skipped, "an agent's presence is not recorded")

    def renumbered(side: Side, groups: list[tuple[int, ...]]) -> csr_array:
        matrix, indices = side.matrix[~skipped], np.array([index_of[g] for g in groups], np.int32)
        parts = matrix.data, indices[matrix.indices], matrix.indptr
        return csr_array(parts, (matrix.shape[0], len(seen)))

    coalitions = None
    if layout.kind == "coalitions":
        coalitions = Library.from_sizes(agents, list(map(len, seen)), np.concatenate(seen))
    matrices = list(map(renumbered, sides, numbered))
    return Membership(agents, matrices[0], None, coalitions, layout).with_sides(matrices)
