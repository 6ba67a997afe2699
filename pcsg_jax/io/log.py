"""A log: who took part in each episode, what it paid, and what else moved the payoff."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io import doubts
from pcsg_jax.io.episodes import by_episode, episode_numbers, merged
from pcsg_jax.io.members.columns import UnclearColumnsError
from pcsg_jax.io.members.layout import Layout
from pcsg_jax.io.members.lists import merge_spellings
from pcsg_jax.io.members.membership import Membership, read_membership
from pcsg_jax.io.members.nobody import without_words_for_nobody
from pcsg_jax.io.tables.numbers import ERROR_CELLS, MISSING, is_numeric, parse_numbers, readings
from pcsg_jax.io.tables.table import Column, ReadOptions, Table, read_table
from pcsg_jax.io.tables.totals import leave_out_totals

MAX_EPISODES = 2_000_000
PROPOSED = "next-"  # and a number: the name of an episode that `next` wrote
_MOST_SPARE_COLUMNS = 50

Names = str | Iterable[str] | None
Floats = NDArray[np.float64]
Variable = NDArray[Any]  # of numbers, with NaN for a missing one; or of names, with ""


class Roles(NamedTuple):
    """The columns that the user has named, each under its flag."""

    payoff: tuple[str, ...] = ()
    weight: tuple[str, ...] = ()
    exposure: tuple[str, ...] = ()
    control: tuple[str, ...] = ()
    episode: tuple[str, ...] = ()
    members: tuple[str, ...] = ()
    versus: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    @classmethod
    def of(cls, **columns: Names) -> "Roles":
        def as_tuple(names: Names) -> tuple[str, ...]:
            if isinstance(names, str) or not isinstance(names, Iterable):
                return () if names is None else (names,)
            return tuple(names)

        return cls(**{role: as_tuple(names) for role, names in columns.items()})

    def found_in(self, table: Table) -> "Roles":
        """Under the table's own names."""
        role_of: dict[str, str] = {}
        for role, names in self._asdict().items():
            if len(names) > 1 and role in ("payoff", "weight", "exposure"):
                raise InputError(f"--{role} takes one column, not {len(names)}.")
            for name in (table.find(name, f"--{role}") for name in names):
                if role_of.setdefault(name, role) != role:
                    raise InputError(
                        f"--{role_of[name]} and --{role} name the same column, {quoted(name)}."
                    )
        return Roles.of(**{r: [n for n in role_of if role_of[n] == r] for r in self._fields})


class Reading(NamedTuple):
    """How a log was read. `header` has all its columns, and `categories` the controls of names.

    `constants` are the columns left out that hold one text throughout. `last_proposed` is the
    highest number among the episodes named by `next`.
    """

    roles: Roles
    options: ReadOptions
    layout: Layout
    header: list[str]
    delimiter: str | None = None
    categories: frozenset[str] = frozenset()
    encoding: str = "utf-8"
    constants: tuple[tuple[str, str], ...] = ()
    last_proposed: int = 0
    agents: tuple[str, ...] = ()


@dataclass(frozen=True)
class Log:
    """`rows` numbers the episodes as the file does. `spare` has left-out numbers and levels."""

    membership: Membership
    reading: Reading
    notes: list[str]
    rows: NDArray[np.int64]
    payoffs: Floats | None = None
    weights: Floats | None = None
    exposures: Floats | None = None
    controls: dict[str, Variable] = field(default_factory=dict)
    spare: dict[str, Variable] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.membership.matrix.shape[0]

    @property
    def summary(self) -> str:
        agents = len(self.membership.agents)
        return f"Read {len(self):,} episodes of {agents:,} agents, as {self.reading.layout}."

    def take(self, rows: NDArray[np.integer]) -> "Log":
        def part(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: each[rows] for name, each in values.items()}
            return None if values is None else values[rows]

        membership = self.membership.with_sides([side[rows] for side in self.membership.sides])
        by_row = self.rows, self.payoffs, self.weights, self.exposures, self.controls, self.spare
        return Log(membership, self.reading, self.notes, *map(part, by_row))


