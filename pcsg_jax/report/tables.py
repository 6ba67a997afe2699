"""Tables for people and for CSV files."""

import math
from typing import Any, NamedTuple

import pandas as pd

FAILURES = ("iteration_limit", "capacity_reached", "not_applicable", "non_finite", "invalid_option")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_Z = 1.96


class Overview(NamedTuple):
    """A study's summary, the columns that name its cells, and each method's built-in kind."""

    summary: pd.DataFrame
    axes: list[str]
    kinds: dict[str, str | None]


def to_csv(frame: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    texts = {
        name: frame[name].map(as_text) for name in frame.select_dtypes(exclude=["number", "bool"])
    }
    safe = frame.assign(**texts).rename(columns=as_text)
    return safe.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()


def value_text(value: Any) -> str:
    """An axis value; blank where the axis does not apply."""
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def interval_text(row: Any, column: str, sign: str = "") -> str:
    if math.isnan(row[column]):
        return "–"
    value, low, high = (f"{row[column + end]:{sign}.3f}" for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]"


def readable_summary(overview: Overview) -> pd.DataFrame:
    """The main results as text, each with its 95% interval."""
    rows = []
    for row in overview.summary.to_dict("records"):
        gap = (
            "–"
            if math.isnan(row["gap_mean"])
            else f"{row['gap_mean']:.3g} ± {_Z * row['gap_se']:.2g}"
        )
        failures = [f"{row[name]:,} {name.replace('_', ' ')}" for name in FAILURES if row[name]]
        rows.append(
            {axis: value_text(row[axis]) for axis in overview.axes}
            | {
                "method": row["method"],
                "replicates": f"{row['replicates']:,}",
                "exact support": interval_text(row, "p_support"),
                "optimal structure": interval_text(row, "p_optimal"),
                "welfare gap": gap,
                "failures": ", ".join(failures),
            }
        )
    table = pd.DataFrame(rows)
    return table if table["failures"].any() else table.drop(columns="failures")
