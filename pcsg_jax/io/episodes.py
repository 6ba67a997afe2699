"""Logs with a row for each episode and member."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.io.tables.numbers import MISSING
from pcsg_jax.io.tables.table import Column, Table

Numbers = NDArray[np.int64]


def episode_numbers(table: Table, names: Sequence[str]) -> Numbers:
    """Each row's episode. A blank continues the cell above, as under a spreadsheet's merged one."""
    numbers = np.zeros(len(table), np.int64)
    for column in map(table.take, names):
        is_filled = (np.array(column.labels) != "")[column.codes]
        if not is_filled[0]:
            raise InputError(f"{column.where('')}: the episode has no name.")
        latest = np.maximum.accumulate(np.where(is_filled, np.arange(len(numbers)), 0))
        numbers = pd.factorize(numbers * len(column.labels) + column.codes[latest])[0]
    return numbers


def by_episode(column: Column, episodes: Numbers) -> Column:
    """With each episode's one value in all its rows; some of them may leave it blank."""
    is_filled = np.array([label.casefold() not in MISSING for label in column.labels])[column.codes]
    order = np.lexsort((~is_filled, episodes))
    starts = np.unique(episodes[order], return_index=True)[1]
    source = order[starts][np.unique(episodes, return_inverse=True)[1]]
    for row in np.flatnonzero(is_filled & (column.codes != column.codes[source]))[:1]:
        here, there = (quoted(column.labels[column.codes[each]]) for each in (row, source[row]))
        raise InputError(
            f"Row {column.rows[row]}, column {quoted(column.name)}: {here} differs from {there} in "
            f"row {column.rows[source[row]]}, of the same episode. Give each episode one value, "
            "or name all columns that tell episodes apart, as in --episode day,shift."
        )
    return column.at(source)


def merged(
    membership: Membership, episodes: Numbers, names: Sequence[str]
) -> tuple[Membership, Numbers]:
    """With a row for each episode, in the order of their first rows; and those rows."""
    _, firsts, numbers = np.unique(episodes, return_index=True, return_inverse=True)
    rows_of = csr_array((np.ones(len(numbers), bool), (numbers, np.arange(len(numbers)))))
    membership = replace(membership, layout=replace(membership.layout, episode=tuple(names)))
    return membership.with_sides([rows_of @ side for side in membership.sides]), firsts
