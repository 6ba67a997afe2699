"""Tables for people and for CSV files."""

import math
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcsg_jax.report.caveats import caveat, inexact_count, metric_caveats

TITLES = {
    "p_support": "exact support",
    "p_optimal": "optimal structure",
    "gap": "welfare gap",
    "p_recovered": "recovered",
}
DOUBT_MARK = "!"

_FAILURES = (
    "iteration_limit",
    "capacity_reached",
    "not_applicable",
    "non_finite",
    "invalid_option",
    "raised",
    "chains_disagree",
    "precision_limit",
    "path_edge",
    "diverged",
)

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_HARMLESS = ("+1", "-1", "+", "-")
Z = 1.96
_FEWEST_FOR_A_PHASE = 4
_MOST_ACROSS = 12
_MOST_DECIMALS = 10


class Curve(NamedTuple):
    """A curve from theory. `points` has its coordinates on each axis that it can be drawn over."""

    name: str
    points: Mapping[str, Any]


class Overview(NamedTuple):
    """A study's summary, the columns that name its cells, and each method's built-in kind.

    `colours` has those that the methods declare, and `notes` any warnings about the folder.
    """

    summary: pd.DataFrame
    axes: list[str]
    kinds: dict[str, str | None]
    metrics: list[str]
    colours: Mapping[str, str | None] = MappingProxyType({})
    notes: Sequence[str] = ()
    curves: Sequence[Curve] = ()
    derived: Sequence[str] = ()  # the columns with the sizes that ratios came to
    options: Mapping[str, Sequence[str]] = MappingProxyType({})  # those that each method has

    @property
    def in_doubt(self) -> pd.Series:
        """Marks the rows whose inexact fits could move a share by more than its interval."""
        shares = [measure for measure in self.measures if f"{measure}_low" in self.summary]
        widths = [self.summary[f"{each}_high"] - self.summary[f"{each}_low"] for each in shares]
        return inexact_count(self.summary) > self.summary["scored"] * np.fmin.reduce(widths) / 2

    @property
    def warnings(self) -> list[str]:
        return self.warnings_about(self.summary["method"], self.metrics)

    def warnings_about(self, names: pd.Series, measures: Collection[str]) -> list[str]:
        """Of some measures, in the rows that have a name here. Each method goes by that name."""
        shown, in_doubt = self.summary.loc[names.index], self.in_doubt[names.index]
        caveats = (
            caveat(
                name,
                self.options.get(part["method"].iloc[0], ()),
                part[self.failures].sum(),
                f"in {len(part):,} cell(s), marked {DOUBT_MARK},",
            )
            for name, part in shown[in_doubt].groupby(names[in_doubt], sort=False)
        )
        metrics = [metric for metric in self.metrics if metric in measures]
        return [*self.notes, *caveats, *metric_caveats(shown.assign(method=names), metrics)]

    @property
    def failures(self) -> list[str]:
        return [name for name in _FAILURES if name in self.summary]

    @property
    def measures(self) -> list[str]:
        """What is worth a column of a table."""
        has_welfare = "p_optimal" in self.summary and self.summary["p_optimal"].notna().any()
        return ["p_support", *(["p_optimal", "gap"] if has_welfare else []), *self.metrics]

    @property
    def plotted_measures(self) -> list[str]:
        """In a study with a tolerance, success by error takes the place of the exact support."""
        if "p_recovered" not in self.metrics:
            return self.measures
        return ["p_recovered", *(m for m in self.measures if m not in ("p_support", "p_recovered"))]

    @property
    def varying_axes(self) -> list[str]:
        """The axes with several values; the best one to draw along comes first."""
        varying = [axis for axis in self.axes if self.summary[axis].nunique(dropna=False) > 1]
        return sorted(
            varying,
            key=lambda a: (
                not is_long(self.summary[a]),
                a not in ("episodes", "undersampling"),
                not self.is_numeric(a),
            ),
        )

    @property
    def phase_axes(self) -> list[str]:
        """The two axes of a phase diagram, or none."""
        long = [axis for axis in self.varying_axes if is_long(self.summary[axis])]
        return long[:2] if len(long) >= 2 else []

    def is_numeric(self, axis: str) -> bool:
        return self.summary[axis].dtype.kind in "iuf" and bool(self.summary[axis].notna().all())

    def facets(self, axes: list[str]) -> list[tuple[str, pd.DataFrame]]:
        """The rows for each setting of these axes, under that setting as text."""
        if not axes:
            return [("", self.summary)]

        def text(values: Any) -> str:
            pairs = zip(axes, map(value_text, values), strict=True)
            return ", ".join(f"{axis} = {value}" for axis, value in pairs if value)

        return [(text(v), rows) for v, rows in self.summary.groupby(axes, sort=False, dropna=False)]


def is_long(axis: pd.Series) -> bool:
    """Whether it has numbers throughout, and enough of them for a phase diagram."""
    is_numeric = axis.dtype.kind in "iuf" and axis.notna().all() and np.isfinite(axis).all()
    return bool(is_numeric and axis.nunique() >= _FEWEST_FOR_A_PHASE)


