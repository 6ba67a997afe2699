"""Ridge regression: the posterior mean under a dense normal prior."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon
from pcsg_jax.errors import require_choice
from pcsg_jax.estimators.parts.checks import Data, check_at_least_zero, checked_data
from pcsg_jax.estimators.parts.linear import (
    cholesky_solve,
    conjugate_gradients,
    penalized_least_squares,
)
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status

_DIRECT_UP_TO = 2048
_DENSE_ENTRIES_UP_TO = 1 << 24


def ridge(
    X: Any,
    y: Any,
    alpha: ArrayLike,
    intercept: bool = False,
    *,
    solver: str = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = 10_000,
) -> Fit:
    """Minimise ‖y - Xθ‖² + α‖θ‖², where α = σ²/τ² gives the posterior mean.

    `solver` is "direct" (Cholesky), "cg" (conjugate gradients, to a relative residual of `tol`,
    with no matrix formed), or "auto" to choose by size.

    `X` is (T, m), and `y` (T,).

    >>> ridge([[1.0], [1.0]], [3.0, 3.0], alpha=1.0).theta.round(3).tolist()
    [2.0]
    """
    data = checked_data(X, y)
    check_at_least_zero(alpha=alpha, tol=tol, max_iter=max_iter)
    require_choice("solver", solver, ("auto", "direct", "cg"))
    direct = solver == "direct" or (solver == "auto" and is_small(*data[0].shape))
    tol = epsilon() ** 0.9 if tol is None else tol
    return _ridge(data, alpha, tol, max_iter, direct, bool(intercept))


def is_small(rows: int, coalitions: int) -> bool:
    """Whether the direct solver is the better one at this size."""
    small_dual = rows <= _DIRECT_UP_TO and rows * coalitions <= _DENSE_ENTRIES_UP_TO
    return coalitions <= _DIRECT_UP_TO or small_dual


@partial(jax.jit, static_argnames=("direct", "intercept"))
def _ridge(
    data: Data, alpha: Array, tol: Array, max_iter: Array, direct: bool, intercept: bool
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    penalties = jnp.where(X.usable, alpha * X.inverse_norms**2, 1)
    if direct:
        wide = X.shape[0] < X.shape[1]
        coefficients, regular = (
            _dual(problem, alpha) if wide else penalized_least_squares(problem, penalties)
        )
        status = jnp.where(regular, Status.OK, Status.NOT_APPLICABLE)
        return problem.answer(coefficients, status, alpha >= 0)

    scale = jax.lax.rsqrt(1 + penalties)  # to a unit diagonal

    def multiply(vector: Array) -> Array:
        return scale * (X.rmatvec(X.matvec(scale * vector)) + penalties * scale * vector)

    scaled, used, converged = conjugate_gradients(multiply, scale * y.correlations, tol, max_iter)
    status = jnp.where(converged, Status.OK, Status.ITERATION_LIMIT)
    return problem.answer(scale * scaled, status, alpha >= 0, iterations=used)


def _dual(problem: Problem, alpha: Array) -> tuple[Array, Array]:
    """θ = Xᵀ(XXᵀ + αI)⁻¹y: a smaller and better conditioned system when T < m."""
    X, y = problem
    norms = divide_or_zero(1, X.inverse_norms)
    columns = X.columns(jnp.arange(X.shape[1])) * norms[:, None]
    # Unused rows, and the direction that centring removed, carry no data. Filling them in
    # changes no solution, and keeps the system regular as α falls.
    ones = X.design.row_scale
    filler = jnp.max(norms) ** 2
    diagonal = jnp.where(ones == 0, filler + 1, alpha)
    along_ones = X.centred * filler / X.episodes * ones

    def multiply(vector: Array) -> Array:
        data_part = dot(dot(columns, vector), columns)
        return data_part + diagonal * vector + along_ones * dot(ones, vector)

    weights, regular = cholesky_solve(
        dot(columns.T, columns) + jnp.diag(diagonal) + jnp.outer(along_ones, ones),
        y.unit,
        residual_at=lambda solution: y.unit - multiply(solution),
        curvature=lambda vector: dot(vector, multiply(vector)),
    )
    return dot(columns, weights) * norms, regular
