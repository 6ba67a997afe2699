"""The methods that `learn` offers, each with the setting that cross-validation chooses."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.arrays import float_type
from pcsg_jax.errors import InputError, require_choice
from pcsg_jax.estimators.bayes import bayes_pursuit
from pcsg_jax.estimators.bgcp import bgcp
from pcsg_jax.estimators.epc import epc
from pcsg_jax.estimators.lasso import fista, ista
from pcsg_jax.estimators.ols import ols
from pcsg_jax.estimators.ridge import ridge
from pcsg_jax.fitting.call import Call, stages_for

METHODS = ("bayes", "bgcp", "fista", "ista", "ols", "ridge", "epc")
MAX_SELECTED = 512

_LARGE_LOG = 20_000_000  # entries of the design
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


def selector_for(method: str, episodes: int, coalitions: int, spread: float) -> Selector:
    """`spread` is the standard deviation of the payoffs."""
    require_choice("method", method, METHODS)
    room = max(min(coalitions, episodes // 2), 1)
    if method == "bayes":
        return Selector(_bayes_stages(min(room, MAX_SELECTED), episodes * coalitions >= _LARGE_LOG))
    if method == "bgcp":
        most = min(room, _MOST_GREEDY_STEPS)
        steps = np.union1d(np.arange(min(most, 12)), np.geomspace(1, most, 40).round()).astype(
            np.int32
        )
        return Selector([Call.of(bgcp, k_max=most, intercept=True)], True, "steps", steps)
    if method in ("fista", "ista"):
        call = Call.of(
            fista if method == "fista" else ista, intercept=True, standardize=True, refit=True
        )
        # No standardised column can correlate with the payoffs by more than their spread.
        penalties = spread * np.geomspace(1, 1e-4, 49)
        return Selector(stages_for(call, coalitions), True, "lam", penalties.astype(float_type()))
    if method == "ridge":
        alphas = np.geomspace(100 * episodes, 1e-2, 25).astype(float_type())
        return Selector([Call.of(ridge, intercept=True)], False, "alpha", alphas)
    if method == "epc":
        return Selector([Call.of(epc)], least_squares=False)
    if coalitions > _MOST_FOR_OLS:
        raise InputError(
            f"OLS takes up to {_MOST_FOR_OLS:,} coalitions, not {coalitions:,}. Use 'bayes'."
        )
    return Selector([Call.of(ols, intercept=True)])


def _bayes_stages(most: int, large: bool) -> list[Call]:
    """A small log can afford ample capacity at once; in a large one each slot costs a pass."""
    call, stages, capacity = Call.of(bayes_pursuit, intercept=True), [], 32 if large else 128
    while capacity < most:
        stages.append(replace(call.with_options(k_max=capacity), crowded_above=3 * capacity // 4))
        capacity *= 2
    return [*stages, call.with_options(k_max=most)]
