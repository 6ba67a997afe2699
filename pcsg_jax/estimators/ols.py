"""Ordinary least squares: the paper's dense baseline, DLS."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from pcsg_jax.estimators.parts.checks import Data, checked_data
from pcsg_jax.estimators.parts.linear import cholesky_solve
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status


def ols(X: Any, y: Any, intercept: bool = False) -> Fit:
    """Minimise ‖y - Xθ‖². The status is `NOT_APPLICABLE` unless X has full column rank.

    >>> print(ols([[1, 0], [1, 1], [0, 1]], [2.0, 6.0, 4.0]).theta.round(2))
    [2. 4.]
    """
    return _ols(checked_data(X, y), bool(intercept))


@partial(jax.jit, static_argnames="intercept")
def _ols(data: Data, intercept: bool) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    rows, coalitions = X.shape
    if rows < coalitions + intercept:
        return problem.answer(jnp.zeros_like(X.means), Status.NOT_APPLICABLE)

    def solve() -> tuple[jax.Array, jax.Array]:
        return cholesky_solve(
            X.gram(),
            residual_at=lambda solution: X.rmatvec(y.unit - X.matvec(solution)),
            curvature=lambda vector: jnp.sum(X.matvec(vector) ** 2),
        )

    enough_rows = jnp.count_nonzero(X.design.row_scale) >= coalitions + intercept
    coefficients, regular = jax.lax.cond(
        enough_rows & X.usable.all(), solve, lambda: (jnp.zeros_like(X.means), jnp.bool(False))
    )
    return problem.answer(coefficients, jnp.where(regular, Status.OK, Status.NOT_APPLICABLE))
