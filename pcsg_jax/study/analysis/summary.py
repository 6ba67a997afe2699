"""Summaries of a folder. Replicates stream past in fixed chunks, so memory stays flat and the
result does not depend on how they were split into blocks."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.study.analysis.intervals import Z, paired, wilson
from pcsg_jax.study.spec.metrics import RECOVERED
from pcsg_jax.study.store.blocks import (
    STATUS_NAMES,
    TUNED_VALUE,
    UNSCORED,
    WELFARE_COLUMNS,
    Records,
)
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest

_MEANS = ("gap", "error_l1", "error_l2", "false_positives", "false_negatives")
_UNCOMMON_STATUSES = ("raised", "chains_disagree", "diverged")
_CHUNK = 1 << 16
_ALL_PAIRS_UP_TO = 12


@dataclass
class Moments:
    """Count, sum and squared deviations of the values seen (Chan's update). NaN is no value."""

    count: int = 0
    total: float = 0.0
    deviations: float = 0.0

    def add(self, values: NDArray[Any]) -> None:
        values = values[~np.isnan(values)].astype(float, copy=False)
        if not len(values):
            return
        with np.errstate(invalid="ignore", over="ignore"):  # an infinite mean has no error
            total = float(values.sum())
            mean = total / len(values)
            if self.count:
                shift = float(np.square(mean - self.mean))
                self.deviations += shift / (1 / self.count + 1 / len(values))
            self.deviations += float(np.square(values - mean).sum())
        self.count, self.total = self.count + len(values), self.total + total

    @property
    def mean(self) -> float:
        return self.total / self.count if self.count else math.nan

    @property
    def standard_error(self) -> float:
        return (
            math.sqrt(self.deviations / self.count / (self.count - 1))
            if self.count > 1
            else math.nan
        )


def _blank_moments(manifest: Manifest, *means: str) -> dict[str, Moments]:
    keys = ("support", "optimal", *means, *manifest.metrics)
    return {key: Moments() for key in keys if manifest.has_welfare or key not in WELFARE_COLUMNS}


def _has_mean(key: str, manifest: Manifest) -> bool:
    """A yes-or-no metric has the columns of a mean as well as those of a share."""
    return key not in manifest.shares or (key in manifest.metrics and key != RECOVERED)


class Tally:
    """One method in one cell."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest, self.statuses = manifest, np.zeros(len(STATUS_NAMES), np.int64)
        self.moments = defaultdict(Moments, _blank_moments(manifest, *_MEANS))

    def add(self, records: Records) -> None:
        for key, column in records.items():
            if key == "status":
                self.statuses += np.bincount(column, minlength=len(STATUS_NAMES))
            elif key != "replicate":
                self.moments[key].add(column)

    def row(self) -> dict[str, Any]:
        row: dict[str, Any] = {
            "replicates": int(self.statuses.sum()),
            "scored": int(self.statuses.sum() - self.statuses[UNSCORED].sum()),
        }
        for key, moments in self.moments.items():
            if key in self._manifest.shares:
                low, high = wilson(moments.total, moments.count)
                row |= {f"p_{key}": moments.mean, f"p_{key}_low": low, f"p_{key}_high": high}
            if _has_mean(key, self._manifest):
                row |= {f"{key}_mean": moments.mean, f"{key}_se": moments.standard_error}
            if key in (*self._manifest.metrics, TUNED_VALUE):
                row[f"{key}_undefined"] = row["scored"] - moments.count
        return row | dict(zip(STATUS_NAMES[1:], self.statuses[1:].tolist(), strict=True))


class PairTally:
    """Two methods or two cells, on the replicates that both scored."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest, self.differences = manifest, _blank_moments(manifest, "gap")
        self.wins = dict.fromkeys(manifest.shares, 0)

    def add(self, first: Records, second: Records) -> None:
        if not (first and second):
            return
        _, ours, theirs = np.intersect1d(first["replicate"], second["replicate"], True, True)
        for key, moments in self.differences.items():
            with np.errstate(invalid="ignore"):  # two infinite values have no difference
                difference = first[key][ours] - second[key][theirs]
            moments.add(difference)
            if key in self.wins:
                self.wins[key] += int(np.count_nonzero(difference > 0))

    def row(self) -> dict[str, Any]:
        row: dict[str, Any] = {"pairs": self.differences["support"].count}
        for key, moments in self.differences.items():
            intervals, reach = {}, Z * moments.standard_error
            if key in self.wins:
                wins = self.wins[key]
                intervals[f"p_{key}_diff"] = paired(wins, wins - moments.total, moments.count)
            if _has_mean(key, self._manifest):
                intervals[f"{key}_diff"] = moments.mean - reach, moments.mean + reach
            for name, (low, high) in intervals.items():
                row |= {name: moments.mean, f"{name}_low": low, f"{name}_high": high}
        return row


def chunks(
    store: Store, cell: str, methods: list[str], start: int, stop: int
) -> Iterator[list[Records]]:
    for first in range(start, stop, _CHUNK):
        yield [store.read(cell, method, first, min(first + _CHUNK, stop)) for method in methods]


def method_label(method: dict[str, Any]) -> str:
    """The name, with the options that vary."""
    options = ", ".join(f"{key}={value}" for key, value in method["axes"].items())
    return f"{method['name']} ({options})" if options else str(method["name"])


def summarise(store: Store, manifest: Manifest) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row per cell and method, and a row per cell and pair of methods."""
    methods = manifest.methods
    pairs = list(itertools.combinations(range(len(methods)), 2))
    if len(methods) > _ALL_PAIRS_UP_TO:
        pairs = pairs[: len(methods) - 1]  # each against the first
    rows, pair_rows = [], []
    for cell in manifest.cells:
        tallies, pair_tallies = (
            [Tally(manifest) for _ in methods],
            {pair: PairTally(manifest) for pair in pairs},
        )
        for chunk in chunks(store, cell["id"], [m["id"] for m in methods], 0, cell["replicates"]):
            for tally, records in zip(tallies, chunk, strict=True):
                tally.add(records)
            for (first, second), pair_tally in pair_tallies.items():
                pair_tally.add(chunk[first], chunk[second])
        sizes = cell.get("derived", {})
        rows += [
            manifest.labels(cell, m) | sizes | t.row()
            for m, t in zip(methods, tallies, strict=True)
        ]
        for (first, second), pair_tally in pair_tallies.items():
            names = {
                "method": method_label(methods[first]),
                "versus": method_label(methods[second]),
            }
            pair_rows.append(names | cell["axes"] | pair_tally.row())
    columns = ["method", "versus", *manifest.cells[0]["axes"], *PairTally(manifest).row()]
    declared = {status for method in methods for status in method["statuses"]}
    summary = pd.DataFrame(rows)
    undefined = (f"{name}_undefined" for name in (*manifest.metrics, TUNED_VALUE))
    counts = summary.filter([*_UNCOMMON_STATUSES, *undefined])
    absent = [key for key in counts if key not in declared and not counts[key].any()]
    summary = summary.drop(columns=absent)
    return summary, pd.DataFrame(pair_rows, columns=columns)


def compare_cells(store: Store, manifest: Manifest) -> pd.DataFrame:
    """A row per method, cell and axis: that cell minus the one before it on that axis."""
    rows, ids = [], [method["id"] for method in manifest.methods]
    for axis, cell, before in _neighbours(manifest.cells):
        tallies = [PairTally(manifest) for _ in ids]
        count = min(cell["replicates"], before["replicates"])
        ours, theirs = (chunks(store, each["id"], ids, 0, count) for each in (cell, before))
        for chunk, other in zip(ours, theirs, strict=True):
            for tally, first, second in zip(tallies, chunk, other, strict=True):
                tally.add(first, second)
        step = cell["axes"] | {"axis": axis, "versus": before["axes"][axis]}
        for method, tally in zip(manifest.methods, tallies, strict=True):
            rows.append({"method": method_label(method)} | step | tally.row())
    columns = ["method", *manifest.cells[0]["axes"], "axis", "versus", *PairTally(manifest).row()]
    return pd.DataFrame(rows, columns=columns)


def _neighbours(cells: list[dict[str, Any]]) -> Iterator[tuple[str, Any, Any]]:
    for axis in cells[0]["axes"]:
        latest: dict[str, Any] = {}
        for cell in cells:
            line = repr(cell["axes"] | {axis: None})
            if line in latest:
                yield axis, cell, latest[line]
            latest[line] = cell
