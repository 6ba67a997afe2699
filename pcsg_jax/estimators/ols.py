"""Ordinary least squares: the paper's dense baseline, DLS."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcsg_jax.device.arrays import dot
from pcsg_jax.device.loops import when
from pcsg_jax.estimators.base import Arguments, Estimator, Setting, Stage
from pcsg_jax.estimators.parts.checks import Data, Matrix, Vector, checked_data
from pcsg_jax.estimators.parts.linear import cholesky_solve
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status


def ols(X: Matrix, y: Vector, intercept: bool = False) -> Fit:
    """Minimise ‖y - Xθ‖².

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        intercept: Whether to fit one.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` unless X has full column rank.

    >>> print(ols([[1, 0], [1, 1], [0, 1]], [2.0, 6.0, 4.0]).theta.round(2))
    [2. 4.]
    """
    return _ols(checked_data(X, y), bool(intercept))


def normal_equations(
    problem: Problem, penalties: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """Solve (XᵀX + diag(penalties)) β = Xᵀy by Cholesky, and say whether that is regular."""
    X, y = problem
    return cholesky_solve(
        X.gram(upper_only=True) + jnp.diag(penalties),
        y.correlations,
        residual_at=lambda beta: X.rmatvec(y.unit - X.matvec(beta)) - penalties * beta,
        quadratic_form=lambda vector: jnp.sum(X.matvec(vector) ** 2) + dot(penalties, vector**2),
    )


@partial(jax.jit, static_argnames="intercept")
def _ols(data: Data, intercept: bool) -> Fit:
    problem = X, _ = Problem.pose(*data, intercept)
    rows, coalitions = X.shape
    size = X.design.library_size()
    if isinstance(size, int) and rows < size + intercept:
        return problem.answer(jnp.zeros_like(X.means), Status.NOT_APPLICABLE)

    # Columns of padding are zero, so a penalty keeps the system regular and their values zero.
    padding = jnp.arange(coalitions) >= size
    enough_rows = jnp.count_nonzero(X.design.row_scale) >= size + intercept
    coefficients, regular = when(
        enough_rows & (X.usable | padding).all(),
        lambda _: normal_equations(problem, padding.astype(X.means.dtype)),
        (jnp.zeros_like(X.means), jnp.bool(False)),
    )
    return problem.answer(coefficients, jnp.where(regular, Status.OK, Status.NOT_APPLICABLE))


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """With enough episodes, a matrix that is singular in float32 may be regular in float64."""
    if setting.episodes < setting.coalitions:
        return [Stage(arguments, float64_on=())]
    return [Stage(arguments, float64_on=(Status.PRECISION_LIMIT, Status.NOT_APPLICABLE))]


OLS = Estimator(
    ols, takes="standardized", stages=stages, factors_gram=lambda _: True, colour="#CC79A7"
)
