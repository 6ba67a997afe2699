"""The methods that `learn` offers, each with the setting that cross-validation chooses."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.arrays import float_type
from pcsg_jax.errors import InputError
from pcsg_jax.fitting.call import Call, bgcp_capacity, growing_capacity, stages_for
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.padded import snug_size

MAX_SELECTED = 512

_LARGE_LOG = 20_000_000  # entries of the design
_LEAST_CAPACITY = 32
_MOST_GREEDY_STEPS = 128
_MOST_FOR_OLS = 4096


class Selector(NamedTuple):
    """`grid` holds the values of `option` to try, from the simplest model to the richest.

    `least_squares` says that the values are a least-squares fit on the selected coalitions.
    """

    stages: list[Call]
    least_squares: bool = True
    option: str | None = None
    grid: NDArray[Any] = np.zeros(0)


def selector_for(method: str, episodes: int, design: Design, spread: float) -> Selector:
    """`spread` is the standard deviation of the payoffs."""
    call, coalitions = Call.of(ESTIMATORS[method]), int(design.library_size())
    if call.standardizes:
        call = call.with_options(intercept=True)
    room = max(min(coalitions, episodes // 2), 1)
    if method == "bayes":
        # A small log can afford ample capacity at once; in a large one each slot costs a pass.
        first = _LEAST_CAPACITY if episodes * coalitions >= _LARGE_LOG else 4 * _LEAST_CAPACITY
        most = min(snug_size(room, _LEAST_CAPACITY), MAX_SELECTED)
        return Selector(growing_capacity(call, first, most, share=0.75))
    if method == "bgcp":
        most = min(room, _MOST_GREEDY_STEPS)
        steps = np.union1d(np.arange(min(most, 12)), np.geomspace(1, most, 40).round())
        call = call.with_options(k_max=bgcp_capacity(max(most, _LEAST_CAPACITY)))
        return Selector([call], True, "steps", steps.astype(np.int32))
    if method in ("fista", "ista"):
        stages = stages_for(call.with_options(standardize=True, refit=True), design.shape[1])
        # No standardised column can correlate with the payoffs by more than their spread.
        penalties = spread * np.geomspace(1, 1e-4, 49)
        return Selector(stages, True, "lam", penalties.astype(float_type()))
    if method == "ridge":
        alphas = np.geomspace(100 * episodes, 1e-2, 25).astype(float_type())
        return Selector([call], False, "alpha", alphas)
    if method == "ols" and coalitions > _MOST_FOR_OLS:
        raise InputError(
            f"OLS takes up to {_MOST_FOR_OLS:,} coalitions, not {coalitions:,}. Use 'bayes'."
        )
    return Selector([call], least_squares=method == "ols")
