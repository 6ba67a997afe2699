"""Least squares on a support: by a factor of its Gram matrix, or by conjugate gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon, take_each, upper_panels
from pcsg_jax.device.loops import at_width, bounded_while_loop, while_loop
from pcsg_jax.device.sparse import places_of
from pcsg_jax.estimators.parts.iteration import Approximation
from pcsg_jax.estimators.parts.problem import Problem

_MOST_SOLVES = 8  # on an accelerator
_PANEL = 64
_MOST_GRADIENT_STEPS = 2000


class Gathered(NamedTuple):
    """A support's columns, in slots. The spare slots hold zeros."""

    indices: Int[Array, " k"]
    filled: Bool[Array, " k"]
    columns: Float[Array, "k T"]

    @classmethod
    def of(cls, problem: Problem, support: Bool[Array, " m"], slots: int) -> "Gathered":
        indices, filled = places_of(support, min(slots, len(support)))
        return cls(indices, filled, problem.X.columns(indices) * filled[:, None])

    def subset(self, support: Bool[Array, " m"], slots: int) -> "Gathered":
        """The columns of a smaller support. Taking them from here is faster than from X."""
        marks = take_each(support, self.indices) & self.filled
        places, filled = places_of(marks, min(slots, len(marks)))
        columns = take_each(self.columns, places) * filled[:, None]
        return Gathered(take_each(self.indices, places), filled, columns)


class Refined(NamedTuple):
    values: Float[Array, " k"]
    residual: Float[Array, " T"]
    length: Float[Array, ""]  # of the latest change in the residual
    goes_on: Bool[Array, ""]


def by_factor(problem: Problem, gathered: Gathered, most: Array) -> Approximation:
    """For up to `most` columns. Of copies the first counts; other ties go to the least norm."""
    indices, filled, columns = gathered
    rows, size = problem.X.design.rows_in_use(), problem.X.shape[1]

    def solve(width: int) -> tuple[Array, Array]:
        gram = at_width(rows, columns.shape[1], lambda used: _upper_gram(columns[:width, :used]))
        end = _refined(columns[:width], gram, filled[:width], problem.y.unit)
        return jnp.pad(end.values, (0, len(indices) - width)), end.residual

    values, residual = at_width(most, len(indices), solve)
    places = jnp.where(filled, indices, size + jnp.arange(len(indices)))
    zeros = jnp.zeros(size, values.dtype)
    return Approximation(zeros.at[places].set(values, mode="drop", unique_indices=True), residual)


def _upper_gram(columns: Float[Array, "k T"]) -> Float[Array, "k k"]:
    """The factorisation reads only one triangle, so only panels that hold some of it are made."""
    return upper_panels(lambda i, j: dot(columns[i], columns[j].T), len(columns), _PANEL)


def _refined(columns: Array, gram: Array, filled: Array, y: Float[Array, " T"]) -> Refined:
    """A slight ridge keeps the factor regular, and refinement against the residual undoes it."""
    # Copies of a column would share its value, and H_K might then keep only a part of it.
    are_copies = jnp.triu(jnp.abs(gram) > 1 - 16 * epsilon(), 1)
    # As a product it runs along the rows; `any` down the columns would stride through memory.
    is_first = dot(jnp.ones_like(gram[0]), are_copies.astype(gram.dtype)) == 0
    ridge = jnp.where(filled & is_first, 32 * epsilon(), 1)
    gram = jnp.where(is_first[:, None] & is_first, gram, 0) + jnp.diag(ridge)
    # LAPACK stores by columns, so the upper triangle reaches it with the fewest copies.
    upper = lax.linalg.cholesky(gram.T, symmetrize_input=False).T

    def refine(state: Refined) -> Refined:
        correction = cho_solve((upper, False), dot(columns, state.residual) * is_first)
        change = dot(correction, columns)
        length = jnp.linalg.norm(change)
        # Each correction is to the one before as the next will be to it.
        goes_on = (length**2 > epsilon() * state.length) & (length < 0.9 * state.length)
        return Refined(state.values + correction, state.residual - change, length, goes_on)

    start = Refined(0 * ridge, y, 2 + 0 * ridge[0], jnp.bool(True))
    return bounded_while_loop(lambda state: state.goes_on, refine, start, _MOST_SOLVES)


class GradientState(NamedTuple):
    coefficients: Float[Array, " m"]
    residual: Float[Array, " T"]
    direction: Float[Array, " m"]
    squared_gradient: Float[Array, ""]
    steps: Int[Array, ""]


def by_gradients(problem: Problem, support: Bool[Array, " m"], start: Array) -> Approximation:
    """CGLS from `start`, to rounding. It holds no column, and needs only products with X."""
    X, y = problem

    def gradient_at(residual: Array) -> Array:
        return jnp.where(support, X.rmatvec(residual), 0)

    def step(state: GradientState) -> GradientState:
        change = X.matvec(state.direction)
        length = divide_or_zero(state.squared_gradient, dot(change, change))
        residual = state.residual - length * change
        gradient = gradient_at(residual)
        squared = dot(gradient, gradient)
        direction = gradient + squared / state.squared_gradient * state.direction
        moved = state.coefficients + length * state.direction
        return GradientState(moved, residual, direction, squared, state.steps + 1)

    def unfinished(state: GradientState) -> Array:
        return (state.squared_gradient > (2 * epsilon()) ** 2) & (
            state.steps < _MOST_GRADIENT_STEPS
        )

    start = jnp.where(support, start, 0)
    residual = y.unit - X.matvec(start)
    gradient = gradient_at(residual)
    first = GradientState(start, residual, gradient, dot(gradient, gradient), jnp.int32(0))
    return Approximation(*while_loop(unfinished, step, first)[:2])
