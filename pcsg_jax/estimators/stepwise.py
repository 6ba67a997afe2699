"""Forward stepwise selection, also known as orthogonal least squares."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.device.arrays import divide_or_zero
from pcsg_jax.estimators.bgcp import BGCP, BgcpState, correlation, pursue
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.result import Fit


def stepwise(
    X: Matrix,
    y: Vector,
    k_max: int,
    eta: ArrayLike = 0.0,
    intercept: bool = False,
    *,
    steps: ArrayLike | None = None,
    validation: tuple[Matrix, Vector] | None = None,
    prior: Any = None,
) -> Fit:
    """Greedily add the column that lowers the residual sum of squares most.

    That is BGCP with each correlation divided by its column's distance from the span of those
    chosen. The arguments and the result are those of `bgcp`.

    >>> X = jnp.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
    >>> print(stepwise(X, X @ jnp.array([2, 0, 4]), k_max=2).theta.round(2))
    [2. 0. 4.]
    """
    return pursue(partial_correlation, X, y, k_max, eta, intercept, steps, validation, prior)


def partial_correlation(state: BgcpState) -> Float[Array, " m"]:
    # A correlation within rounding of zero is noise, which the division would blow up.
    sizes = jnp.where(correlation(state) > state.rounding, correlation(state), 0)
    return divide_or_zero(sizes, jnp.sqrt(jnp.maximum(state.factor.squared_distance, 0)))


STEPWISE = replace(BGCP, fit=stepwise, name="stepwise", margin=None, colour="#88CCEE")
