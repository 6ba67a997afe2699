"""Which blocks of format 1 may hold results that have since been corrected.

Only the manifest is consulted, so that no code or file of the spec is needed. In doubt, a block is
suspect. This is the history of a format, and so the one place that names built-in estimators.
"""

import math
from collections.abc import Callable
from typing import Any

from pcsg_jax.study.store.manifest import Manifest

Entry = dict[str, Any]  # a manifest's entry for a cell or a method

_RESOLVED_BY_POSTERIORS = 2e-2  # the least noise, as a share of the signal, in float32
_RESOLVED_BY_OTHERS = 1e-3


def fault_in(
    manifest: Manifest, cell: Entry, method: Entry, has_singular_fits: Callable[[], bool]
) -> str | None:
    """Why this method's blocks of format 1 in this cell may be wrong, or None if they are right."""

    def value(key: str, entry: Entry = cell) -> Any:
        return manifest.value_of(key, entry)

    def option(key: str) -> Any:
        return value(f"options.{method['name']}.{key}", method)

    kinds = [manifest.parameters.get(f"{place}.kind") for place in ("design", "truth", "noise")]
    if method["kind"] is None or "<function " in str([kinds, manifest.parameters.get("metrics")]):
        return "changes to your own functions could go unnoticed"
    if method["kind"] in ("fista", "ista"):
        return "the Lasso could stop far from its solution"
    if option("tune") == "validation":
        return "tuning could stop short of its optimum"
    if manifest.dtype != "float32" or method["kind"] == "epc":
        return None

    size = _library_size(value)
    if method["kind"] in ("ols", "ridge"):
        can_be_regular = method["kind"] == "ridge" or value("design.episodes") >= (size or 0)
        is_suspect = can_be_regular and has_singular_fits()
        least = _RESOLVED_BY_OTHERS
    elif method["kind"] == "bgcp":
        is_suspect, least = False, _RESOLVED_BY_OTHERS
    else:
        is_suspect, least = False, _RESOLVED_BY_POSTERIORS
    if is_suspect or _finest_share(value, size) < least:
        return "rounding in float32 could decide a fit"
    return None


def _library_size(value: Callable[[str], Any]) -> int | None:
    agents, max_size = value("library.agents"), value("library.max_size")
    if value("library.size") or not (agents and max_size) or value("library.file"):
        return value("library.size")
    count = len(agents) if isinstance(agents, list) else agents
    return sum(math.comb(count, size) for size in range(1, min(max_size, count) + 1))


def _truth(value: Callable[[str], Any], size: int | None) -> tuple[float, float, float]:
    """About the largest K, and the least and the largest size of a true value."""
    if value("truth.kind") == "fixed":
        sizes = [abs(each) for each in value("truth.values") if each] or [1]
        return len(sizes), min(sizes), max(sizes)
    if value("truth.kind") == "uniform":
        return value("truth.k"), value("truth.low"), value("truth.high")
    p = value("truth.p")
    mean = value("truth.k") or (sum(p) if isinstance(p, list) else (p or 0) * (size or math.inf))
    return mean + 3 * mean**0.5, 0, 2 * value("truth.tau")


def _finest_share(value: Callable[[str], Any], size: int | None) -> float:
    """The noise, or without any the least true value, as a share of the whole signal."""
    if value("design.kind") == "matrix":  # whose scale is not in the manifest
        return 0
    if snr := value("noise.snr"):
        return float(snr) ** -0.5
    k, least, largest = _truth(value, size)
    noise = max(value("noise.sigma") or 0, value("noise.value_sigma") or 0)
    return float((noise or least) / (math.sqrt(k) * largest)) if k else 1
