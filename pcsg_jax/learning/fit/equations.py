"""The normal equations of a log, in float64.

Once the controls and any dense singles are eliminated from them, what is left is a plain sparse
regression with a row for each candidate. So the estimators need know nothing of weights, sides or
controls, and their shapes nothing of the number of episodes.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from pcsg_jax.learning.fit.data import Data, Effects, Floats, Indices

NONE = np.zeros(0, np.int64)

_SPARSE_BELOW = 0.04
_BLOCK_ENTRIES = 1 << 22
_JITTER = 1e-11  # on a unit diagonal: it settles collinear columns, and moves no others
_EXPLAINED_BELOW = 1e-7  # of a column's own norm


class Terms:
    """The matrix of the fixed terms, the candidates `indices`, and the payoffs."""

    def __init__(self, data: Data, indices: Indices) -> None:
        self.data, self.indices = data, indices
        self._height = _BLOCK_ENTRIES // (data.fixed.shape[1] + len(indices) + 1)
        is_sparse = data.counts[indices].sum() <= _SPARSE_BELOW * len(data) * len(indices)
        self._whole: Any = None
        if is_sparse and len(data) > self._height:
            columns = data.candidates.take(indices).sparse_matrix()
            parts = data.fixed, columns, csr_array(data.payoffs[:, None])
            self._whole = [(slice(None), hstack(parts, format="csr", dtype=float))]
        elif len(data) <= self._height:
            self._whole = list(self._blocks())

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        if self._whole:
            yield from self._whole
            return
        data = self.data
        for rows, block in data.candidates.take(self.indices).dense_blocks(self._height):
            yield rows, np.column_stack([data.fixed[rows].toarray(), block, data.payoffs[rows]])

    def equations(self, uses: Floats) -> "Equations":
        """`uses` says how often each episode counts."""
        roots, gram = np.sqrt(uses * self.data.weights), 0
        for rows, block in self._blocks():
            used = np.flatnonzero(roots[rows])
            scaled = block[used] * roots[rows][used, None]
            gram = gram + scaled.T @ scaled
        matrix = gram.toarray() if hasattr(gram, "toarray") else np.asarray(gram)
        # A control's term uses up one row, which counts for less than an episode among repeats.
        fixed, share = self.data.fixed.shape[1], min(uses.sum() / max(np.count_nonzero(uses), 1), 1)
        return Equations(matrix, fixed, self.indices, float(uses.sum() + (fixed - 1) * (1 - share)))

    def residuals(self, effects: Effects) -> Floats:
        coefficients = np.concatenate([-effects.fixed, -effects.over(self.indices).values, [1]])
        return np.concatenate([block @ coefficients for _, block in self._blocks()])


def residuals(data: Data, effects: Effects) -> Floats:
    return Terms(data, effects.indices).residuals(effects)


class Equations(NamedTuple):
    """The Gram matrix of some `Terms`, of which `fixed` come before the candidates `indices`."""

    gram: Floats
    fixed: int
    indices: Indices
    episodes: float

    def places(self, candidates: Indices) -> Indices:
        return self.fixed + np.searchsorted(self.indices, candidates)


class Reduced:
    """The equations for the candidates `pool`, given the fixed terms and the candidates `given`.

    The latter have the ridge penalty `alpha`, or one each. `gram` has the payoffs last.
    """

    def __init__(
        self,
        equations: Equations,
        pool: Indices,
        given: Indices = NONE,
        alpha: float | Floats = 0.0,
    ) -> None:
        self.pool, self._equations = pool, equations
        self._given = np.append(np.arange(equations.fixed), equations.places(given))
        whole, kept = equations.gram, np.append(equations.places(pool), -1)
        penalties = np.append(np.zeros(equations.fixed), np.full(len(given), alpha))
        self._inverse = inverse(whole[np.ix_(self._given, self._given)] + np.diag(penalties))
        crossed = whole[np.ix_(self._given, kept)]
        self._regressions = self._inverse @ crossed
        gram = whole[np.ix_(kept, kept)] - crossed.T @ self._regressions
        is_left = np.diag(gram) > _EXPLAINED_BELOW * np.diag(whole)[kept]
        is_left[-1] = gram[-1, -1] > _JITTER * whole[-1, -1]
        self.gram = gram * np.outer(is_left, is_left)
        is_free = (penalties == 0) & (np.diag(whole)[self._given] > 0)
        self.degrees = max(equations.episodes - is_free.sum(), 1)

    @cached_property
    def norms(self) -> Floats:
        return np.sqrt(np.diag(self.gram))

    @cached_property
    def correlations(self) -> Floats:
        scales = np.divide(1, self.norms, where=self.norms > 0, out=np.zeros(len(self.norms)))
        return self.gram * np.outer(scales, scales)

    def least_squares(self, support: Indices) -> Floats:
        """θ for the pool, on these places in it."""
        theta = np.zeros(len(self.pool))
        theta[support] = inverse(self.gram[np.ix_(support, support)]) @ self.gram[support, -1]
        return theta

    def variance(self, theta: Floats, parameters: int) -> float:
        """Of the noise, for a fit of the pool."""
        errors, degrees = np.append(-theta, 1), self.degrees - parameters
        return max(errors @ self.gram @ errors, 0) / degrees if degrees > 0 else math.nan

    def effects(self, theta: Floats, scatter: Any = 0) -> Effects:
        """With what was eliminated. θ may have a row for each draw."""
        given = self._regressions[:, -1] - theta @ self._regressions[:, :-1].T + scatter
        coefficients, fixed = self._spread(theta, given), self._equations.fixed
        effects = Effects(
            self._equations.indices, coefficients[..., fixed:], coefficients[..., :fixed]
        )
        return effects.without_zeros()

    def scatter(self, sigmas: Floats, random: np.random.Generator) -> Floats:
        """For each draw of σ, the error of what was eliminated, given θ."""
        return (
            sigmas[:, None]
            * random.normal(size=(len(sigmas), len(self._given)))
            @ square_root(self._inverse)
        )

    def covariance(self, support: Indices, candidates: Indices) -> Floats:
        """Of the fixed terms and these candidates, over σ², for least squares on the support."""
        units = np.eye(len(self.pool))[support]
        wanted = np.append(np.arange(self._equations.fixed), self._equations.places(candidates))
        moves = self._spread(units, -self._regressions[:, support].T)[:, wanted]
        covariance = moves.T @ inverse(self.gram[np.ix_(support, support)]) @ moves
        _, among_given, among_wanted = np.intersect1d(self._given, wanted, return_indices=True)
        covariance[np.ix_(among_wanted, among_wanted)] += self._inverse[
            np.ix_(among_given, among_given)
        ]
        return covariance

    def _spread(self, theta: Floats, given: Floats) -> Floats:
        coefficients = np.zeros((*theta.shape[:-1], len(self._equations.gram) - 1))
        coefficients[..., self._equations.places(self.pool)] = theta
        coefficients[..., self._given] += given
        return coefficients


def _on_unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    norms = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    scaled = matrix / np.outer(norms, norms)
    np.fill_diagonal(scaled, 1 + _JITTER)
    return scaled, norms


def inverse(matrix: Floats) -> Floats:
    """Of a Gram matrix. A column of zeros gets zeros."""
    scaled, norms = _on_unit_diagonal(matrix)
    scales = (np.diag(matrix) > 0) / norms
    return np.linalg.inv(scaled) * np.outer(scales, scales)


def square_root(matrix: Floats) -> Floats:
    """R, with RᵀR the Gram matrix."""
    scaled, norms = _on_unit_diagonal(matrix)
    for jitter in (1e-10, 1e-8, 1e-6):
        try:
            factor = np.linalg.cholesky(scaled + jitter * np.eye(len(norms)))
            return factor.T * norms * (np.diag(matrix) > 0)
        except np.linalg.LinAlgError:  # rounding has left it slightly indefinite
            continue
    values, vectors = np.linalg.eigh(scaled)
    return (vectors * np.sqrt(values.clip(0))).T * norms * (np.diag(matrix) > 0)


class Shrinkage(NamedTuple):
    """A ridge penalty, and by how much it raises the log likelihood over an infinite one."""

    alpha: float
    evidence: float


def likeliest_shrinkage(
    equations: Equations, singles: Indices, support: Indices = NONE
) -> Shrinkage:
    """For singles that are N(0, σ²/α), by restricted maximum likelihood, given a support."""
    reduced = Reduced(equations, np.setdiff1d(singles, support), support)
    spectrum, vectors = np.linalg.eigh(reduced.gram[:-1, :-1])
    total = reduced.gram[-1, -1]
    if not (total > 0 and len(spectrum) and spectrum[-1] > 0):
        return Shrinkage(math.inf, 0.0)
    alphas = spectrum.mean() * np.geomspace(1e3, 1e-5, 161)[:, None]
    spectrum, along = spectrum.clip(0), vectors.T @ reduced.gram[:-1, -1]
    unexplained = 1 - np.sum(along**2 / (spectrum + alphas), axis=1) / total
    evidence = -reduced.degrees / 2 * np.log(unexplained.clip(_JITTER))
    evidence -= np.log1p(spectrum / alphas).sum(axis=1) / 2
    best = int(np.argmax(evidence))
    return Shrinkage(float(alphas[best, 0]) if best else math.inf, max(float(evidence[best]), 0.0))
