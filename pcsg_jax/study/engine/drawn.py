"""The source of a study: a replicate's number becomes its data, a fit, and that fit's scores."""

from typing import Any

import jax.numpy as jnp

from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.storage import Design
from pcsg_jax.study.engine.scoring import Compared, compare
from pcsg_jax.study.spec.metrics import Metrics, Trial
from pcsg_jax.study.spec.recipes import Hints


@pytree
class Drawn:
    """`design` is the cell's one design, if it has one."""

    model: DataModel
    design: Design | None
    shared: Design | Standardized | None
    hints: Hints = static()
    metrics: Metrics = static()
    keeps_values: bool = static()
    truth_slots: int | None = static()  # None sends both θ̂ and θ* whole

    def fit(self, call: Call, number: Any) -> Compared:
        return self.fit_from(call, number)[0]

    def fit_from(self, call: Call, number: Any, **options: Any) -> tuple[Compared, Any]:
        """With further options, and with θ̂ for a next fit to start from."""
        data = self.model.draw(number, self.design)
        X, tuner = self.shared or data.design, self.hints.tuner
        if tuner:
            fit = tuner(call, X, data.payoffs, HeldOut(*self.model.draw_fresh(number, data)[:2]))
        else:
            options |= {"key": self.model.method_key(number)} if call.takes("key") else {}
            fit = call(X, data.payoffs, **self.told(call, data), **options)
        return self.judge(number, data, fit, call.most_nonzeros), fit.theta

    def told(self, call: Call, data: Replicate) -> dict[str, Any]:
        """The options that depend on the replicate."""
        k_option, by_sigma, _ = self.hints
        options = {k_option: jnp.count_nonzero(data.theta)} if k_option else {}
        return options | (by_sigma(call, data.sigma) if by_sigma else {})

    def judge(self, number: Any, data: Replicate, fit: Fit, capacity: int = 0) -> Compared:
        slots = self.truth_slots and (capacity or len(data.theta)), self.truth_slots
        trial = Trial(self.model, number, data, fit)
        measured = [metric(trial).astype(fit.theta.dtype) for _, metric in self.metrics]
        return compare(fit, data.theta, slots if self.keeps_values else None, measured)
