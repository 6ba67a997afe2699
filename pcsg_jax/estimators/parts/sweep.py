"""A least-squares fit that gains or loses a column by rank-one updates: the sweep operator."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import dot, put, take, take_each
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.problem import Problem, span_tolerance


class Additions(NamedTuple):
    """How every column relates to a support that could take one more."""

    allowed: Bool[Array, " m"]
    correlations: Float[Array, " m"]
    squared_distance: Float[Array, " m"]

    def gains(self) -> Float[Array, " m"]:
        """What each column would explain; -∞ if it cannot join."""
        can_join = self.allowed & (self.squared_distance > span_tolerance())
        return jnp.where(can_join, self.correlations**2 / self.squared_distance, -jnp.inf)


class Sweep(NamedTuple):
    """The fit on a support S, for the Gram matrix G. A slot is empty where its index is -1."""

    indices: Int[Array, " k"]
    outside: Bool[Array, " m"]  # usable, and not in S
    inverse: Float[Array, "k k"]  # G_SS⁻¹
    regressions: Float[Array, "k m"]  # G_SS⁻¹ G_S·: each column regressed on S
    coefficients: Float[Array, " k"]
    correlations: Float[Array, " m"]  # Xᵀr
    squared_distance: Float[Array, " m"]  # each column's squared distance from the span of S
    rss: Float[Array, ""]

    @classmethod
    def empty(cls, problem: Problem, capacity: int, ridge: Array | None) -> "Sweep":
        factor = Cholesky.empty(problem, capacity, ridge)
        return cls(
            indices=factor.chosen - 1,
            outside=problem.X.usable,
            inverse=factor.L_inv,
            regressions=jnp.zeros((capacity, problem.X.shape[1]), factor.L_inv.dtype),
            coefficients=factor.Qty,
            correlations=factor.correlations,
            squared_distance=factor.squared_distance,
            rss=factor.rss,
        )

    @classmethod
    def of(cls, problem: Problem, factor: Cholesky) -> "Sweep":
        """The same fit, in a form that can also lose a column."""
        size, filled = len(factor.correlations), factor.filled
        inside = spread(filled.astype(factor.correlations.dtype), factor.chosen, size) > 0

        table, rows = factor.gram_table(problem.X)
        gram_rows, coefficients = take_each(table, rows), factor.coefficients()

        def regress(weights: Array) -> tuple[Array, Array]:
            inverse = dot(weights, factor.L_inv)
            return inverse, dot(inverse, gram_rows)

        inverse, regressions = lax.map(regress, factor.L_inv.T)
        return cls(
            indices=jnp.where(filled, factor.chosen, -1),
            outside=problem.X.usable & ~inside,
            inverse=inverse,
            regressions=regressions,
            coefficients=coefficients,
            correlations=problem.y.correlations - dot(coefficients, gram_rows),
            squared_distance=jnp.where(inside, 0, factor.squared_distance),
            rss=factor.rss,
        )

    @property
    def filled(self) -> Bool[Array, " k"]:
        return self.indices >= 0

    @property
    def pivots(self) -> Float[Array, " k"]:
        """1 over each slot's squared distance from the span of the others; 1 if it is empty."""
        diagonal = jnp.sum(jnp.where(jnp.eye(len(self.indices), dtype=bool), self.inverse, 0), 0)
        return jnp.where(self.filled, diagonal, 1)

    def additions(self, slot: Array | None = None) -> Additions:
        """As it is, or as if this slot were emptied."""
        if slot is None:
            return Additions(self.outside, self.correlations, self.squared_distance)
        row, pivot = take(self.regressions, slot), take(self.pivots, slot)
        correlations = self.correlations + row * (take(self.coefficients, slot) / pivot)
        return Additions(self.outside, correlations, self.squared_distance + row**2 / pivot)

    def can_take(self, column: Array, slot: Array | None = None) -> Bool[Array, ""]:
        """Whether the inverse stays accurate with `column` added, or put in place of `slot`."""
        regression, pivot = self.regressions[:, column], self.squared_distance[column]
        if slot is not None:
            freed = regression[slot] / self.pivots[slot]
            pivot += freed * regression[slot]
            regression -= freed * self.inverse[slot]
        # The pivot is a difference, whose rounding error grows with the regression's size.
        return pivot > span_tolerance() * dot(regression, regression)

    def partial_gram_row(
        self, problem: Problem, column: Array, ridge: Array | None = None
    ) -> Float[Array, " m"]:
        """Every column's product with the part of this one that is outside the span of S."""
        row = problem.X.gram_row(column, ridge)
        return row - dot(jnp.where(self.filled, row[self.indices], 0), self.regressions)

    def add(
        self, problem: Problem, column: Array, ridge: Array | None, slot: Array | None = None
    ) -> "Sweep":
        """With `column` in this empty slot, by default the first."""
        slots = jnp.arange(len(self.indices))
        slot = jnp.min(jnp.where(self.filled, len(slots) - 1, slots)) if slot is None else slot
        new_part = self.partial_gram_row(problem, column, ridge)
        pivot = self.squared_distance[column]
        direction = self.regressions[:, column] - (slots == slot)
        coefficient = self.correlations[column] / pivot
        return Sweep(
            indices=put(self.indices, slot, column),
            outside=put(self.outside, column, False),
            inverse=self.inverse + jnp.outer(direction, direction / pivot),
            regressions=self.regressions - jnp.outer(direction / pivot, new_part),
            coefficients=self.coefficients - coefficient * direction,
            correlations=self.correlations - coefficient * new_part,
            squared_distance=self.squared_distance - new_part**2 / pivot,
            rss=self.rss - coefficient * self.correlations[column],
        )

    def drop(self, slot: Array) -> "Sweep":
        """With this slot emptied."""
        pivot, row = self.inverse[slot, slot], self.regressions[slot]
        direction = put(self.inverse[slot] / pivot, slot, 1)
        step = self.coefficients[slot] / pivot
        stays = jnp.arange(len(self.indices)) != slot
        return Sweep(
            indices=put(self.indices, slot, -1),
            outside=put(self.outside, self.indices[slot], True),
            inverse=(self.inverse - jnp.outer(direction, self.inverse[slot])) * stays,
            regressions=self.regressions - jnp.outer(direction, row),
            coefficients=self.coefficients - self.coefficients[slot] * direction,
            correlations=self.correlations + step * row,
            squared_distance=self.squared_distance + row**2 / pivot,
            rss=self.rss + step * self.coefficients[slot],
        )

    def refined(
        self, problem: Problem, ridge: Array | None
    ) -> tuple[Float[Array, " k"], Float[Array, ""]]:
        """The coefficients and the RSS from the true residual, without the drift of the updates."""
        gradient, rss = problem.residual_of(jnp.maximum(self.indices, 0), self.coefficients)
        if ridge is not None:
            gradient -= ridge[self.indices] * self.coefficients
        correction = dot(self.inverse, gradient)
        coefficients = jnp.where(self.filled, self.coefficients + correction, 0)
        return coefficients, rss - dot(gradient, correction)
