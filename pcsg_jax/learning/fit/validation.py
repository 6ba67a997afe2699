"""Cross-validation that keeps rows with the same members in one fold.

Repeats of one group are near copies. Split across folds, they would reward memorising it.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import hstack

from pcsg_jax.csg.game import incidence
from pcsg_jax.device.pool import map_in_order
from pcsg_jax.learning.fit.data import Data, Effects, Floats, Indices
from pcsg_jax.learning.fit.equations import inverse, residuals
from pcsg_jax.learning.fit.fitter import Fitter, Model

_PATIENCE = 8  # settings past the best so far, before the search gives up
_FEW_GROUPS, _MANY_REPEATS = 12, 3
_FOLDS, _ONE_BY_ONE_UP_TO = 5, 32
_FOLDS_KEPT = 32
_DIRECT_UP_TO = 256


def units_of(data: Data) -> Indices:
    """What stays together. With few groups, often repeated, none can be spared: there, a row."""
    count = data.groups.max() + 1
    is_saturated = count < _FEW_GROUPS and len(data) >= _MANY_REPEATS * count
    return np.arange(len(data)) if is_saturated else data.groups


def assign_folds(data: Data, folds: int | None, seed: int) -> Indices:
    """A fold for each row; fewer than asked if the log has fewer distinct rows."""
    units = units_of(data)
    # A fifth of a tiny log is too much to do without.
    folds = folds or (_ONE_BY_ONE_UP_TO if units.max() < _ONE_BY_ONE_UP_TO else _FOLDS)
    return (np.random.default_rng(seed).permutation(units.max() + 1) % folds)[units]


class Folds:
    """`fitter_of` takes how often each episode counts."""

    def __init__(
        self, data: Data, folds: int | None, seed: int, fitter_of: Callable[[Floats], Fitter]
    ) -> None:
        self._data, self._fold_of = data, assign_folds(data, folds, seed)
        self._fitter = lru_cache(_FOLDS_KEPT)(lambda fold: fitter_of(1.0 * (self._fold_of != fold)))

    def errors(self, fit: Callable[[Fitter], Effects]) -> Floats:
        """Each row's weighted squared error, from a fit that saw nothing of its fold."""

        def of_fold(fold: int) -> Floats:
            errors = residuals(self._data, fit(self._fitter(fold)))
            return np.where(self._fold_of == fold, errors, 0)

        errors = sum(map_in_order(of_fold, range(self._fold_of.max() + 1)))
        return self._data.weights * np.square(errors)

    def errors_of(self, model: Model) -> Floats:
        return self.errors(lambda fitter: fitter.fit(model).effects)

    def beats(self, errors: Floats, rival: Floats) -> bool:
        """Whether they are smaller by more than a standard error."""
        gains = np.bincount(units_of(self._data), rival - errors)
        return bool(gains.sum() > math.sqrt(len(gains)) * gains.std() + 1e-9 * rival.sum())

    def r_squared(self, errors: Floats) -> float:
        total = self._data.weights @ self._data.payoffs**2
        return float(1 - errors.sum() / total) if total > 0 else math.nan

    def tune(self, models: list[Model]) -> tuple[Model, Floats]:
        """The simplest setting within one standard error of the best, and its errors."""
        tried: list[Floats] = []
        best = 0
        for position, model in enumerate(models):
            tried.append(self.errors_of(model))
            if not tried[position].sum() > tried[best].sum():  # on a level stretch, keep going
                best = position if np.isfinite(tried[position].sum()) else best
            elif position - best >= _PATIENCE:
                break
        is_as_good = [np.isfinite(e.sum()) and not self.beats(tried[best], e) for e in tried]
        chosen = int(np.argmax(is_as_good))
        return models[chosen], tried[chosen]

    def singles_only_errors(self) -> Floats:
        """For least squares on the controls and on who was present, with no interactions."""
        data, membership = self._data, self._data.log.membership
        sides = [side.astype(np.int32) for side in membership.sides]
        if membership.coalitions is not None:
            sides = [
                (side @ incidence(membership.coalitions) > 0).astype(np.int32) for side in sides
            ]
        present = sides[0] - sides[1] if len(sides) > 1 else sides[0]
        features, errors = hstack([data.fixed, present], format="csr"), np.zeros(len(data))
        for fold in range(self._fold_of.max() + 1):
            held = self._fold_of == fold
            roots = np.sqrt(data.weights[~held])
            effects = _solved(features[~held] * roots[:, None], roots * data.payoffs[~held])
            errors[held] = (data.payoffs[held] - features[held] @ effects) ** 2
        return data.weights * errors


def _solved(matrix: Any, target: Floats) -> Floats:
    if matrix.shape[1] <= _DIRECT_UP_TO:
        return inverse((matrix.T @ matrix).toarray()) @ (matrix.T @ target)
    from scipy.sparse.linalg import lsmr

    return lsmr(matrix.tocsr(), target, atol=1e-9, btol=1e-9, maxiter=1000)[0]