def read_log(
    source: Any, payoff: str | None = None, options: ReadOptions | None = None, **columns: Names
) -> Log:
    """From a path or a data frame. The keywords are those of `Roles`.

    Rows that lack a value are left out, and a reading that looks wrong is refused.
    """
    roles, options = Roles.of(payoff=payoff, **columns), options or ReadOptions()
    table = _open(source, roles, options)
    return _read(table, roles.found_in(table), options)


def read_alike(source: Any, reading: Reading, members_only: bool = False) -> Log:
    """Every episode of another log in the same layout, which needs no payoffs or weights."""
    roles, options, layout = reading[:3]
    roles = roles._replace(factors=tuple(factor.column for factor in layout.factors))
    table = _open(source, roles._replace(members=layout.columns), options)
    unneeded = [*roles.payoff, *roles.weight, *roles.ignore]
    if members_only:
        unneeded += [*roles.control, *roles.exposure]
        roles = roles._replace(
            control=(), exposure=(), episode=tuple(filter(table.has, roles.episode))
        )
    roles = roles._replace(payoff=(), weight=(), ignore=tuple(filter(table.has, unneeded)))
    is_same = all(map(table.has, layout.columns))
    roles = roles._replace(members=layout.columns if is_same else ())
    if is_same or layout.kind == "sides":
        options = replace(options, layout=layout.kind, separator=layout.separator)
    elif not members_only:
        roles = roles._replace(members=reading.roles.members)
    log = _read(table, roles.found_in(table), options, reading)
    for factor, known in zip(log.reading.layout.factors, layout.factors, strict=False):
        if (new := factor.levels[len(known.levels) :]) and not members_only:
            warnings.warn(
                f"{quoted(factor.column)} has new levels: {listing(map(quoted, new))}. "
                "They count as worth nothing.",
                stacklevel=3,
            )
    return log


def _open(source: Any, roles: Roles, options: ReadOptions) -> Table:
    table = read_table(source, [name for names in roles for name in names], options)
    if len(table) > MAX_EPISODES:
        raise InputError(f"The log has {len(table):,} episodes; the limit is {MAX_EPISODES:,}.")
    return table


