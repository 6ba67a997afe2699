"""The methods that `learn` offers, each with the setting that cross-validation chooses."""

from typing import NamedTuple

from pcsg_jax.device.padding import bucket_size
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.call import FitPlan
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.learning.fit.candidates import FEWEST_COLUMNS
from pcsg_jax.learning.fit.data import Data

MAX_SELECTED = 512
MOST_IN_POOL = 1023
LEAST_CAPACITY = 32

_MOST_FOR_DENSE_EQUATIONS = 4096


class Selector(NamedTuple):
    """A sparse method selects among a pool of candidates, and gets least-squares values.

    The others fit all candidates: from their equations, or with `on_design` from the design itself.
    """

    plan: FitPlan
    on_design: bool = False

    @property
    def is_sparse(self) -> bool:
        return self.plan.estimator.max_nonzeros is not None

    @property
    def is_least_squares(self) -> bool:
        """Whether the values are those of least squares on the support: no penalty is tuned."""
        first = self.plan.stages[0]
        return self.is_sparse or (first.factors_gram and first.tuning is None)


def most_selected(data: Data) -> int:
    return min(bucket_size(min(len(data.library), len(data) // 2), LEAST_CAPACITY), MAX_SELECTED)


def selector_for(method: str, data: Data) -> Selector:
    estimator, coalitions = ESTIMATORS[method], len(data.library)
    # The sizes are rounded up, so that logs of many sizes share a program. A generous first
    # capacity finds more, and one that is outgrown costs a compilation.
    setting = Setting(
        episodes=2 * most_selected(data),
        coalitions=bucket_size(min(coalitions, MOST_IN_POOL) + 1, FEWEST_COLUMNS),
        tuned=estimator.tuning is not None,
        least_capacity=4 * LEAST_CAPACITY,
    )
    arguments = dict(estimator.options(setting)) if estimator.options else {}
    is_large = coalitions > _MOST_FOR_DENSE_EQUATIONS and estimator.max_nonzeros is None
    if is_large and estimator.takes == "standardized":
        if estimator.tuning is None:
            raise InputError(
                f"{method.upper()} takes up to {_MOST_FOR_DENSE_EQUATIONS:,} coalitions, not "
                f"{coalitions:,}. Use 'bayes'."
            )
        arguments["intercept"] = True
    on_design = is_large or estimator.takes != "standardized"
    return Selector(FitPlan.of(estimator, arguments, setting), on_design)
