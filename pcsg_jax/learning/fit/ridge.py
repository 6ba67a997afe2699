"""Ridge on every candidate, with a variance for each size: the plain baseline.

The variances are the likeliest, by MacKay's fixed point. A second fit gives each term a variance of
its own, as under a prior of Student's t. That spares the large values, as the Lasso does.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import diags_array, hstack
from scipy.sparse.linalg import LinearOperator, cg

from pcsg_jax.learning.fit.data import Data, Effects, Floats, Indices
from pcsg_jax.learning.fit.equations import Reduced
from pcsg_jax.learning.fit.hierarchical import Hierarchy

MOST_SPARSE_ENTRIES = 1_000_000

_STEPS, _STEPS_WITH_TAILS = 8, 6
_TAIL_DEGREES = 2
_VARIANCES = 1e-8, 1e6  # over that of the noise
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 200

# From each term's variance: its mean, the share of it that the data decide, σ², and the evidence.
Solve = Callable[[Floats], tuple[Floats, Floats, float, float]]


def likeliest_ridges(solve: Solve, sizes: Indices) -> Iterator[Hierarchy]:
    """With normal values, and then with heavy tails. The evidence is that of the former."""
    by_size, own, evidence = 0.3 ** np.arange(sizes.max() + 1), np.ones(len(sizes)), math.nan
    for step in range(1, _STEPS + _STEPS_WITH_TAILS + 1):
        variances = by_size[sizes] * own
        means, shares, noise, latest = solve(variances)
        evidence = latest if step <= _STEPS else evidence
        if step in (_STEPS, _STEPS + _STEPS_WITH_TAILS):
            yield Hierarchy(1 / variances, evidence, float(shares.sum()))
        squares, decided = means**2 / noise, np.bincount(sizes, shares).clip(1e-12)
        by_size = np.clip(np.bincount(sizes, squares / own) / decided, *_VARIANCES)
        if step >= _STEPS:
            expected = (squares + variances * (1 - shares)) / by_size[sizes]
            own = np.minimum((_TAIL_DEGREES + expected) / (_TAIL_DEGREES + 1), _VARIANCES[1])


def by_cholesky(reduced: Reduced) -> Solve:
    gram, products, total = reduced.gram[:-1, :-1], reduced.gram[:-1, -1], reduced.gram[-1, -1]

    def solve(variances: Floats) -> tuple[Floats, Floats, float, float]:
        roots = np.sqrt(variances)
        factor = lapack.dpotrf(np.eye(len(roots)) + gram * np.outer(roots, roots))[0]
        inverse = lapack.dtrtri(factor)[0]
        means = roots * (inverse @ (roots * products @ inverse))
        unexplained = max(1 - means @ products / total, 1e-12)
        evidence = -reduced.degrees / 2 * math.log(unexplained) - np.log(np.diag(factor)).sum()
        shares = (1 - np.sum(inverse**2, axis=1)).clip(0, 1)
        return means, shares, unexplained * total / reduced.degrees, float(evidence)

    return solve


class SparseRidge:
    """By conjugate gradients, where the candidates are too many for a Gram matrix."""

    def __init__(self, data: Data, uses: Floats) -> None:
        roots, self._data = np.sqrt(uses * data.weights), data
        self._X = diags_array(roots) @ hstack([data.fixed, data.sparse_design], format="csr")
        self._y, self._fixed = roots * data.payoffs, data.fixed.shape[1]
        self._squares, self._degrees = self._X.power(2).sum(axis=0), uses.sum() - self._fixed
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], len(roots))
        self._means = self._probe = np.zeros(len(self._squares))

    def _solved(self, penalties: Floats, payoffs: Floats, start: Floats, pull: Any = 0) -> Floats:
        X, penalties = self._X, np.pad(penalties, (self._fixed, 0))
        scales = 1 / np.sqrt(np.maximum(self._squares + penalties, 1e-12))

        def product(vector: Floats) -> Floats:
            return scales * (X.T @ (X @ (scales * vector)) + penalties * scales * vector)

        matrix = LinearOperator((len(scales),) * 2, product, dtype=float)
        target = scales * (X.T @ payoffs + pull)
        solution = cg(matrix, target, start / scales, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)[0]
        return scales * solution

    def _fit(self, penalties: Floats) -> float:
        """σ², with the means kept as the start of the next solve."""
        self._means = self._solved(penalties, self._y, self._means)
        squares = np.sum((self._y - self._X @ self._means) ** 2)
        return float((squares + penalties @ self._means[self._fixed :] ** 2) / self._degrees)

    def __call__(self, variances: Floats) -> tuple[Floats, Floats, float, float]:
        """A `Solve` that claims no evidence. Hutchinson's estimate gives each size's share."""
        noise, sizes = self._fit(1 / variances), self._data.library.sizes
        self._probe = self._solved(1 / variances, self._signs, self._probe)
        totals = np.bincount(sizes, (self._probe * (self._X.T @ self._signs))[self._fixed :])
        alone = 1 - 1 / (1 + variances * self._squares[self._fixed :])
        shares = alone * (totals / np.bincount(sizes, alone).clip(1e-12)).clip(1e-3, 1)[sizes]
        return self._means[self._fixed :], shares, noise, 0.0

    def effects(self, penalties: Floats, draws: int = 0, seed: int = 0) -> tuple[Effects, float]:
        """The mean, or so many posterior draws, each the fit to perturbed data; and σ."""
        sigma, random = math.sqrt(self._fit(penalties)), np.random.default_rng(seed)
        roots, values = np.sqrt(np.pad(penalties, (self._fixed, 0))), self._means

        def error() -> Floats:
            noise, pull = random.normal(size=len(self._y)), roots * random.normal(size=len(roots))
            return sigma * self._solved(penalties, noise, 0 * roots, pull)

        values = values + np.array([error() for _ in range(draws)]) if draws else values
        fixed, values = np.split(values, [self._fixed], axis=-1)
        return Effects(np.arange(len(penalties)), values, fixed), sigma
