"""Run a fixed-point iteration until it converges, stalls or diverges."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import choose, epsilon
from pcsg_jax.device.loops import while_loop
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Status

_STEADY = 20
_BLOWN_UP = 1e3  # the residual, over ‖y‖


class Approximation(NamedTuple):
    """One iterate, on the standardised scale."""

    coefficients: Float[Array, " m"]
    residual: Float[Array, " T"]
    memory: Any = None  # whatever else the next step needs


class Iteration(NamedTuple):
    estimate: Approximation
    best: Float[Array, " m"]  # the coefficients with the least residual
    lows: Float[Array, " 2"]  # of the residual's norm and of the step length
    latest_low: Int[Array, ""]
    falls: Int[Array, ""]  # how many steps in a row have lowered ‖θ‖₁
    steps: Int[Array, ""]
    has_converged: Bool[Array, ""]


def iterate(
    problem: Problem,
    step: Callable[[Approximation], Approximation],
    start: Approximation,
    max_iter: ArrayLike,
    patience: int,
    steps_per_check: int = 4,
) -> tuple[Float[Array, " m"], Int[Array, ""], Int[Array, ""]]:
    """The coefficients, the status and the steps taken.

    It ends at a perfect fit or a fixed point. An iteration that fails may also cycle or wander for
    ever. It is stopped after `patience` steps in which neither the residual nor the step length
    reaches a new low, and has diverged if it then fits worse than θ = 0.
    """

    def residual_norm(state: Iteration) -> Array:
        return jnp.linalg.norm(state.estimate.residual)

    def is_moving(state: Iteration) -> Array:
        # Among dependent columns, θ can move by equal steps toward a smaller ‖θ‖₁ at the same fit.
        is_improving = (state.steps - state.latest_low < patience) | (state.falls >= _STEADY)
        return ~state.has_converged & is_improving & (residual_norm(state) < _BLOWN_UP)

    def advance(state: Iteration) -> Iteration:
        new = step(state.estimate)
        length = jnp.linalg.norm(new.coefficients - state.estimate.coefficients)
        sizes = jnp.stack([jnp.linalg.norm(new.residual), length])
        is_low, steps = sizes < 0.999 * state.lows, state.steps + 1
        is_fixed = length <= 2 * epsilon() * jnp.linalg.norm(new.coefficients)
        has_fallen = jnp.sum(jnp.abs(new.coefficients) - jnp.abs(state.estimate.coefficients)) < 0
        return Iteration(
            new,
            choose(is_low[0], new.coefficients, state.best),
            jnp.where(is_low, sizes, state.lows),
            jnp.where(is_low.any(), steps, state.latest_low),
            jnp.where(has_fallen, state.falls + 1, 0),
            steps,
            is_fixed | (sizes[0] <= problem.y.rounding),
        )

    lows, zero = jnp.array([1, jnp.inf], start.coefficients.dtype), jnp.int32(0)
    first = Iteration(start, start.coefficients, lows, zero, zero, zero, problem.y.norm == 0)
    end = while_loop(
        lambda state: is_moving(state) & (state.steps < max_iter), advance, first, steps_per_check
    )
    has_diverged = ~end.has_converged & ~is_moving(end) & ~(residual_norm(end) <= 1)
    status = jnp.where(is_moving(end), Status.ITERATION_LIMIT, Status.OK)
    coefficients = jnp.where(has_diverged, end.best, end.estimate.coefficients)
    # In a perfect fit, what is left of a false column's value is rounding error.
    is_noise = jnp.maximum(residual_norm(end), jnp.abs(coefficients) / 4) <= problem.y.rounding
    status = jnp.where(has_diverged, Status.DIVERGED, status)
    return jnp.where(is_noise, 0, coefficients), status, end.steps
