"""The methods that `learn` offers, each with the setting that cross-validation chooses."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.arrays import float_type
from pcsg_jax.errors import InputError
from pcsg_jax.fitting.call import Call, bgcp_capacity, growing_capacity, stages_for
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.learning.fit.candidates import FEWEST_COLUMNS
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.model.storage.padded import bucket_size

MAX_SELECTED = 512
MOST_IN_POOL = 1023
LEAST_CAPACITY = 32

_MOST_GREEDY_STEPS = 128
_MOST_FOR_DENSE_EQUATIONS = 4096


class Selector(NamedTuple):
    """`grid` holds the values of `option` to try, from the simplest model to the richest.

    A sparse method selects among a pool of candidates, and gets least-squares values. The others
    fit all candidates: from their equations, or with `on_design` from the design itself.
    """

    stages: list[Call]
    option: str | None = None
    grid: NDArray[Any] = np.zeros(0)
    is_sparse: bool = True
    on_design: bool = False

    @property
    def is_least_squares(self) -> bool:
        return self.is_sparse or self.stages[0].name == "ols"


def most_selected(data: Data) -> int:
    return min(bucket_size(min(len(data.library), len(data) // 2), LEAST_CAPACITY), MAX_SELECTED)


def selector_for(method: str, data: Data) -> Selector:
    call, coalitions = Call.of(ESTIMATORS[method]), len(data.library)
    if method == "bayes":
        # A generous start finds more, and a capacity that is outgrown costs a compilation.
        first = 4 * LEAST_CAPACITY
        return Selector(growing_capacity(call, first, most_selected(data), share=0.75))
    if method == "bgcp":
        most = min(coalitions, len(data) // 2, _MOST_GREEDY_STEPS)
        steps = np.union1d(np.arange(min(most, 12)), np.geomspace(1, most, 40).round())
        call = call.with_options(k_max=bgcp_capacity(max(most, LEAST_CAPACITY)))
        return Selector([call], "steps", steps.astype(np.int32))
    if method in ("fista", "ista"):
        size = bucket_size(min(coalitions, MOST_IN_POOL) + 1, FEWEST_COLUMNS)
        stages = stages_for(call.with_options(standardize=True, refit=True), size)
        # No standardised column can correlate with the payoffs by more than their spread.
        penalties = np.sqrt(np.mean(data.weights * data.payoffs**2)) * np.geomspace(1, 1e-4, 49)
        return Selector(stages, "lam", penalties.astype(float_type()))
    is_large = coalitions > _MOST_FOR_DENSE_EQUATIONS
    if method == "ridge":
        alphas = np.geomspace(100 * len(data), 1e-2, 25).astype(float_type())
        return Selector([call.with_options(intercept=is_large)], "alpha", alphas, False, is_large)
    if method == "ols" and is_large:
        raise InputError(
            f"OLS takes up to {_MOST_FOR_DENSE_EQUATIONS:,} coalitions, not {coalitions:,}. "
            "Use 'bayes'."
        )
    return Selector([call], is_sparse=False, on_design=not call.standardizes)
