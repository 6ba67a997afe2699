"""Warnings for shares that rest on fits which were scored, but did not end as they should."""

from collections.abc import Mapping
from typing import Any

CURES = {
    "iteration_limit": "raise max_iter",
    "capacity_reached": "raise k_max",
    "chains_disagree": "raise draws or sweeps",
    "precision_limit": 'set dtype = "float64", or if it is set, narrow the range of the values',
    "path_edge": "extend the tuning path, as by a larger k_max",
}


def inexact_count(counts: Mapping[str, Any]) -> Any:
    """From the count of each status, in one row or in the columns of a summary."""
    return sum(counts[status] for status in CURES if status in counts)


def caveat(method: str, counts: Mapping[str, Any], place: str) -> str:
    """A sentence that names each cause, with its cure."""
    causes = (
        f"{counts[status]:,} fits ended with {status}: {cure}."
        for status, cure in CURES.items()
        if counts.get(status)
    )
    warning = f"The shares of {method} {place} could be off by more than their intervals."
    return " ".join([warning, *causes])
