"""Numbers as people write them, with a point or a comma for the decimals."""

import itertools
import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, quoted, require_choice
from pcsg_jax.io.tables.table import Column
from pcsg_jax.io.tables.workbooks import UNCALCULATED

_ERRORS = "#n/a #ref! #div/0! #value! #name? #num! #null! #spill! #calc! #error! #wert! #bezug! #nv"
ERROR_CELLS = frozenset([*_ERRORS.split(), UNCALCULATED.casefold()])
MISSING = ERROR_CELLS | {"", "na", "n/a", "nan", "null", "none", "-", "--", "–", "—", "?", "."}

_SIGNS = str.maketrans(
    {"−": "-", "–": "-"} | dict.fromkeys("$€£¥") | dict.fromkeys("\xa0\u202f\u2009'’", " ")
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[ {group}]\d{{3}})+(?![eE])"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


def readings(label: str) -> dict[str, float]:
    """The label's value under each decimal mark that can read it.

    >>> readings("1,234"), readings("0,5")
    ({'.': 1234.0, ',': 1.234}, {',': 0.5})
    """
    if plain := _PLAIN.fullmatch(label):  # as most are, and a wide log has millions
        value = float(label)
        if not plain[1]:
            return {".": value, ",": value}
        if not _PATTERNS[","].fullmatch(label):
            return {".": value}
    text = label if plain else label.translate(_SIGNS).translate(_FULL_WIDTH).strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    return {
        mark: float(
            text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")
        )
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_numeric(column: Column) -> bool:
    """Whether most filled cells are numbers; a stray one then deserves an error, not silence."""
    return is_mostly(column, readings)


def is_mostly(column: Column, test: Callable[[str], object]) -> bool:
    """Whether over half of the cells that hold anything pass the test."""
    cells = list(zip(column.labels, column.counts.tolist(), strict=True))
    half = sum(count for label, count in cells if label.casefold() not in MISSING) / 2
    passing = itertools.accumulate(count for label, count in cells if test(label))
    return any(count > half for count in passing)


def parse_numbers(
    column: Column, decimal: str | None, delimiter: str | None
) -> NDArray[np.float64]:
    """The column's values, with NaN where one is missing."""
    found = {label: readings(label) for label in column.labels if label.casefold() not in MISSING}
    for label, values in found.items():
        if not values or not all(map(math.isfinite, values.values())):
            raise InputError(f"{column.where(label)}: {quoted(label)} is not a finite number.")
    mark = decimal or _evident_mark(column, found, delimiter)
    require_choice("decimal mark", mark, _PATTERNS)
    for label, values in found.items():
        if mark not in values:
            raise InputError(
                f"{column.where(label)}: {quoted(label)} is not a number with the decimal mark "
                f"{mark!r}, which the column otherwise uses. Mend the cell, or set --decimal."
            )
    return np.array([found.get(label, {}).get(mark, np.nan) for label in column.labels])[
        column.codes
    ]


def _evident_mark(column: Column, found: dict[str, dict[str, float]], delimiter: str | None) -> str:
    telling = [next(iter(values)) for values in found.values() if len(values) == 1]
    if telling:
        return max(".,", key=telling.count)
    for label, values in found.items():
        # Only where semicolons part the fields is a point likely to group thousands.
        if values["."] != values[","] and ("," in label or delimiter == ";"):
            raise InputError(
                f"{column.where(label)}: {quoted(label)} could be {values['.']:g} or "
                f"{values[',']:g}. Settle it with --decimal . or --decimal ,"
            )
    return "."
