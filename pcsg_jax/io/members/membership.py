"""Who is in each row of a table, whichever layout says it."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack

from pcsg_jax.errors import InputError, listing, quoted, require_choice
from pcsg_jax.io.members import flags
from pcsg_jax.io.members.bits import holds_bits, parse_bits
from pcsg_jax.io.members.columns import Chosen, is_agent_column, likely_columns
from pcsg_jax.io.members.factors import (
    factors_of,
    has_levels,
    have_names_of_their_own,
    is_bookkeeping,
    parse_levels,
    repeats_within_rows,
    spelling_notes,
    switches,
)
from pcsg_jax.io.members.layout import LAYOUTS, Factor, Layout
from pcsg_jax.io.members.lists import Groups, merge_spellings, natural_key, parse_lists
from pcsg_jax.io.members.marks import is_mark
from pcsg_jax.io.tables.numbers import ERROR_CELLS, is_numeric
from pcsg_jax.io.tables.table import Column, ReadOptions, Table
from pcsg_jax.model.library import Library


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


class _Side(NamedTuple):
    """`matrix` is rows × `groups`, each of which is some names: one, unless they are coalitions."""

    groups: list[tuple[str, ...]]
    matrix: csr_array
    layout: Layout
    skipped: NDArray[np.bool_]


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
    chosen = Chosen(list(dict.fromkeys(members)), [])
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
        own = _factors_among_members(columns)
        found += own
        settings += [column for column in columns if own]
        columns = [] if own else columns
    groups = [columns, opposing] if opposing else [columns]
    if not columns:
        nobody = csr_array((len(table), 0), dtype=bool)
        sides = [_Side([], nobody, Layout("agents", ()), np.zeros(len(table), bool))]
    elif kind in ("agents", "sides"):
        sides = _from_flags(table, groups, kind, options)
    elif kind == "bits":
        sides = [_from_bits(table, each, len(like.agents) if like else 0) for each in groups]
    else:
        sides = _from_names(table, groups, options, one_each)
    if settings:
        if len(sides) > 1 or sides[0].layout.kind == "coalitions":
            raise InputError("Columns of levels go with neither two sides nor active coalitions.")
        table.notes += spelling_notes(settings)
        sides = [_with_factors(sides[0], settings, found, options.missing)]
    layout = replace(sides[0].layout, versus=sides[1].layout if opposing else None)
    return _over_common_agents(table, sides, layout)


def _leave_out_the_rest(table: Table, has_members: bool) -> None:
    for column in map(table.column, table.names):
        held = listing(map(quoted, column.labels[:3]))
        reason = f"it says nothing of who was there (it holds {held})"
        if has_levels(column) and not is_bookkeeping(column) and not is_numeric(column):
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


def _factors_among_members(columns: list[Column]) -> list[Factor]:
    """Columns named as members may be switches or factors; their agents keep their own names."""
    marks = switches(columns)
    others = [column for column in columns if column.name not in marks]
    if others and repeats_within_rows(others):
        flag = ",".join(column.name for column in columns)
        raise InputError(
            "The columns of --members often hold the same name within a row, as levels such as "
            f"low and high do. If they are levels, pass --factors {quoted(flag)} instead. If the "
            "reading is right, confirm it with --layout members."
        )
    names = [x for c in columns for x in c.labels if x != marks.get(c.name)]
    if len(set(names)) < len(names) or (others and not have_names_of_their_own(others)):
        return []
    return factors_of(columns, (), bare=True)


def _with_factors(
    side: _Side, columns: list[Column], factors: list[Factor], missing: str | None
) -> _Side:
    groups, matrices, skipped, parsed = list(side.groups), [side.matrix], side.skipped, []
    for column, known in zip(columns, factors, strict=True):
        factor, places, unknown = parse_levels(column, known, missing)
        rows = np.flatnonzero(places >= 0)
        shape = len(places), len(factor.levels)
        matrices.append(csr_array((np.ones(len(rows), bool), (rows, places[rows])), shape))
        groups += [(agent,) for agent in factor.agents]
        skipped = skipped | unknown
        parsed.append(factor)
    for (name,), count in Counter(groups).items():
        if count > 1:
            raise InputError(f"Two columns both make an agent called {quoted(name)}. Rename one.")
    layout = replace(side.layout, factors=tuple(parsed))
    return _Side(groups, csr_array(hstack(matrices, format="csr")), layout, skipped)


def _evident_kind(columns: list[Column], chosen_by_user: bool, one_each: bool) -> str:
    if all(map(is_agent_column, columns)) and (len(columns) > 1 or not chosen_by_user):
        return "sides" if flags.are_two_sides(columns) else "agents"
    return "bits" if all(map(holds_bits, columns)) and not one_each else "members"


def _from_flags(
    table: Table, groups: list[list[Column]], kind: str, options: ReadOptions
) -> list[_Side]:
    if kind == "sides" and len(groups) > 1:
        raise InputError("Columns of -1, 0 and +1 are two sides already. Leave out --versus.")
    sides = []
    for columns, names in zip(groups, _agent_names(groups), strict=True):
        parsed = [flags.parse_flags(column, options.missing, kind == "sides") for column in columns]
        present, skipped = np.array([p for p, _ in parsed]), np.any([s for _, s in parsed], axis=0)
        written = flags.written_flags(columns)
        layout = Layout(kind, tuple(column.name for column in columns), tuple(names), written)
        sides.append(_Side([(name,) for name in names], csr_array(present.T), layout, skipped))
    if kind == "sides":
        against = np.array([flags.on_other_side(column) for column in groups[0]])
        signed = np.count_nonzero(present | against, axis=0)
        if np.isin(signed, (0, len(present))).all() and not options.layout:
            raise InputError(
                f"Row {table.rows[np.argmin(signed)]} is all 0 where the other rows are all -1 or "
                "+1, like the centre point of a factorial design. Remove such rows, or pass "
                "--layout sides if the signs are two sides."
            )
        sides.append(sides[0]._replace(matrix=csr_array(against.T)))
    return sides


def _agent_names(groups: list[list[Column]]) -> list[list[str]]:
    """With columns for each side, such as `home_ash` and `away_ash`, what both have in common."""
    names = [[column.name for column in columns] for columns in groups]
    if len(names) == 1:
        return names

    def without_prefix(side: list[str]) -> list[str]:
        prefix = re.sub(r"[^\W_]*$", "", os.path.commonprefix(side))  # noqa: RUF071
        return [name.removeprefix(prefix) for name in side]

    def without_suffix(side: list[str]) -> list[str]:
        return [name[::-1] for name in without_prefix([name[::-1] for name in side])]

    for strip in (without_prefix, without_suffix):
        ours, theirs = map(strip, names)
        if set(ours) & set(theirs):
            return [ours, theirs]
    return names


def _from_bits(table: Table, columns: list[Column], width: int) -> _Side:
    if len(columns) > 1:
        raise InputError("Only one column can hold bit strings. Name it with --members.")
    (column,) = columns
    bits = parse_bits(column, width)
    if bits.was_padded:
        table.notes.append(f"Column {quoted(column.name)} had lost its leading zeros.")
    names = tuple(str(place + 1) for place in range(bits.present.shape[1]))
    layout = Layout(
        "bits", (column.name,), names, ((bits.alphabet[0], bits.alphabet[1]),) * len(names)
    )
    matrix = csr_array(bits.present)[column.codes.astype(np.int64)]
    return _Side([(name,) for name in names], matrix, layout, np.zeros(len(table), bool))


def _from_names(
    table: Table, groups: list[list[Column]], options: ReadOptions, one_each: bool
) -> list[_Side]:
    parsed = [_names_by_row(table, columns, options, one_each) for columns in groups]
    usual, notes = merge_spellings(row for rows, _ in parsed for row in rows)
    table.notes += notes
    if marks := [name for name in usual if is_mark(name)]:
        table.notes.append(f"A mark is no agent: {listing(map(quoted, marks))} was left out.")
    usual = {name: spelling for name, spelling in usual.items() if name not in marks}
    if not usual:
        raise InputError(f"Column {quoted(groups[0][0].name)} names no agent.")
    are_coalitions = any(layout.kind == "coalitions" for _, layout in parsed)

    def entries_of(row: Groups) -> list[tuple[str, ...]]:
        named = [[usual[name] for name in group if name in usual] for group in row]
        if are_coalitions:
            return [tuple(sorted(set(group))) for group in named if group]
        return [(name,) for group in named for name in group]

    sides = []
    for rows, layout in parsed:
        number: dict[tuple[str, ...], int] = {}
        entries = [[number.setdefault(e, len(number)) for e in entries_of(row)] for row in rows]
        repeats = table.rows[[len(set(each)) < len(each) for each in entries]]
        if len(repeats):
            table.notes.append(f"A name repeats within row {listing(repeats)}; it counts once.")
        matrix = _matrix([sorted(set(each)) for each in entries], len(number))
        layout = replace(layout, kind="coalitions") if are_coalitions else layout
        sides.append(_Side(list(number), matrix, layout, np.zeros(len(table), bool)))
    return sides


def _names_by_row(
    table: Table, columns: list[Column], options: ReadOptions, one_each: bool
) -> tuple[list[Groups], Layout]:
    layout = Layout("members", tuple(column.name for column in columns))
    cells: list[list[Groups]]
    is_one_name = one_each and options.separator is None and options.layout != "coalitions"
    if len(columns) > 1 or is_one_name:
        nobody = ERROR_CELLS | {"", "-"}
        cells = [[[[x]] * (x.casefold() not in nobody) for x in c.labels] for c in columns]
    else:
        lists = parse_lists(columns[0], options)
        cells, mark = [lists.groups], lists.separator
        written = mark and re.search(f" ?{re.escape(mark)} ?", "\0".join(columns[0].labels))
        layout = replace(
            layout,
            kind="coalitions" if lists.are_coalitions else "members",
            separator=mark,
            spaced=written[0] if written else mark,
            outer=lists.outer,
            are_literals=lists.are_literals,
        )
    if options.missing == "absent":
        cells = [[[] if groups == [["NA"]] else groups for groups in cell] for cell in cells]
    elif any("NA" in column.labels for column in columns):
        table.notes.append(
            "'NA' is read as an agent's name. If it means nobody, pass --missing absent."
        )
    rows = [
        [group for cell, code in zip(cells, codes, strict=True) for group in cell[code]]
        for codes in zip(*(column.codes.tolist() for column in columns), strict=True)
    ]
    return rows, layout


def _over_common_agents(table: Table, sides: list[_Side], layout: Layout) -> Membership:
    """In the order of their names, so that the layout of a log changes no result."""
    names = {name for side in sides for group in side.groups for name in group}
    agents = tuple(sorted(names, key=natural_key))
    number = {name: position for position, name in enumerate(agents)}
    numbered = [[tuple(sorted(map(number.__getitem__, g))) for g in side.groups] for side in sides]
    seen = sorted({group for groups in numbered for group in groups}, key=lambda g: (len(g), g))
    index_of = {group: index for index, group in enumerate(seen)}
    skipped = np.any([side.skipped for side in sides], axis=0)
    table.leave_out_rows(skipped, "an agent's presence is not recorded")

    def renumbered(side: _Side, groups: list[tuple[int, ...]]) -> csr_array:
        matrix, indices = side.matrix[~skipped], np.array([index_of[g] for g in groups], np.int32)
        parts = matrix.data, indices[matrix.indices], matrix.indptr
        return csr_array(parts, (matrix.shape[0], len(seen)))

    coalitions = None
    if layout.kind == "coalitions":
        coalitions = Library.from_sizes(agents, list(map(len, seen)), np.concatenate(seen))
    matrices = list(map(renumbered, sides, numbered))
    return Membership(agents, matrices[0], None, coalitions, layout).with_sides(matrices)


def _matrix(rows: list[list[int]], width: int) -> csr_array:
    starts = np.append(0, np.cumsum([len(row) for row in rows]))
    columns = np.fromiter((entry for row in rows for entry in row), np.int32, starts[-1])
    return csr_array((np.ones(len(columns), bool), columns, starts), (len(rows), width))
