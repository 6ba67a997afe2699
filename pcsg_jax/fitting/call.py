"""An estimator bound to its arguments, in the form that a compiled program takes."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.user_code import as_static
from pcsg_jax.device.arguments import Static, joined, split_static
from pcsg_jax.device.arrays import float_type, pytree, static
from pcsg_jax.estimators.base import Arguments, Estimator, Setting, Stage, Told, Tuning
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.result import Fit, Status, has_estimate, make_fit

_UNLIMITED = 2**31 - 1
_VECTORS_IN_ANY_FIT = 8


@pytree
class Call:
    """One stage of a fit. Its traced arguments are values, and all else selects a program."""

    function: Callable[..., Any] = static()
    name: str = static()
    takes: str = static()
    max_nonzeros: int | None = static()
    factors_gram: bool = static()
    intercept_by_default: bool = static()
    tuning: Tuning | None = static()  # None unless this fit is tuned
    criterion: str = static()  # by which it is
    fixed: Static = static()
    traced: dict[str, Any]
    max_support: Int[Any, ""]
    tune_up_to: Int[Any, ""] | None  # for BIC and EBIC

    @property
    def arguments(self) -> dict[str, Any]:
        return joined(self.fixed, self.traced)

    @property
    def intercept(self) -> bool:
        """A guess at whether the fit centres its data. `pose` makes up for a wrong one."""
        given = self.arguments.get("intercept", self.intercept_by_default)
        return isinstance(given, int | np.bool_) and bool(given)

    @property
    def needs_k_as_int(self) -> bool:
        return any(isinstance(value, Told) and value.as_int for value in self.traced.values())

    def with_arguments(self, **changes: Any) -> "Call":
        fixed, traced = split_static(self.arguments | changes, Told)
        return replace(self, fixed=fixed, traced=traced)

    def told(self, **quantities: Any) -> "Call":
        """With these of a replicate's `k`, `sigma` and `key` in place of the `Told` arguments."""

        wanted = {name: each for name, each in self.traced.items() if isinstance(each, Told)}
        known = {
            n: t.value(quantities[t.quantity])
            for n, t in wanted.items()
            if t.quantity in quantities
        }
        return self.with_arguments(**known)

    def checked_against(self, k: Any, fit: Fit) -> Fit:
        """A capacity is sized for a bound on K, which a rare replicate may pass."""
        told = [each for each in self.traced.values() if isinstance(each, Told)]
        if self.max_nonzeros is None or all(each.quantity != "k" for each in told):
            return fit
        is_cut_short = (k > self.max_nonzeros) & (jnp.sum(fit.support) >= self.max_nonzeros)
        return fit._replace(status=jnp.where(is_cut_short, Status.CAPACITY_REACHED, fit.status))

    def __call__(self, X: Matrix, y: Vector, **changes: Any) -> Fit:
        fit = as_fit(self.function(X, y, **self.arguments | changes), X.shape[1])
        is_full = jnp.sum(fit.support) > self.max_support
        if self.max_nonzeros is not None:
            is_full |= jnp.sum(fit.theta != 0, dtype=jnp.int32) > self.max_nonzeros
        is_full &= has_estimate(fit.status)
        return fit._replace(status=jnp.where(is_full, Status.CAPACITY_REACHED, fit.status))


class FitPlan(NamedTuple):
    """How to fit an estimator to problems of one size: its stages, cheapest first."""

    estimator: Estimator
    stages: list[Call]
    pads_rows: bool
    float64_on: tuple[Status, ...]

    @classmethod
    def of(cls, estimator: Estimator, arguments: Arguments, setting: Setting) -> "FitPlan":
        stages = estimator.stages(arguments, setting) if estimator.stages else [Stage(arguments)]
        calls = [_call_of(estimator, stage, setting) for stage in stages]
        pads_rows = stages[0].pads_rows and estimator.takes != "matrix"
        return cls(estimator, calls, pads_rows, stages[0].float64_on)

    def scratch_bytes(self, call: Call, rows: int, coalitions: int) -> int:
        """Roughly what one fit holds while it runs this stage."""
        vectors = (
            2 * min(rows, coalitions) if call.factors_gram else min(call.max_nonzeros or 0, rows)
        )
        entries = vectors * (rows + coalitions)
        if self.estimator.scratch:
            entries = self.estimator.scratch(call.arguments, rows, coalitions)
        return (entries + _VECTORS_IN_ANY_FIT * (rows + coalitions)) * float_type().itemsize


def _call_of(estimator: Estimator, stage: Stage, setting: Setting) -> Call:
    # Where K varies, a bound that depends on it must hold at the largest.
    at_most = {
        name: each.value(setting.max_k) if isinstance(each, Told) and each.quantity == "k" else each
        for name, each in stage.arguments.items()
    }
    max_nonzeros = estimator.max_nonzeros and estimator.max_nonzeros(at_most)
    tuning = estimator.tuning if setting.tuned else None
    if tuning is not None:
        path = as_static(tuning.path) if callable(tuning.path) else np.asarray(tuning.path).tolist()
        tuning = tuning._replace(path=path if callable(path) else tuple(path), up_to=None)
    return Call(
        as_static(estimator.fit),
        estimator.name,
        estimator.takes,
        None if max_nonzeros is None else max(int(max_nonzeros), 1),
        bool(estimator.factors_gram and estimator.factors_gram(at_most)),
        _default_of(estimator.fit, "intercept") is True,
        tuning,
        setting.criterion,
        *split_static(stage.arguments, Told),
        np.int32(_UNLIMITED if stage.max_support is None else stage.max_support),
        np.int32(setting.tune_up_to) if setting.counts_columns else None,
    )


def _default_of(function: Callable[..., Any], name: str) -> Any:
    try:
        return inspect.signature(function).parameters[name].default
    except (KeyError, ValueError):
        return None


def as_fit(result: Any, coalitions: int) -> Fit:
    """An estimator may return θ̂ alone."""
    theta = result.theta if isinstance(result, Fit) else result
    if getattr(theta, "shape", None) != (coalitions,):
        raise InputError(
            f"An estimator must return a Fit or an array of shape ({coalitions},), "
            f"not {getattr(theta, 'shape', type(theta).__name__)}."
        )
    return result if isinstance(result, Fit) else make_fit(theta.astype(float_type()))