def _read(table: Table, roles: Roles, options: ReadOptions, like: Reading | None = None) -> Log:
    for name in roles.ignore:
        table.leave_out_column(name, "ignored, as asked")
    all_rows = table.rows
    names = [label for name in roles.episode for label in table.column(name).labels]
    proposed = [int(m[1]) for name in names if (m := re.fullmatch(rf"{PROPOSED}(\d{{1,9}})", name))]
    episodes = episode_numbers(table, roles.episode) if roles.episode else None
    categories = like.categories if like else _categories(table, roles.control)

    def filled_in(column: Column) -> Column:
        if episodes is None:
            return column
        return by_episode(column, episodes[np.isin(all_rows, column.rows)])

    def variable(column: Column, is_numeric: bool = True) -> Variable:
        column = filled_in(column)
        if is_numeric:
            return parse_numbers(column, options.decimal, table.delimiter)
        cells = np.array(column.labels, object)[column.codes]
        usual, notes = merge_spellings([[cell]] for cell in cells)
        table.notes += notes
        names = ["" if x.casefold() in ERROR_CELLS else usual[x] for x in column.labels]
        return np.array(names, object)[column.codes]

    named = [*roles.payoff, *roles.weight, *roles.exposure, *roles.control]
    values = {name: variable(table.take(name), name not in categories) for name in named}

    def in_use(name: str) -> Variable:
        return values[name][np.isin(all_rows, table.rows)]

    if like is None:
        _leave_out_unusable(table, roles, in_use)
    _require_rows(table)
    is_settled = bool(like or options.layout or options.separator is not None or roles.episode)
    try:
        membership = read_membership(
            table,
            roles.members,
            options,
            roles.versus,
            factors=roles.factors,
            one_each=bool(roles.episode),
            like=like.layout if like else None,
        )
    except UnclearColumnsError:
        for name in () if is_settled else roles.payoff:
            doubts.require_no_episode_column(in_use(name), list(map(table.column, table.names)))
        raise
    _require_rows(table)

    spare = [
        column.at(np.flatnonzero(np.isin(column.rows, table.rows))) for column in table.left_out
    ]
    if not is_settled:
        for name in roles.payoff:
            doubts.check_not_long(membership, in_use(name), spare)
        doubts.check_names(membership)
    rows: Any = slice(None)
    if episodes is not None:
        membership, rows = merged(
            membership, episodes[np.isin(all_rows, table.rows)], roles.episode
        )
    # A few later rows cannot show that a known agent never has company.
    membership, notes = without_words_for_nobody(membership, like.agents if like else ())
    table.notes += notes
    unused = {}
    for column in spare[:_MOST_SPARE_COLUMNS] if roles.payoff else ():
        with contextlib.suppress(InputError):  # it was left out, so its faults do not matter
            if not _holds_names(column):
                unused[column.name] = variable(column)[rows]
            elif 2 * len(column.labels) <= len(column.codes):
                cells = filled_in(column)
                unused[column.name] = np.array(cells.labels, object)[cells.codes][rows]

    def single(names: Sequence[str]) -> Floats | None:
        return in_use(names[0])[rows] if names else None

    constants = tuple(
        (column.name, column.labels[0]) for column in spare if len(column.labels) == 1
    )
    form = table.header, table.delimiter, categories, table.encoding, constants
    seen = max(proposed, default=0), membership.agents
    reading = Reading(roles, options, membership.layout, *form, *seen)
    controls = {name: in_use(name)[rows] for name in roles.control}
    numbers = single(roles.payoff), single(roles.weight), single(roles.exposure)
    return Log(membership, reading, table.notes, table.rows[rows], *numbers, controls, unused)


def _categories(table: Table, controls: Sequence[str]) -> frozenset[str]:
    columns = list(filter(_holds_names, map(table.column, controls)))
    for column in filter(is_numeric, columns):
        table.notes.append(
            f"Column {quoted(column.name)} has words among its numbers, so it is read as "
            f"{len(column.labels):,} categories."
        )
    return frozenset(column.name for column in columns)


def _holds_names(column: Column) -> bool:
    """Or codes, of which some are numbers. A mistyped number is rare, but a code recurs."""
    cells = zip(column.labels, column.counts.tolist(), strict=True)
    counts = {label: count for label, count in cells if label.casefold() not in MISSING}
    words = [label for label in counts if not readings(label)]
    if not words or not is_numeric(column):
        return bool(words)
    usual = float(np.median(list(counts.values())))
    if usual >= 2 and max(counts[word] for word in words) >= max(usual / 4, 2):
        return True
    raise InputError(
        f"{column.where(words[0])}: {quoted(words[0])} is not a finite number. Mend the cell; "
        "or, if the column holds categories, put a letter before each numeric code."
    )


def _leave_out_unusable(table: Table, roles: Roles, in_use: Any) -> None:
    for role in ("payoff", "weight", "exposure", "control"):
        for name in getattr(roles, role):
            values = in_use(name)
            is_missing = values == "" if values.dtype == object else np.isnan(values)
            table.leave_out_rows(is_missing, f"no {role} in column {quoted(name)}")
            if role == "payoff" and len(table):
                leave_out_totals(table, in_use(name))
    for noun, names in (("a weight", roles.weight), ("an exposure", roles.exposure)):
        for name in names:
            for row in table.rows[in_use(name) < 0][:1]:
                raise InputError(f"Row {row}, column {quoted(name)}: {noun} cannot be negative.")
            table.leave_out_rows(in_use(name) == 0, f"{noun} of 0")


def _require_rows(table: Table) -> None:
    if not len(table):
        raise InputError(f"No usable row is left. {' '.join(table.notes)}")
