"""Subspace pursuit (Dai and Milenkovic 2009)."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from pcsg_jax.device.arrays import choose
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.parts.iteration import Approximation
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.thresholding import (
    Pursuit,
    Sparsity,
    Support,
    least_squares,
    pursuit_record,
    same_support,
)
from pcsg_jax.estimators.result import Fit


def subspace_pursuit(
    X: Matrix,
    y: Vector,
    k: ArrayLike,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 1000,
    k_max: int | None = None,
) -> Fit:
    """Fit the support and the K largest of Xᵀr, keep K and refit, while ‖r‖ falls.

    Args:
        X: The design, (T, m). Its columns are scaled to norm 1 for the fit.
        y: The payoffs, (T,).
        k: K, the number of columns to keep.
        intercept: Whether to fit one.
        max_iter: The most steps.
        k_max: A static bound on `k`, which may then be traced.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` where 2K > T.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> fit = subspace_pursuit(X, 3 * X[:, 7] - 2 * X[:, 42], k=2)
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    return Pursuit(step, width=2).fit(X, y, k, intercept, max_iter, k_max)


def step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    gradient = problem.X.rmatvec(current.residual)
    support = Support.of_largest(current.coefficients, sparsity)
    merged = least_squares(problem, support.union(Support.of_largest(gradient, sparsity)))
    new = least_squares(problem, Support.of_largest(merged.coefficients, sparsity))
    falls = jnp.linalg.norm(new.residual) < jnp.linalg.norm(current.residual)
    return choose(falls & ~same_support(new, current), new, current)


SUBSPACE_PURSUIT = pursuit_record(subspace_pursuit, colour="#44AA99")
