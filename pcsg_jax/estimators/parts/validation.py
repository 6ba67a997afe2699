"""Errors on episodes that a fit has not seen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import Index, divide_or_zero, dot, put, take, take_each, take_rows
from pcsg_jax.device.loops import repeat
from pcsg_jax.estimators.parts.checks import checked_data
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit
from pcsg_jax.model.storage import Design

_BLOCK = 64


class HeldOut(NamedTuple):
    """Episodes that a fit has not seen."""

    design: Design
    payoffs: Float[Array, " T"]

    def error(self, fit: Fit) -> Float[Array, ""]:
        """The sum of squares; NaN for a fit that failed."""
        scale = self.design.row_scale
        residual = (self.payoffs - fit.intercept) * scale - self.design.matvec(fit.theta)
        return dot(residual, residual)


def checked_validation(pair: tuple[Any, Any], coalitions: int) -> HeldOut:
    """From `(X, y)`, where X must have that many columns."""
    design, payoffs = checked_data(*pair)
    if design.shape[1] != coalitions:
        raise InputError(f"validation has {design.shape[1]} columns, but X has {coalitions}.")
    return HeldOut(design, payoffs)  # type: ignore[arg-type]


def best_steps(
    problem: Problem,
    factor: Cholesky,
    Qty: Float[Array, " k"],
    steps: Index,
    held_out: HeldOut,
) -> Int[Array, ""]:
    """After how many of its steps a greedy fit has the least held-out error."""
    X, y = problem
    means, scales = (take_each(each, factor.chosen)[:, None] for each in (X.means, X.inverse_norms))
    capacity = len(Qty)

    def add_block(errors: Array, block: Design, first: Index) -> Array:
        columns = (block.columns(factor.chosen) - means * block.row_scale) * scales
        payoffs = take_rows(held_out.payoffs, first, block.shape[0])

        def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            errors, residual = state
            residual -= take(Qty, k) * dot(take(factor.L_inv, k), columns)
            return put(errors, k + 1, take(errors, k + 1) + dot(residual, residual)), residual

        residual = divide_or_zero((payoffs - y.mean) * block.row_scale, y.norm)
        errors = put(errors, 0, errors[0] + dot(residual, residual))
        return repeat(steps, capacity, step, (errors, residual))[0]

    errors = held_out.design.fold(add_block, jnp.zeros(capacity + 1, y.norm.dtype), _BLOCK)
    return jnp.argmin(jnp.where(jnp.arange(capacity + 1) <= steps, errors, jnp.inf))
