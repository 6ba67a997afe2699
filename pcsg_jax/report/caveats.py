"""Warnings for figures that rest on fits which did not end as they should, or were left out."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

# For each status of a fit that is still scored: the cure by each option that a method may have,
# and last what to say of a method that has none of them.
_CURES = {
    "iteration_limit": ({"max_iter": "raise max_iter"}, "they stopped before they converged"),
    "capacity_reached": ({"k_max": "raise k_max"}, "their supports outgrew what it can hold"),
    "chains_disagree": ({"sweeps": "raise draws or sweeps"}, "sample for longer"),
    "precision_limit": ({}, 'set dtype = "float64", or if it is set, narrow the range of values'),
    "path_edge": (
        {"k_max": "raise k_max, which extends the tuning path"},
        "the last value of the tuning path did best, and one beyond it may do better",
    ),
    "diverged": (
        {"backtracking": "set backtracking = true"},
        "they are scored as they stood, and the method may not suit this design",
    ),
}


def inexact_count(counts: Mapping[str, Any]) -> Any:
    """From the count of each status, in one row or in the columns of a summary."""
    return sum(counts[status] for status in _CURES if status in counts)


def caveat(method: str, options: Collection[str], counts: Mapping[str, Any], place: str) -> str:
    """A sentence that names each cause, with a cure that this method's options allow."""

    def cure(by_option: Mapping[str, str], otherwise: str) -> str:
        return next((text for key, text in by_option.items() if key in options), otherwise)

    causes = (
        f"{counts[status]:,} fits ended with {status}: {cure(*cures)}."
        for status, cures in _CURES.items()
        if counts.get(status)
    )
    warning = f"The shares of {method} {place} could be off by more than their intervals."
    return " ".join([warning, *causes])


def metric_caveats(summary: pd.DataFrame, metrics: Collection[str]) -> Iterator[str]:
    """A sentence for each metric and method with values that are not finite."""
    for name in metrics:
        counts = summary.filter([f"{name}_undefined", f"{name}_mean", "scored"])
        for method, rows in counts.groupby(summary["method"], sort=False):
            undefined = rows.get(f"{name}_undefined", 0 * rows["scored"])
            if undefined.any():
                yield (
                    f"{name} is undefined in {undefined.sum():,} of the {rows['scored'].sum():,} "
                    f"scored fits of {method}, and its mean leaves them out. The column "
                    f"{name}_undefined counts them."
                )
            means = rows.get(f"{name}_mean", 0 * rows["scored"])
            if cells := (~np.isfinite(means) & (rows["scored"] > undefined)).sum():
                yield (
                    f"{name} is infinite in some fits of {method}, so its mean is not finite in "
                    f"{cells:,} cell(s)."
                )


def unscored_caveats(summary: pd.DataFrame) -> Iterator[str]:
    """A sentence for each method that has cells in which most fits were not scored."""
    is_thin = 2 * summary["scored"] < summary["replicates"]
    for method, rows in summary[is_thin].groupby("method", sort=False):
        yield (
            f"Most fits of {method} were not scored in {len(rows):,} cell(s): only "
            f"{rows['scored'].sum():,} of {rows['replicates'].sum():,}. Its threshold is for the "
            "scored fits alone."
        )


def left_out_caveats(summary: pd.DataFrame, names: pd.Series) -> Iterator[str]:
    """A sentence for each method whose figures, in the rows named, leave out some replicates."""
    if "scored" not in summary or "replicates" not in summary:
        return
    shown = summary.loc[names.index]
    is_partial = (shown["scored"] > 0) & (shown["scored"] < shown["replicates"])
    for method, rows in shown[is_partial].groupby(names[is_partial], sort=False):
        total = rows["replicates"].sum()
        yield (
            f"In {len(rows):,} cell(s), {total - rows['scored'].sum():,} of the {total:,} fits of "
            f"{method} gave no estimate, and are left out."
        )
