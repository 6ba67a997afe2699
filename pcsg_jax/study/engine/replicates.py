"""The path of one replicate on the device: from its number to its data, a fit, and its scores."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import epsilon, pytree, static
from pcsg_jax.estimators.parts.checks import Matrix
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.tuning import tuned_fit
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.sampling import plain_key
from pcsg_jax.model.storage import Design
from pcsg_jax.study.engine.scoring import Scores, compare
from pcsg_jax.study.spec.metrics import Metrics, Trial, relative_error

_ERROR_FROM_ROUNDING = 1024  # times ε: a relative error that rounding alone could cause


@pytree
class Replicates:
    """The problems that one cell poses to one method."""

    model: DataModel
    design: Design | None  # the cell's one design, if it has one
    shared: Design | Standardized | None  # the same, as the method takes it
    tolerance: Float[Any, ""] | None
    shape: tuple[int, int] = static()
    design_bytes: int = static()
    has_own_code: bool = static()
    matrix_rows: int | None = static()  # T, for a method that takes a plain matrix
    metrics: Metrics = static()
    keeps_values: bool = static()  # whether θ̂ and θ* go to the host
    truth_slots: int | None = static()  # None sends both whole, and not their non-zeros

    def draw(self, number: Int[Array, ""]) -> Replicate:
        return self.model.draw(number, self.design)

    def fit(self, call: Call, number: Int[Array, ""]) -> Scores:
        data = self.draw(number)
        X: Matrix = self.shared or data.design
        y = data.payoffs
        if self.matrix_rows is not None:
            X, y = data.design.to_matrix()[: self.matrix_rows], y[: self.matrix_rows]
        return self.score(number, data, self.estimate(call, number, data, X, y), call.max_nonzeros)

    def estimate(self, call: Call, number: Array, data: Replicate, X: Matrix, y: Array) -> Fit:
        """The fit of X and y, which are the data in the form that the method takes."""
        quantities = self.quantities(number, data)
        told = call.told(**quantities)
        if call.tuning is None:
            fit = told(X, y)
        else:
            fit = tuned_fit(told, X, y, HeldOut(*self.model.draw_fresh(number, data)[:2]))
        return call.checked_against(quantities["k"], fit)

    def quantities(self, number: Int[Array, ""], data: Replicate) -> dict[str, Any]:
        """What a method can be told."""
        key = plain_key(self.model.method_key(number))
        return {"k": jnp.count_nonzero(data.theta), "sigma": data.sigma, "key": key}

    def score(
        self, number: Int[Array, ""], data: Replicate, fit: Fit, max_nonzeros: int | None = None
    ) -> Scores:
        trial = Trial(self.model, number, data, fit, self.tolerance)
        by_rounding = self.model.is_below_rounding(data)
        if self.tolerance is not None:
            error = relative_error(trial)
            by_rounding |= (error > self.tolerance) & (error < _ERROR_FROM_ROUNDING * epsilon())
        by_rounding &= fit.status == Status.OK
        fit = fit._replace(status=jnp.where(by_rounding, Status.PRECISION_LIMIT, fit.status))
        slots = self.truth_slots and (max_nonzeros or len(data.theta)), self.truth_slots
        measured = [metric(trial).astype(fit.theta.dtype) for _, metric in self.metrics]
        return compare(fit, data.theta, slots if self.keeps_values else None, measured)
