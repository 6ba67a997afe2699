"""Readings of a log that are probably wrong. Each stops with the likely layout, and its flag."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.io.tables.table import Column

_AS_READ = "If the reading is right, confirm it with --layout members."
_FEWEST_TO_JUDGE = 6
_FEWEST_STRANGERS = 10
_NEARLY_ALL = 0.85
_MOST_COMPARED = 5000
_MARK = re.compile(r" and |[\W_]+")


def check_names(membership: Membership) -> None:
    """Members recombine; cells that were not parted, and identifiers, do not."""
    if membership.layout.kind != "members" or membership.layout.factors:
        return
    names, column = membership.agents, quoted(membership.layout.columns[0])
    seen = sum(np.bincount(side.indices, minlength=len(names)) for side in membership.sides)
    are_strangers = len(names) >= _FEWEST_STRANGERS and np.mean(seen == 1) >= _NEARLY_ALL
    is_unparted = np.diff(membership.matrix.indptr).max() <= 1
    mark = _inner_mark(names[:_MOST_COMPARED], is_unparted or bool(are_strangers))
    if mark is not None:
        example = quoted(max(names, key=lambda name: name.count(mark)))
        joined = f"joined by {mark!r}" if mark else "a character each"
        raise InputError(
            f"In column {column}, a name such as {example} looks like several members, {joined}. "
            f"If so, pass --separator {mark!r}. {_AS_READ}"
        )
    if are_strangers:
        raise InputError(
            f"Read from column {column}, nearly every agent is in one episode only, such as "
            f"{quoted(names[0])}. Name the column of members with --members, or the mark between "
            f"them with --separator. {_AS_READ}"
        )


def _inner_mark(names: Sequence[str], is_suspect: bool) -> str | None:
    """The mark that makes far fewer names of these; "" if each character is one.

    Where the cells were parted already, the parts must also be names themselves.
    """
    if len(names) < _FEWEST_TO_JUDGE:
        return None
    marks = Counter(mark for name in names for mark in _MARK.findall(name))
    are_sorted = all(list(name) == sorted(set(name)) for name in names if name.isalpha())
    are_letters = is_suspect and are_sorted and sum(map(str.isalpha, names)) >= len(names) - 1
    for mark in [mark for mark, _ in marks.most_common(5)] + [""] * are_letters:
        parts = {part.strip() for name in names for part in (name.split(mark) if mark else name)}
        composite = [name for name in names if len(name.split(mark) if mark else name) > 1]
        known = [name for name in composite if mark and set(name.split(mark)) <= set(names)]
        if len(parts) <= 0.75 * len(names) and (is_suspect or 4 * len(known) > len(names)):
            return mark
    return None


def check_not_long(
    membership: Membership, payoffs: NDArray[np.float64], others: Sequence[Column]
) -> None:
    """With a row for each episode and member, the rows of an episode repeat its payoff."""
    if membership.layout.factors:
        return
    matrix = membership.matrix
    rows = np.split(matrix.indices, matrix.indptr[1:-1])
    cells = pd.factorize(np.array([row.tobytes() for row in rows], object))[0]
    # A full name may have been parted at its space, but such parts never recombine.
    if cells.max() > len(membership.agents) + 1:
        return
    require_no_episode_column(payoffs, others, cells)
    repeats = payoffs[1:] == payoffs[:-1]
    runs = np.append(0, np.cumsum(~repeats))
    by_chance = np.sum((np.unique(payoffs, return_counts=True)[1] / len(payoffs)) ** 2)
    in_runs = runs[-1] >= _FEWEST_TO_JUDGE // 2 and repeats.mean() > by_chance + 0.25
    if in_runs and _are_distinct_within(runs, cells):
        raise InputError(
            "Each row has one member, and the payoff repeats in runs: the log seems to have a row "
            "for each episode and member. Add a column that numbers the episodes, and name it "
            f"with --episode. {_AS_READ}"
        )


def require_no_episode_column(
    payoffs: NDArray[np.float64],
    columns: Sequence[Column],
    cells: NDArray[np.integer] | None = None,
) -> None:
    """`cells` numbers the rows by their members, where those have been read."""
    for column in columns:
        episodes = np.asarray(column.codes, np.int64)
        if not 2 < len(column.labels) <= len(payoffs) / 1.25 or np.ptp(payoffs) == 0:
            continue
        first = np.unique(episodes, return_index=True)[1]
        members = [other.codes for other in columns] + ([] if cells is None else [cells])
        if np.mean(payoffs == payoffs[first][episodes]) > 0.98 and any(
            _are_distinct_within(episodes, each) and each.max() < len(each) / 2 for each in members
        ):
            raise InputError(
                f"The rows of each {quoted(column.name)} share their payoff: the log seems to have "
                f"a row for each episode and member. If so, pass --episode {quoted(column.name)}. "
                f"{_AS_READ}"
            )


def _are_distinct_within(groups: NDArray[np.integer], cells: NDArray[np.integer]) -> bool:
    pairs = groups * (int(cells.max()) + 1) + cells
    return len(np.unique(pairs)) >= 0.8 * len(pairs)
