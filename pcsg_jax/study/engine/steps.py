"""The three steps of one replicate on the device: draw, fit and score.

Each compiles apart, and holds only what it depends on. So the methods of a cell share a draw, and a
new noise, truth or metric compiles no estimator again.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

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


class Quantities(NamedTuple):
    """What a method can be told. The key is in plain words, which a batch can hold."""

    k: Int[Array, ""]
    sigma: Float[Array, ""]
    key: UInt32[Array, " 2"]

    @classmethod
    def of(cls, model: DataModel, number: Array, data: Replicate) -> Self:
        key = jax.random.key_data(plain_key(model.method_key(number)))
        return cls(jnp.count_nonzero(data.theta), data.sigma, key)

    def told_to(self, call: Call) -> Call:
        key = jax.random.wrap_key_data(self.key, impl="threefry2x32")
        return call.told(k=self.k, sigma=self.sigma, key=key)


class Observed(NamedTuple):
    """What a fit gets. There is no design where the cell has only one.

    A virtual design is posed from `theta`, and from the columns that earlier fits have `revealed`.
    """

    design: Design | None
    payoffs: Float[Array, " T"]
    quantities: Quantities
    held_out: HeldOut | None
    theta: Float[Array, " m"] | None = None
    revealed: Int[Any, " d"] | None = None


class GroundTruth(NamedTuple):
    """What a fit is scored against. The design and payoffs are there only if a metric reads them.

    Where all coalitions are searched, `members` says which one each true value is for.
    """

    number: Int[Array, ""]
    data: Replicate
    is_below_rounding: Bool[Array, ""]
    members: Any = None


class FitOutput(NamedTuple):
    """A fit, with the columns that it `revealed`, or the `members` of those that it found."""

    fit: Fit
    revealed: Any = None
    members: Any = None
    tuned_value: Any = None


@pytree
class DrawStep:
    """From a replicate's number to its data."""

    model: DataModel
    design: Design | None  # the cell's one design, if it has one
    holds_out: bool = static()
    keeps_data: bool = static()  # for the metrics

    def __call__(self, number: Int[Array, ""]) -> tuple[Observed, GroundTruth]:
        return self.parts_of(number, self.model.draw(number, self.design))

    def parts_of(self, number: Array, data: Replicate) -> tuple[Observed, GroundTruth]:
        model, design = self.model, data.design if self.design is None else None
        held_out = HeldOut(*model.draw_fresh(number, data)[:2]) if self.holds_out else None
        read: Any = (design, data.payoffs) if self.keeps_data else (None, None)
        kept = data._replace(design=read[0], payoffs=read[1])
        return (
            Observed(design, data.payoffs, Quantities.of(model, number, data), held_out),
            GroundTruth(number, kept, model.is_below_rounding(data)),
        )


@pytree
class FitStep:
    """From the data to θ̂. It knows nothing of how they arose."""

    call: Call
    shared: Design | Standardized | None  # the cell's one design, as the method takes it
    rows: int = static()  # that the method gets: T, if it takes a plain matrix

    def __call__(self, observed: Observed) -> FitOutput:
        X = self.design_of(self.shared or observed.design)
        return self.estimate(X, observed.payoffs[: self.rows], observed)

    def design_of(self, drawn: Any) -> Matrix:
        if isinstance(drawn, Standardized):
            return drawn
        if self.call.takes == "matrix":
            return drawn.to_matrix()[: self.rows]
        return drawn.shortened(self.rows).with_common_bounds()

    def estimate(self, X: Matrix, y: Array, observed: Observed) -> FitOutput:
        """The fit of X and y, which are the data in the form that the method takes."""
        told, held_out = observed.quantities.told_to(self.call), observed.held_out
        held_out = held_out and HeldOut(held_out.design.with_common_bounds(), held_out.payoffs)
        fit, value = tuned_fit(told, X, y, held_out)
        return FitOutput(self.call.checked_against(observed.quantities.k, fit), tuned_value=value)


@pytree
class ScoreStep:
    """From θ̂ and θ* to a record. `model` and `design` are there only if a metric reads them."""

    model: DataModel | None
    design: Design | None
    tolerance: Float[Any, ""] | None
    metrics: Metrics = static()
    # How many non-zeros of θ̂ and of θ* go to the host: None for all entries; or neither goes.
    slots: tuple[int | None, int | None] | None = static()

    def __call__(self, item: tuple[FitOutput, GroundTruth]) -> Scores:
        (fit, revealed, _, tuned_value), (number, data, by_rounding, _) = item
        data = data._replace(design=self.design or data.design)
        trial = Trial(self.model, number, data, fit, self.tolerance)
        if self.tolerance is not None:
            error = relative_error(trial)
            by_rounding |= (error > self.tolerance) & (error < _ERROR_FROM_ROUNDING * epsilon())
        by_rounding &= fit.status == Status.OK
        fit = fit._replace(status=jnp.where(by_rounding, Status.PRECISION_LIMIT, fit.status))
        measured = [metric(trial).astype(fit.theta.dtype) for _, metric in self.metrics]
        scores = compare(fit, data.theta, self.slots, measured)
        return scores._replace(revealed=revealed, tuned_value=tuned_value)


@pytree
class Steps:
    """The three as one function, for where writing the data out would cost too much."""

    draw: DrawStep
    fit: FitStep
    score: ScoreStep

    def __call__(self, number: Int[Array, ""], revealed: Int[Array, " d"] | None = None) -> Scores:
        observed, truth = self.draw(number)
        return self.score((self.fit(observed._replace(revealed=revealed)), truth))

    def at(self, call: Call) -> Self:
        """For another stage of the same method."""
        slots = self.score.slots and (call.max_nonzeros, self.score.slots[1])
        return replace(
            self, fit=replace(self.fit, call=call), score=replace(self.score, slots=slots)
        )


def take_step(step: Any, item: Any) -> Any:
    return step(item)


def take_all_steps(steps: Steps, item: tuple[Array, Array | None]) -> Scores:
    return steps(*item)
