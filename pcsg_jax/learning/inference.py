"""What the log says about a chosen support: values, standard errors, and look-alikes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.csg.reduce import grouped
from pcsg_jax.device.arrays import put
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.problem import standardize
from pcsg_jax.learning.reweighted import by_row
from pcsg_jax.learning.validation import Data
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.padded import snug_size

Indices = NDArray[np.int64]

_IN_THE_SPAN = 1e-5
_INVOLVED = 1e-2
_FEWEST_SLOTS = 32
_RIVALS_EACH = 3


class Refit(NamedTuple):
    values: NDArray[np.float64]
    standard_errors: NDArray[np.float64]
    intercept: float
    sigma: float


def least_squares(data: Data, support: Indices) -> Refit:
    """In float64. The standard errors take the support as given, and the noise as even."""
    chosen, mean = data.candidates.take(support), np.average(data.payoffs, weights=data.weights)
    gram, moments = np.zeros((len(support) + 1,) * 2), np.zeros(len(support) + 1)
    for rows, block in chosen.dense_blocks():
        columns = np.column_stack([np.ones(len(block)), block])
        weighted = columns.T * data.weights[rows]
        gram += weighted @ columns
        moments += weighted @ (data.payoffs[rows] - mean)
    inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
    solution = inverse @ moments
    intercept = float(solution[0] + mean)
    residuals = data.payoffs - chosen.predict(solution[1:], intercept)
    degrees = len(residuals) - len(solution)
    sigma = math.sqrt(data.weights @ residuals**2 / degrees) if degrees > 0 else math.nan
    return Refit(solution[1:], sigma * np.sqrt(np.diag(inverse)[1:]), intercept, sigma)


@program("the look-alikes")
def _relations(design: Design, indices: Any, count: Any, residuals: Any) -> tuple[Any, Any, Any]:
    """Gram rows for the first `count` indices; which columns vary; and Xᵀr."""
    X = standardize(design, intercept=True)

    def write(slot: Any, rows: Any) -> Any:
        return put(rows, slot, X.gram_row(indices[slot]))

    rows = jax.lax.fori_loop(0, count, write, jnp.zeros((len(indices), X.shape[1])))
    return rows, X.usable, X.rmatvec(residuals)


class Neighbourhood:
    """How all other candidates relate to a support."""

    def __init__(self, data: Data, support: Indices, residuals: NDArray[np.float64]) -> None:
        indices = np.zeros(snug_size(len(support), _FEWEST_SLOTS), np.int32)
        indices[: len(support)] = support
        measured = _relations(data.design, indices, len(support), by_row(data.design, residuals))
        size = len(data.candidates.library)
        rows, usable, correlations = (np.asarray(each)[..., :size] for each in measured)
        self._support, self._rows = support, rows[: len(support)].astype(float)
        self._regressions = np.linalg.pinv(self._rows[:, support], hermitian=True) @ self._rows
        outside_span = 1 - np.einsum("kj,kj->j", self._rows, self._regressions)
        self._spanned = usable & (outside_span < _IN_THE_SPAN)
        self._spanned[support] = False
        self._gains = correlations**2 / np.maximum(outside_span, _IN_THE_SPAN)

    def stand_ins(self) -> list[Indices]:
        """Each chosen coalition that others could replace with the same fit, followed by them."""
        groups = (
            np.flatnonzero(self._spanned & (np.abs(row) > _INVOLVED)) for row in self._regressions
        )
        return [
            np.append(j, others)
            for j, others in zip(self._support, groups, strict=True)
            if len(others)
        ]

    def contenders(self, count: int) -> Indices:
        """The support, the candidates most like its members, and those nearest to joining it."""
        alike = np.argsort(-np.abs(self._rows), axis=1, kind="stable")[:, : _RIVALS_EACH + 1]
        sure = np.union1d(self._support, alike)
        return np.union1d(
            sure, np.argsort(-self._gains, kind="stable")[: max(count - len(sure), 1)]
        )


def identical_groups(
    counts: NDArray[np.int64], hashes: NDArray[np.uint64], episodes: int
) -> list[Indices]:
    """Candidates that vary, and are active in exactly the same episodes; most active first."""
    _, labels, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    twins = np.flatnonzero((sizes[labels] > 1) & (counts > 0) & (counts < episodes))
    groups = [twins[group] for group in grouped(labels[twins])]
    return sorted(groups, key=lambda group: (-counts[group[0]], group[0]))
