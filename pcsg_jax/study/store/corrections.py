"""Which stored results may hold faults that a later release has corrected.

Only the manifest is consulted, so that no code or file of the spec is needed. In doubt, a block is
suspect. This is the history of a format, and so the one place that names built-in estimators.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pcsg_jax.study.store.manifest import Manifest

Entry = dict[str, Any]  # a manifest's entry for a cell or a method

_RESOLVED_BY_POSTERIORS = 2e-2  # the least noise, as a share of the signal, in float32
_RESOLVED_BY_OTHERS = 1e-3
_FIRST_SLOTS = 16  # of a Bayesian fit
_SURE_CAPACITY = _FIRST_SLOTS // 2
_NEARLY_ZERO = 1e-3  # of λ or σ, as a share of the signal
_OWN_CODE = "your own functions could be misread, and edits to them go unnoticed"
_AT_ZERO = "the Lasso could accept a fit above the least ℓ1 norm at λ = 0"


class StoredResults(NamedTuple):
    """One method in one cell. `has_status` tells whether any of its replicates has that status."""

    manifest: Manifest
    cell: Entry
    method: Entry
    has_status: Callable[[str], bool]

    def value(self, key: str) -> Any:
        name = key.partition(".")[2]
        is_size = key in ("design.episodes", "truth.k") and name in self.cell.get("derived", ())
        return self.cell["derived"][name] if is_size else self.manifest.value_of(key, self.cell)

    def option(self, key: str) -> Any:
        return self.manifest.value_of(f"options.{self.method['name']}.{key}", self.method)


def fault_in(stored: StoredResults, release: str | None, code: str | None) -> str | None:
    """Why a block may be wrong, from its header's release and code. Format 1 has neither."""
    if release is None:
        return _fault_of_format_1(stored) or _fault_up_to_0_3(stored)
    if release != "0.3.0":
        return None
    return _OWN_CODE if code else _fault_up_to_0_3(stored)


def fault_in_rare(spec: Entry, row: Entry, settings: Entry | None) -> str | None:
    """Why a row of `rare` from before 0.4.0 may be wrong. Format 1 has no `settings`."""
    if settings is None:
        return "the Lasso could stop far from its solution, and float32 could decide a fit"
    if settings.get("code"):
        return _OWN_CODE
    if row["status"] == "stuck":
        return "chains that did not move gave no estimate, even of a common failure"
    options = spec.get("options", {}).get(row["method"], {})
    given = spec.get("noise", {}) | options | row  # the row has the values on the axes
    is_lasso = options.get("method", row["method"]) in ("fista", "ista", "lasso")
    scales = given.get("lam"), given.get("c0"), given.get("sigma", given.get("noise.sigma"))
    return _AT_ZERO if is_lasso and 0 in scales else None


def _fault_of_format_1(stored: StoredResults) -> str | None:
    manifest, kind, value = stored.manifest, stored.method["kind"], stored.value
    kinds = [manifest.parameters.get(f"{place}.kind") for place in ("design", "truth", "noise")]
    if kind is None or "<function " in str([kinds, manifest.parameters.get("metrics")]):
        return _OWN_CODE
    if kind in ("fista", "ista"):
        return "the Lasso could stop far from its solution"
    if stored.option("tune") == "validation":
        return "tuning could stop short of its optimum"
    if manifest.dtype != "float32" or kind == "epc":
        return None

    size = _library_size(value)
    if kind in ("ols", "ridge"):
        can_be_regular = kind == "ridge" or value("design.episodes") >= (size or 0)
        is_suspect = can_be_regular and stored.has_status("not_applicable")
        least = _RESOLVED_BY_OTHERS
    elif kind == "bgcp":
        is_suspect, least = False, _RESOLVED_BY_OTHERS
    else:
        is_suspect, least = False, _RESOLVED_BY_POSTERIORS
    if is_suspect or _finest_share(value, size) < least:
        return "rounding in float32 could decide a fit"
    return None


def _fault_up_to_0_3(stored: StoredResults) -> str | None:
    kind, value, option = stored.method["kind"], stored.value, stored.option
    if value("design.virtual") and option("intercept"):
        return "a virtual design with an intercept had one dimension too many"
    if kind in ("bayes", "posterior"):
        k = _truth(value, stored.cell.get("coalitions") or _library_size(value))[0]
        if k > (option("k_max") or _SURE_CAPACITY):
            return "a capacity that was too small could decide a Bayesian fit"
        is_dense = value("design.kind") in ("gaussian", "rademacher", "matrix")
        is_centred = option("intercept") or value("design.kind") == "matrix"
        if option("tau") and option("sigma") is None and is_dense and is_centred:
            return "bayes could misjudge σ, if given tau and an intercept"
    if kind == "posterior" and value("design.episodes") <= 2 * (option("k_max") or _FIRST_SLOTS):
        return "the posterior mean could be up to 1% too small"
    if kind == "amp":
        return "amp could stop short of its fixed point"
    if kind in ("lars", "basis_pursuit") and value("design.kind") != "gaussian":
        return "the homotopy could return dependent columns"
    if kind in ("fista", "ista", "lars", "basis_pursuit"):
        is_tuned = option("tune") == "validation"
        if is_tuned and any(option(key) for key in ("threshold", "keep", "refit")):
            return "tuning could give up on a path that was flat"
        if kind in ("fista", "ista") and _is_near_zero(stored):
            return _AT_ZERO
        if stored.has_status("non_finite"):
            return "a fit of finite data could end as non_finite"
    return None


def _is_near_zero(stored: StoredResults) -> bool:
    """Whether the Lasso's λ is, or its tuning may choose it so."""
    largest = _truth(stored.value, stored.cell.get("coalitions"))[2]
    if stored.option("lam") is not None:
        return bool(stored.option("lam") <= _NEARLY_ZERO * largest)
    snr, sigma = stored.value("noise.snr"), stored.value("noise.sigma")
    noise = largest * snr**-0.5 if snr else sigma
    return bool(noise * stored.option("c0") <= _NEARLY_ZERO * largest)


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
    if value("truth.kind") == "normal":
        return value("truth.k"), 0, 2 * value("truth.tau")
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
