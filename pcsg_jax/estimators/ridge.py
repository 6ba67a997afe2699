"""Ridge regression: the posterior mean under a dense normal prior."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.common.ranges import Size
from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon
from pcsg_jax.device.padding import ROW_UNIT, bucket_size
from pcsg_jax.estimators.base import (
    Arguments,
    Estimator,
    Setting,
    Stage,
    Told,
    Tuning,
    refuse_with_tuning,
)
from pcsg_jax.estimators.ols import normal_equations
from pcsg_jax.estimators.parts.checks import Data, Matrix, Vector, check_at_least_zero, checked_data
from pcsg_jax.estimators.parts.linear import (
    cholesky_solve,
    conjugate_gradients,
)
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status

_DIRECT_UP_TO = 2048
_DENSE_ENTRIES_UP_TO = 1 << 24
_SMALLEST_DEFAULT_ALPHA = 1e-2
_PATH_LENGTH = 160


def ridge(
    X: Matrix,
    y: Vector,
    alpha: ArrayLike,
    intercept: bool = False,
    *,
    solver: str = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = 10_000,
) -> Fit:
    """Minimise ‖y - Xθ‖² + α‖θ‖², where α = σ²/τ² gives the posterior mean.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        alpha: α.
        intercept: Whether to fit one. It has no penalty.
        solver: "direct" (Cholesky), "cg" (conjugate gradients, which form no matrix), or "auto"
            to choose by size.
        tol: The relative residual at which conjugate gradients stop; by default, near rounding.
        max_iter: Their most iterations.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` if α is too small to make the system regular.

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
            _dual(problem, alpha) if wide else normal_equations(problem, penalties)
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
        quadratic_form=lambda vector: dot(vector, multiply(vector)),
    )
    return dot(columns, weights) * norms, regular


def options(
    setting: Setting,
    *,
    alpha: Size | None = None,
    intercept: bool = False,
    solver: Literal["auto", "direct", "cg"] = "auto",
) -> Arguments:
    """By default α is σ² over the variance of an entry of θ*."""
    refuse_with_tuning(setting, alpha=alpha)
    if setting.counts_columns:
        raise InputError(
            f'tune = "{setting.criterion}" counts the columns of a fit, and ridge keeps them all. '
            'Use "cv".'
        )
    variance = setting.k * setting.mean_square / setting.coalitions
    default: float | Told = 1.0
    if variance and setting.sigma is not None:
        default = max(setting.sigma**2 / variance, _SMALLEST_DEFAULT_ALPHA)
    elif variance:
        default = Told("sigma", power=2, factor=1 / variance, least=_SMALLEST_DEFAULT_ALPHA)
    return {"alpha": default if alpha is None else alpha, "intercept": intercept, "solver": solver}


def factors_gram(arguments: Arguments) -> bool:
    return arguments.get("solver") != "cg"


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    # The dual system has a row and a column for each row of the design, spare ones too.
    is_wide = bucket_size(setting.episodes, ROW_UNIT // 2) < setting.coalitions
    by_rounding = Status.PRECISION_LIMIT, Status.NOT_APPLICABLE, Status.PATH_EDGE
    is_dual = is_wide and factors_gram(arguments)
    return [Stage(arguments, pads_rows=not is_dual, float64_on=by_rounding)]


def path(problem: Problem, arguments: Arguments) -> Array:
    """Down from 1,000 times the columns' mean squared norm, by 1e-8 in every 49 steps."""
    X = problem.X
    unit = jnp.sum(divide_or_zero(1, X.inverse_norms**2)) / X.design.library_size()
    return unit * 10 ** (3 - 8 * np.arange(_PATH_LENGTH) / 49)


RIDGE = Estimator(
    ridge,
    takes="standardized",
    options=options,
    stages=stages,
    tuning=Tuning("alpha", path),
    factors_gram=factors_gram,
    colour="#56B4E9",
)
