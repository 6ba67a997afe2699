"""Which rows of a grid name its columns: one, or two where the upper groups the lower."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from pcsg_jax.io.tables.grid import Grid

_HEADER_WITHIN = 50
_PLACEHOLDER_NAME = re.compile(r"Unnamed: \d+(_level_\d+)?|\.\.\.\d+|__index_level_\d+__|")
_NUMBER = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?", re.I)
_ROWS_COMPARED = 1000


def hints_of(names: Iterable[str]) -> set[str]:
    """What cells of the header may hold, given some column names such as `morning/output`."""
    wanted = {str(name).strip().casefold() for name in names}
    return wanted | {part.strip() for name in wanted for part in name.split("/") if part.strip()}


def header_row(grid: Grid, hints: set[str]) -> int:
    """The first row that is about as full as the table, preferring one that holds a hint.

    Of a header in two rows, it is the lower.
    """
    if grid.header is not None:
        return grid.header
    filled = np.count_nonzero(grid.codes, axis=1)
    top = np.flatnonzero(filled)[:_HEADER_WITHIN]
    for row in top[1:] if any("/" in hint for hint in hints) else ():
        full_names = {name.casefold() for name in grouped_names(grid, row)}
        if hints & full_names - {cell.casefold() for cell in (*grid.row(row), *grid.row(row - 1))}:
            return int(row)
    usual = np.sort(filled[top])[len(top) // 2]
    named = [i for i in top if hints.intersection(cell.casefold() for cell in grid.row(i))]
    full = [i for i in top if filled[i] >= max(usual - 1, min(usual, 2))]
    plain = [i for i in full if not grid.row(i)[0].startswith("# ")]
    # A title may mention a column too, but the header is the fuller row.
    header = int(max(named, key=filled.__getitem__) if named else (plain or full)[0])
    return header + _is_upper_row(grid, header)


def is_data_row(grid: Grid, row: int) -> bool:
    """Whether it is like the rows below it, and so no header.

    Each cell must be of its column's kind, and some cell must be a measurement, or hold only
    words that recur below.
    """
    cells, below = grid.row(row), grid.codes[row + 1 : row + 1 + _ROWS_COMPARED]
    below = below[(below != grid.codes[row]).any(axis=1)]  # a header may come again
    is_counting = cells in ([str(n + start) for n in range(len(cells))] for start in (0, 1))
    if grid.header is not None or is_counting:
        return False
    is_evident = False
    for cell, codes in zip(cells, below.T, strict=True):
        labels = {grid.texts[code] for code in np.unique(codes)} - {""}
        if not (cell and labels):
            continue
        has_numbers = 2 * sum(bool(_NUMBER.fullmatch(label)) for label in labels) > len(labels)
        is_number, has_flags = bool(_NUMBER.fullmatch(cell)), labels == {"0", "1"}
        if cell not in labels and (has_flags or is_number != has_numbers):
            return False
        words = set(re.findall(r"\w+", " ".join(labels)))
        is_composed = not is_number and set() < set(re.findall(r"\w+", cell)) <= words
        is_evident |= cell in labels or is_composed or (is_number and not cell.isdecimal())
    return is_evident


def _is_upper_row(grid: Grid, row: int) -> bool:
    """Whether it leaves columns without names of their own, which the next row gives them."""
    if row + 2 >= len(grid.codes):
        return False
    upper, lower, first = (plain_names(grid, each) for each in range(row, row + 3))
    is_unnamed = any(cell and not name for name, cell in zip(upper[1:], lower[1:], strict=True))
    has_numbers = [any(map(_NUMBER.fullmatch, cells)) for cells in (lower, first)]
    return (is_unnamed or bool(repeated(upper))) and has_numbers == [False, True]


def plain_names(grid: Grid, row: int) -> list[str]:
    return ["" if _PLACEHOLDER_NAME.fullmatch(name) else name for name in grid.row(row)]


def grouped_names(grid: Grid, row: int) -> list[str]:
    """`upper/lower` for each column. A merged cell above is written only in its first column."""
    lower = plain_names(grid, row)
    above = plain_names(grid, row - 1) if row else [""] * len(lower)
    upper = itertools.accumulate(above, _filled_in)
    return [
        f"{group}/{name}" if group and name else name or own
        for group, own, name in zip(upper, above, lower, strict=True)
    ]


def _filled_in(before: str, cell: str) -> str:
    return cell or before


def repeated(names: Iterable[str]) -> dict[str, int]:
    return {name: count for name, count in Counter(filter(None, names)).items() if count > 1}
