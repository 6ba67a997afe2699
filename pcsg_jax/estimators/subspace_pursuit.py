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
    Subproblem,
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
    cg: bool = False,
) -> Fit:
    """Fit the support and the K largest of Xᵀr, keep K and refit, while ‖r‖ falls.

    Args:
        X: The design, (T, m). Its columns are scaled to norm 1 for the fit.
        y: The payoffs, (T,).
        k: K, the number of columns to keep.
        intercept: Whether to fit one.
        max_iter: The most steps.
        k_max: A static bound on `k`, which may then be traced.
        cg: Whether to use X only through its products, and solve by conjugate gradients.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` where 2K > T.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> fit = subspace_pursuit(X, 3 * X[:, 7] - 2 * X[:, 42], k=2)
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    return Pursuit(step, width=2).fit(X, y, k, intercept, max_iter, k_max, cg)


def step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    theta, gradient = current.coefficients, problem.X.rmatvec(current.residual)
    union = (theta != 0) | sparsity.largest(gradient)
    on_union = Subproblem.of(problem, union, sparsity.times(2))
    merged = on_union.least_squares(near=theta).coefficients
    new = on_union.narrowed(sparsity.largest(merged), sparsity).least_squares(near=merged)
    falls = jnp.linalg.norm(new.residual) < jnp.linalg.norm(current.residual)
    return choose(falls & ~same_support(new, current), new, current)


SUBSPACE_PURSUIT = pursuit_record(subspace_pursuit, colour="#44AA99")
