"""Ordinary least squares: the paper's dense baseline, DLS."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from pcsg_jax.device.loops import when
from pcsg_jax.estimators.parts.checks import Data, checked_data
from pcsg_jax.estimators.parts.linear import penalized_least_squares
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status


def ols(X: Any, y: Any, intercept: bool = False) -> Fit:
    """Minimise ‖y - Xθ‖². The status is `NOT_APPLICABLE` unless X has full column rank.

    `X` is (T, m), and `y` (T,).

    >>> print(ols([[1, 0], [1, 1], [0, 1]], [2.0, 6.0, 4.0]).theta.round(2))
    [2. 4.]
    """
    return _ols(checked_data(X, y), bool(intercept))


@partial(jax.jit, static_argnames="intercept")
def _ols(data: Data, intercept: bool) -> Fit:
    problem = X, _ = Problem.pose(*data, intercept)
    rows, coalitions = X.shape
    size = X.design.library_size()
    if isinstance(size, int) and rows < size + intercept:
        return problem.answer(jnp.zeros_like(X.means), Status.NOT_APPLICABLE)

    padding = jnp.arange(coalitions) >= size
    enough_rows = jnp.count_nonzero(X.design.row_scale) >= size + intercept
    coefficients, regular = when(
        enough_rows & (X.usable | padding).all(),
        lambda _: penalized_least_squares(problem, padding.astype(X.means.dtype)),
        (jnp.zeros_like(X.means), jnp.bool(False)),
    )
    return problem.answer(coefficients, jnp.where(regular, Status.OK, Status.NOT_APPLICABLE))
