"""Forward stepwise selection, also known as orthogonal least squares."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from pcsg_jax.device.arrays import divide_or_zero, first_largest
from pcsg_jax.device.loops import repeat
from pcsg_jax.estimators.bgcp import BGCP, BgcpState, init
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
)
from pcsg_jax.estimators.parts.greedy import greedy_fit
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.validation import HeldOut, checked_validation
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
) -> Fit:
    """Greedily add the column that lowers the residual sum of squares most.

    That is BGCP with each correlation divided by its column's distance from the span of those
    chosen. The arguments and the result are those of `bgcp`.

    >>> X = jnp.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
    >>> print(stepwise(X, X @ jnp.array([2, 0, 4]), k_max=2).theta.round(2))
    [2. 0. 4.]
    """
    data, k_max = checked_data(X, y), checked_count("k_max", k_max)
    check_at_least_zero(eta=eta, steps=steps)
    held_out = validation and checked_validation(validation, data[0].shape[1])
    return _stepwise(data, eta, steps, held_out, min(k_max, *data[0].shape), bool(intercept))


def step(problem: Problem, k: Array, state: BgcpState) -> BgcpState:
    factor, rounding = state
    # A correlation within rounding of zero is noise, which the division would blow up.
    correlations = jnp.where(jnp.abs(factor.correlations) > rounding, factor.correlations, 0)
    gains = divide_or_zero(correlations**2, factor.squared_distance)
    best = factor.candidate(problem.X, first_largest(gains))
    factor = factor.refit(k, best, best.is_above(rounding)).updated(problem.X, k)
    return BgcpState(factor, rounding + factor.rounding_of(k))


@partial(jax.jit, static_argnames=("k_max", "intercept"))
def _stepwise(
    data: Data,
    eta: Array,
    steps: Array | None,
    held_out: HeldOut | None,
    k_max: int,
    intercept: bool,
) -> Fit:
    problem = Problem.pose(*data, intercept)
    length = k_max if steps is None else jnp.minimum(steps, k_max).astype(int)
    end = repeat(length, k_max, partial(step, problem), init(problem, k_max))
    return greedy_fit(problem, end.factor, end.rounding, length, eta, held_out)


STEPWISE = replace(BGCP, fit=stepwise, name="stepwise", margin=None, colour="#88CCEE")
