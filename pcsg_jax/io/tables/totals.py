"""Rows that sum up the others, and would pass for episodes."""

import re

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.io.tables.table import Table

_LABEL = re.compile(
    r"(grand |sub.?)?(totale?|sum|summe|somme|suma|gesamt|totaal|итого|合計|合计|mean|average)s?:?",
    re.I,
)
_FEWEST_SUMMED = 4  # for a total without a label
_MOST_LABELLED = 1000


def leave_out_totals(
    table: Table, values: NDArray[np.float64], only_labelled: bool = False
) -> None:
    """Wherever they stand: rows may have been appended below one.

    A value can equal a sum by chance, above all among whole numbers. So a total must be labelled,
    or dwarf every other value, or be the last row, and match to its decimals or stand alone there.
    """
    is_total = _labelled_totals(table, values)
    sizes = np.abs(values) * ~is_total
    largest, last = int(sizes.argmax()), len(values) - 1
    suspects = {largest} if len(values) > 1 and sizes[largest] > 2 * np.sort(sizes)[-2] else set()
    is_telling = np.any(values % 1) or table.filled_cells(last) == 1
    if is_telling and np.count_nonzero(values == values[last]) == 1:
        suspects.add(last)
    for row in () if only_labelled else suspects:
        parts = [p for p in _summed(values, is_total, row) if np.count_nonzero(p) >= _FEWEST_SUMMED]
        is_total[row] |= np.isclose(values[row], [p.sum() for p in parts], rtol=1e-4, atol=0).any()
    table.leave_out_rows(is_total, "the total of the rows above")


def _labelled_totals(table: Table, values: NDArray[np.float64]) -> NDArray[np.bool_]:
    is_total, rows = np.zeros(len(values), bool), np.flatnonzero(table.rows_with(_LABEL))
    for row in rows[:_MOST_LABELLED]:
        since = values[np.flatnonzero(is_total[:row]).max(initial=-1) + 1 : row]
        parts = [part for part in (since, *_summed(values, is_total, row)) if len(part) > 1]
        figures = [part.sum() for part in parts] + [p.mean() for p in parts if len(rows) <= 2]
        is_total[row] = np.isclose(values[row], figures, rtol=1e-2, atol=1e-9).any()
    # Where most such rows are no totals, `sum` or `mean` is a setting.
    return is_total & (2 * is_total.sum() > len(rows))


def _summed(
    values: NDArray[np.float64], is_total: NDArray[np.bool_], row: int
) -> list[NDArray[np.float64]]:
    """What a total in this row may cover: the rows above it, or all others."""
    others = ~is_total & (np.arange(len(values)) != row)
    return [values[:row][others[:row]], values[others]]
