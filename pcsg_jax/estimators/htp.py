"""Hard thresholding pursuit (Foucart 2011)."""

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


def htp(
    X: Matrix,
    y: Vector,
    k: ArrayLike,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 1000,
    k_max: int | None = None,
    cg: bool = False,
) -> Fit:
    """Least squares on the support of H_K(θ + Xᵀr), until that repeats.

    Args:
        X: The design, (T, m). Its columns are scaled to norm 1 for the fit.
        y: The payoffs, (T,).
        k: K, the number of columns to keep.
        intercept: Whether to fit one.
        max_iter: The most steps.
        k_max: A static bound on `k`, which may then be traced.
        cg: Whether to use X only through its products, and solve by conjugate gradients.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` where K > T.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> fit = htp(X, 3 * X[:, 7] - 2 * X[:, 42], k=2)
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    return Pursuit(step, width=1).fit(X, y, k, intercept, max_iter, k_max, cg)


def step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    moved = current.coefficients + problem.X.rmatvec(current.residual)
    new = Subproblem.of(problem, sparsity.largest(moved), sparsity).least_squares(near=moved)
    return choose(same_support(new, current), current, new)


HTP = pursuit_record(htp, colour="#999933")