def to_csv(frame: pd.DataFrame, delimiter: str = ",") -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS)
        return f"'{cell}" if is_formula and cell not in _HARMLESS else cell

    safe = frame.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(as_text))
    return (
        safe.rename(columns=as_text)
        .to_csv(sep=delimiter, index=False, float_format="%.10g", lineterminator="\n")
        .encode()
    )


def value_text(value: Any) -> str:
    """An axis value; blank where the axis does not apply."""
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def interval_text(row: Any, column: str, sign: str = "") -> str:
    return share_text(row[column], row[f"{column}_low"], row[f"{column}_high"], sign)


def share_text(value: float, low: float, high: float, sign: str = "") -> str:
    """With three decimals, or as many more as it takes to show the interval and a few failures."""
    if math.isnan(value):
        return "–"
    digits = max(_decimals_for(value, 3), _decimals_for((high - low) / 2, 3))
    return f"{value:{sign}.{digits}f} [{low:{sign}.{digits}f}, {high:{sign}.{digits}f}]"


def _decimals_for(share: float, least: int) -> int:
    """So that it does not round to 0 or to ±1, unless it is that."""
    distance = min(abs(share), abs(1 - abs(share)))
    if not distance >= 10**-_MOST_DECIMALS:
        return least
    return least if distance > 10**-least / 2 else 1 + math.ceil(-math.log10(distance))


def bounds_of(frame: Any, measure: str) -> tuple[Any, Any, Any]:
    """A summary's estimate of a share or a mean, with its 95% interval."""
    if f"{measure}_low" in frame:
        return frame[measure], frame[f"{measure}_low"], frame[f"{measure}_high"]
    mean, reach = frame[f"{measure}_mean"], Z * frame[f"{measure}_se"]
    return mean, mean - reach, mean + reach


def readable_summary(overview: Overview) -> pd.DataFrame:
    """The main results as text, each with its 95% interval."""

    def text(row: Any, measure: str) -> str:
        if f"{measure}_low" in row:
            return interval_text(row, measure)
        mean, _, high = bounds_of(row, measure)
        digits = 3 if measure == "gap" else 4
        if not math.isfinite(mean):
            return number_text(mean)
        return f"{mean:.{digits}g} ± {high - mean:.2g}"

    measures = overview.measures
    labels = [*overview.axes, *overview.derived]
    table = pd.DataFrame(
        {axis: value_text(row[axis]) for axis in labels}
        | {"method": row["method"], "replicates": f"{row['replicates']:,}"}
        | {TITLES.get(measure, measure): text(row, measure) for measure in measures}
        | {"failures": _failure_text(row, overview.failures)}
        for row in overview.summary.to_dict("records")
    )
    table.loc[overview.in_doubt.to_numpy(), "failures"] = f"{DOUBT_MARK} " + table["failures"]
    return table if table["failures"].any() else table.drop(columns="failures")


def _failure_text(counts: Any, names: list[str]) -> str:
    return ", ".join(f"{counts[name]:,} {name.replace('_', ' ')}" for name in names if counts[name])


def readable_tables(overview: Overview) -> dict[str, pd.DataFrame]:
    """By title: the summary, or for a phase diagram a compact grid per method and measure."""
    if not overview.phase_axes:
        return {"": readable_summary(overview)}
    across, down = overview.phase_axes
    if overview.summary[across].nunique() > max(_MOST_ACROSS, overview.summary[down].nunique()):
        across, down = down, across
    tables, in_doubt = {}, overview.in_doubt
    for setting, facet in overview.facets(
        [a for a in overview.varying_axes if a not in (across, down)]
    ):
        for name, rows in facet.groupby("method", sort=False):
            failures = _failure_text(rows[overview.failures].sum(), overview.failures)
            for measure in (measure for measure in overview.plotted_measures if measure != "gap"):
                values, low, high = bounds_of(rows, measure)
                reach = np.fmax(high - values, values - low).max()
                title = (
                    ", ".join(filter(None, [name, setting])) + f": {TITLES.get(measure, measure)}"
                )
                title += "" if math.isnan(reach) else f", each within ±{reach:.2g}"
                as_text = grid_share_text if f"{measure}_low" in rows else number_text
                marks = np.where(in_doubt[rows.index], DOUBT_MARK, "")
                texts = rows.assign(value=values.map(as_text) + marks)
                grid = texts.pivot(index=down, columns=across, values="value").fillna("–")
                grid = grid.rename(columns=value_text, index=value_text)[::-1]
                grid = grid.rename_axis(index=f"{down} \\ {across}", columns=None).reset_index()
                tables[f"{title} ({failures})" if failures else title] = grid
    return tables


def number_text(value: float) -> str:
    """Short enough for a cell of a grid."""
    return "–" if math.isnan(value) else f"{value:.2f}" if abs(value) < 100 else f"{value:.2g}"


def grid_share_text(share: float) -> str:
    """As short, but only a share that is 0 or 1 reads as that."""
    text = number_text(share)
    return {"0.00": "<.01", "1.00": ">.99"}.get(text, text) if 0 < share < 1 else text
