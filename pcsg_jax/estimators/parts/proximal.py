"""Proximal gradient descent on ½‖y - Xβ‖² + Σ penalty_j |β_j|, for ‖y‖ = ‖X_j‖ = 1.

The data enter only through Xᵀy and products with XᵀX, so the same loop serves the whole
library and a working set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from pcsg_jax.device.arrays import choose, divide_or_zero, dot, epsilon
from pcsg_jax.device.loops import while_loop
from pcsg_jax.estimators.parts.linear import Operator, generic_vector

_POWER_ITERATIONS = 6
_CURVATURE_MARGIN = 1.1


class Objective(NamedTuple):
    gram_times: Operator
    payoff_correlations: Float[Array, " n"]
    penalties: Float[Array, " n"]


class Point(NamedTuple):
    coefficients: Float[Array, " n"]
    correlations: Float[Array, " n"]  # Xᵀr, the negative gradient


class State(NamedTuple):
    point: Point
    ahead: Point  # where the next step starts: `point` plus momentum
    momentum: Float[Array, ""]
    curvature: Float[Array, ""]  # the inverse step size
    gap: Float[Array, ""]
    iterations: Int[Array, ""]


def relative_gap(payoff_correlations: Array, penalties: Array, point: Point) -> Float[Array, ""]:
    """The duality gap over ½‖y‖², with the residual shrunk until it is dual feasible."""
    coefficients, correlations = point
    # Below rounding a correlation is zero; without this floor λ = 0 could never be certified.
    excess = jnp.max(jnp.abs(correlations) / jnp.maximum(penalties, 8 * epsilon()))
    shrink = 1 / jnp.maximum(excess, 1)
    squared_residual = jnp.maximum(1 - dot(coefficients, payoff_correlations + correlations), 0)
    slack = jnp.sum(penalties * jnp.abs(coefficients) - shrink * coefficients * correlations)
    return (1 - shrink) ** 2 * squared_residual + 2 * jnp.abs(slack)


def descend(
    objective: Objective,
    start: Point,
    tol: ArrayLike,
    max_iter: ArrayLike,
    accelerated: bool,
    loop: Callable[..., State] = while_loop,
) -> State:
    """ISTA, or FISTA with O'Donoghue and Candès's gradient restart, until the gap is `tol`."""
    gram_times, payoff_correlations, penalties = objective

    def step(state: State) -> State:
        moved = state.ahead.coefficients + state.ahead.correlations / state.curvature
        threshold = penalties / state.curvature
        coefficients = moved - jnp.clip(moved, -threshold, threshold)
        point = Point(coefficients, payoff_correlations - gram_times(coefficients))

        # Power iteration can fall short, so a step that meets more curvature is taken again.
        stride = coefficients - state.ahead.coefficients
        length = dot(stride, stride)
        bend = dot(stride, state.ahead.correlations - point.correlations)
        too_long = bend > state.curvature * (length + 8 * epsilon() * jnp.sqrt(length))
        point = choose(too_long, state.point, point)
        curvature = jnp.where(too_long, _CURVATURE_MARGIN * bend / length, state.curvature)

        ahead, momentum = point, state.momentum
        if accelerated:
            uphill = dot(stride, coefficients - state.point.coefficients) < 0
            previous = jnp.where(uphill | too_long, 1, state.momentum)
            momentum = (1 + jnp.sqrt(1 + 4 * previous**2)) / 2
            push = (previous - 1) / momentum
            # The gradient is linear, so it extrapolates with the point and costs no product.
            pairs = zip(point, state.point, strict=True)
            ahead = Point(*(new + push * (new - old) for new, old in pairs))
        gap = relative_gap(payoff_correlations, penalties, point)
        return State(point, ahead, momentum, curvature, gap, state.iterations + 1)

    gap = relative_gap(payoff_correlations, penalties, start)
    curvature = _CURVATURE_MARGIN * largest_eigenvalue(gram_times, penalties)
    first = State(start, start, jnp.ones_like(gap), curvature, gap, jnp.int32(0))
    return loop(lambda s: (s.gap > tol) & (s.iterations < max_iter), step, first)


def largest_eigenvalue(gram_times: Operator, like: Array) -> Float[Array, ""]:
    def iterate(_: Array, vector: Array) -> Array:
        return gram_times(divide_or_zero(vector, jnp.linalg.norm(vector)))

    vector = lax.fori_loop(0, _POWER_ITERATIONS, iterate, generic_vector(len(like), like.dtype))
    return jnp.maximum(jnp.linalg.norm(vector), 1)
