"""Proximal gradient steps for the Lasso."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import choose, dot, epsilon
from pcsg_jax.device.loops import while_loop
from pcsg_jax.estimators.parts.linear import largest_eigenvalue
from pcsg_jax.estimators.parts.objective import Iterate, Objective

_LIPSCHITZ_MARGIN = 1.1


def soft_threshold(values: Array, thresholds: ArrayLike, positive: bool = False) -> Array:
    """The proximal operator of the ℓ1 norm; with `positive`, restricted to values of at least 0."""
    shrunk = values - jnp.clip(values, -jnp.asarray(thresholds), thresholds)
    return jnp.maximum(shrunk, 0) if positive else shrunk


def momentum(t: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """FISTA's t_{k+1}, and the weight (t_k - 1)/t_{k+1} of its extrapolation, from t_k."""
    following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    return following, (t - 1) / following


class RestartedState(NamedTuple):
    iterate: Iterate  # x_k
    extrapolated: Iterate  # y_{k+1}, where the next step starts
    t: Float[Array, ""]  # t_{k+1}
    lipschitz: Float[Array, ""]  # L, the inverse of the step size
    gap: Float[Array, ""]
    iterations: Int[Array, ""]


def proximal_gradient(
    objective: Objective,
    start: Iterate,
    tol: ArrayLike,
    max_iter: ArrayLike,
    accelerated: bool,
    loop: Callable[..., RestartedState] = while_loop,
) -> tuple[Iterate, Int[Array, ""]]:
    """The last iterate and the step count, on columns of norm 1.

    Unlike the textbook's, it finds L by backtracking, and restarts the momentum as O'Donoghue and
    Candès (2015) do.
    """

    def step(state: RestartedState) -> RestartedState:
        point, lipschitz = state.extrapolated, state.lipschitz
        gradient_step = point.coefficients + point.correlations / lipschitz
        new = soft_threshold(gradient_step, objective.penalties / lipschitz, objective.positive)
        iterate = objective.at(new)

        # Backtracking: where the step shows L to be too small, raise L and discard the step.
        difference = new - point.coefficients
        squared_length = dot(difference, difference)
        curvature = dot(difference, point.correlations - iterate.correlations)
        rounding = 8 * epsilon() * jnp.sqrt(squared_length)
        too_long = curvature > lipschitz * (squared_length + rounding)
        iterate = choose(too_long, state.iterate, iterate)
        lipschitz = jnp.where(too_long, _LIPSCHITZ_MARGIN * curvature / squared_length, lipschitz)

        extrapolated, t = iterate, state.t
        if accelerated:
            restarts = too_long | (dot(difference, new - state.iterate.coefficients) < 0)
            t, extrapolation = momentum(jnp.where(restarts, 1, state.t))
            # The gradient is linear in β, so it is extrapolated too, and costs no product.
            extrapolated = jax.tree.map(
                lambda x, before: x + extrapolation * (x - before), iterate, state.iterate
            )
        gap = objective.relative_gap(iterate)
        return RestartedState(iterate, extrapolated, t, lipschitz, gap, state.iterations + 1)

    def unfinished(state: RestartedState) -> Bool[Array, ""]:
        # Rounding errors put a floor under the gap, which a smaller `tol` could never pass.
        floor = epsilon() * (16 + state.lipschitz) * jnp.sum(jnp.abs(state.iterate.coefficients))
        return (state.gap > jnp.maximum(tol, floor)) & (state.iterations < max_iter)

    lipschitz = _LIPSCHITZ_MARGIN * largest_eigenvalue(objective.gram_times, objective.Xty)
    gap = objective.relative_gap(start)
    end = loop(
        unfinished, step, RestartedState(start, start, 1 + 0 * gap, lipschitz, gap, jnp.int32(0))
    )
    return end.iterate, end.iterations
