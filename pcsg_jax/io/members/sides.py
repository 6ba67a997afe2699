"""One side's members, from columns of each kind."""

import os
import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io.members import flags
from pcsg_jax.io.members.bits import parse_bits
from pcsg_jax.io.members.factors import (
    parse_levels,
)
from pcsg_jax.io.members.layout import Factor, Layout
from pcsg_jax.io.members.lists import Groups, merge_spellings, parse_lists
from pcsg_jax.io.members.marks import is_mark
from pcsg_jax.io.tables.numbers import ERROR_CELLS
from pcsg_jax.io.tables.table import Column, ReadOptions, Table


class Side(NamedTuple):
    """`matrix` is rows × `groups`, each of which is some names: one, unless they are coalitions."""

    groups: list[tuple[str, ...]]
    matrix: csr_array
    layout: Layout
    skipped: NDArray[np.bool_]


def from_flags(
    table: Table, groups: list[list[Column]], kind: str, options: ReadOptions
) -> list[Side]:
    if kind == "sides" and len(groups) > 1:
        raise InputError("Columns of -1, 0 and +1 are two sides already. Leave out --versus.")
    sides = []
    for columns, names in zip(groups, _agent_names(groups), strict=True):
        parsed = [flags.parse_flags(column, options.missing, kind == "sides") for column in columns]
        present, skipped = np.array([p for p, _ in parsed]), np.any([s for _, s in parsed], axis=0)
        written = flags.written_flags(columns)
        layout = Layout(kind, tuple(column.name for column in columns), tuple(names), written)
        sides.append(Side([(name,) for name in names], csr_array(present.T), layout, skipped))
    if kind == "sides":
        against = np.array([flags.on_other_side(column) for column in groups[0]])
        signed = np.count_nonzero(present | against, axis=0)
        if np.isin(signed, (0, len(present))).all() and not options.layout:
            raise InputError(
                f"Row {table.rows[np.argmin(signed)]} is all 0 where the other rows are all -1 or "
                "+1, like the centre point of a factorial design. Remove such rows, name the "
                "columns with --factors, or pass --layout sides if the signs are two sides."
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


def from_bits(table: Table, columns: list[Column], width: int) -> Side:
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
    return Side([(name,) for name in names], matrix, layout, np.zeros(len(table), bool))


def from_names(
    table: Table, groups: list[list[Column]], options: ReadOptions, one_each: bool
) -> list[Side]:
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
        sides.append(Side(list(number), matrix, layout, np.zeros(len(table), bool)))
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


def with_factors(
    side: Side, columns: list[Column], factors: list[Factor], missing: str | None
) -> Side:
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
    return Side(groups, csr_array(hstack(matrices, format="csr")), layout, skipped)


def _matrix(rows: list[list[int]], width: int) -> csr_array:
    starts = np.append(0, np.cumsum([len(row) for row in rows]))
    columns = np.fromiter((entry for row in rows for entry in row), np.int32, starts[-1])
    return csr_array((np.ones(len(columns), bool), columns, starts), (len(rows), width))
