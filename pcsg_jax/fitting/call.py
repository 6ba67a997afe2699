"""An estimator with its options, and the stages in which a batch runs it.

A stage with a small capacity settles most replicates cheaply. Only those that it leaves at
`CAPACITY_REACHED` go on to the next, so a hard replicate holds up no other.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcsg_jax.device.arrays import float_type, pytree, static
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.bayes import bayes_pursuit
from pcsg_jax.estimators.bgcp import bgcp
from pcsg_jax.estimators.epc import epc
from pcsg_jax.estimators.lasso import fista, ista
from pcsg_jax.estimators.ols import ols
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.estimators.ridge import ridge

BUILT_IN = (bayes_pursuit, bgcp, epc, fista, ista, ols, ridge)
LARGEST_TABLE = 1 << 26  # entries in a table of Gram rows or columns

_WORKING_SETS = (32, 96, 384)
_FIRST_BAYES_CAPACITY = 16


@pytree
class Call:
    """Floats and arrays among the options are traced; the rest select what is compiled."""

    estimator: Callable[..., Any] = static()
    fixed: tuple[tuple[str, Any], ...] = static()
    traced: dict[str, Any]
    crowded_above: int | None = static()

    @classmethod
    def of(cls, estimator: Callable[..., Any], **options: Any) -> "Call":
        def is_traced(value: Any) -> bool:
            return isinstance(value, float | np.floating | np.ndarray | jax.Array)

        options = {
            name: np.asarray(value) if isinstance(value, list) else value
            for name, value in options.items()
        }
        traced = {name: value for name, value in options.items() if is_traced(value)}
        fixed = tuple(sorted(item for item in options.items() if item[0] not in traced))
        return cls(estimator, fixed, traced, None)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.fixed) | self.traced

    def with_options(self, **options: Any) -> "Call":
        return Call.of(self.estimator, **(self.options | options))

    def __call__(self, X: Any, y: Any, **options: Any) -> Fit:
        fit = _as_fit(self.estimator(X, y, **self.options, **options), X.shape[1])
        if self.crowded_above is None:
            return fit
        crowded = (fit.status == Status.OK) & (jnp.sum(fit.support) > self.crowded_above)
        return fit._replace(status=jnp.where(crowded, Status.CAPACITY_REACHED, fit.status))

    def scratch_bytes(self, rows: int, coalitions: int) -> int:
        """Roughly what one fit holds while it runs."""
        if self.estimator in (ols, ridge) and self.options.get("solver") != "cg":
            vectors = 2 * min(rows, coalitions)
        else:
            vectors = min(self.options.get("k_max") or self.options.get("working_set", 0), rows)
        return (vectors + 8) * (coalitions + rows) * float_type().itemsize


def _as_fit(result: Any, coalitions: int) -> Fit:
    """An estimator from outside the package may return θ̂ alone."""
    theta = result.theta if isinstance(result, Fit) else result
    if getattr(theta, "shape", None) != (coalitions,):
        raise InputError(
            f"An estimator must return a Fit or an array of shape ({coalitions},), "
            f"not {getattr(theta, 'shape', type(theta).__name__)}."
        )
    return result if isinstance(result, Fit) else make_fit(theta.astype(float_type()))


def stages_for(call: Call, coalitions: int) -> list[Call]:
    """The Lasso gets growing working sets, and the whole library last, unless told otherwise."""
    if call.estimator not in (ista, fista) or "working_set" in call.options:
        return [call]
    sizes = sorted({min(size, coalitions) for size in _WORKING_SETS})
    affordable = [size for size in sizes if size * coalitions <= LARGEST_TABLE]
    return [*(call.with_options(working_set=size) for size in affordable), call]


def growing_capacity(call: Call, most: int) -> list[Call]:
    """Bayesian pursuit, with its capacity doubled until the support fills at most half of it."""
    stages, capacity = [], _FIRST_BAYES_CAPACITY
    while capacity < most:
        stages.append(replace(call.with_options(k_max=capacity), crowded_above=capacity // 2))
        capacity *= 2
    return [*stages, call.with_options(k_max=most)]
