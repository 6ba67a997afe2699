"""A least-squares fit that grows a column at a time, by a Cholesky update of the Gram matrix.

Column i joins as a unit vector q_i, its part outside the span of the earlier ones. No q_i is ever
formed: the chosen columns' Gram rows tell how every column overlaps with it (Rubinstein, Zibulevsky
and Elad's Batch-OMP).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import IN_BOUNDS, dot, put, take
from pcsg_jax.device.sparse import sum_of_rows
from pcsg_jax.estimators.parts.problem import Problem, Standardized, span_tolerance


class Offer(NamedTuple):
    """A column, as it relates to those chosen."""

    column: Int[Array, ""]
    correlation: Float[Array, ""]  # with the residual
    outside_span: Float[Array, ""]
    regression: Float[Array, " k"]  # on the chosen columns

    @property
    def amplification(self) -> Float[Array, ""]:
        """`outside_span` is a difference, whose rounding error grows by this factor."""
        return dot(self.regression, self.regression)


class Basis(NamedTuple):
    """An unused slot repeats the latest column, whose row is in the cache, with weights of zero."""

    chosen: Int[Array, " k"]
    gram_rows: Float[Array, "k m"] | None  # of the chosen columns, unless X holds all rows
    recipes: Float[Array, "k k"]  # row i makes q_i from the chosen columns: L⁻¹, for G_SS = LLᵀ
    payoff_along: Float[Array, " k"]  # q_iᵀy
    correlations: Float[Array, " m"]  # Xᵀr, and 0 for a column that is numerically in the span
    outside_span: Float[Array, " m"]  # each column's squared distance from the span

    @classmethod
    def empty(cls, problem: Problem, capacity: int, ridge: Array | None = None) -> "Basis":
        """`ridge` is added to the diagonal of the Gram matrix."""
        correlations = problem.y.correlations
        ones = jnp.ones_like(correlations)
        is_tabulated = problem.X.gram_table is not None and ridge is None
        return cls(
            chosen=jnp.zeros(capacity, jnp.int32),
            gram_rows=None if is_tabulated else jnp.zeros((capacity, len(ones)), ones.dtype),
            recipes=jnp.zeros((capacity, capacity), ones.dtype),
            payoff_along=jnp.zeros(capacity, ones.dtype),
            correlations=correlations,
            outside_span=ones if ridge is None else ones + ridge,
        )

    @property
    def filled(self) -> Bool[Array, " k"]:
        return self.payoff_along != 0

    @property
    def unexplained(self) -> Float[Array, ""]:
        return 1 - dot(self.payoff_along, self.payoff_along)

    def coefficients(self, payoff_along: Array | None = None) -> Float[Array, " k"]:
        """The least-squares fit on the chosen columns, or the one with this part along each q_i."""
        return dot(self.payoff_along if payoff_along is None else payoff_along, self.recipes)

    def gram_table(self, X: Standardized) -> tuple[Float[Array, "rows m"], Int[Array, " k"]]:
        """A table, and where in it the chosen columns' Gram rows are."""
        if self.gram_rows is not None:
            return self.gram_rows, jnp.arange(len(self.chosen))
        assert X.gram_table is not None
        return X.gram_table, self.chosen

    def offer(self, X: Standardized, column: Array) -> Offer:
        table, rows = self.gram_table(X)
        overlaps = dot(self.recipes, table.at[rows, column].get(**IN_BOUNDS))
        is_chosen = jnp.any(self.filled & (self.chosen == column))  # whatever rounding has left
        distance = jnp.where(is_chosen, 0, take(self.outside_span, column))
        return Offer(column, take(self.correlations, column), distance, dot(overlaps, self.recipes))

    def refit(self, slot: Array, offer: Offer, accepted: Array) -> "Basis":
        """With the column in `slot`, the first unused one; unchanged unless `accepted`."""
        scale = jnp.where(accepted, lax.rsqrt(offer.outside_span), 0)  # 0 masks the whole step
        slots = jnp.arange(len(self.chosen))
        direction = (slots == slot) - offer.regression
        return self._replace(
            chosen=jnp.where(slots < slot, self.chosen, offer.column),
            recipes=put(self.recipes, slot, scale * direction),
            payoff_along=put(self.payoff_along, slot, scale * offer.correlation),
        )

    def updated(self, X: Standardized, slot: Array, ridge: Array | None = None) -> "Basis":
        """After `refit`, with every column's correlation and distance brought up to date."""
        recipe = take(self.recipes, slot)
        if self.gram_rows is not None:
            # The mask also orders this write after the offer's reads, or XLA copies the table.
            row = jnp.where(take(recipe, slot) != 0, X.gram_row(take(self.chosen, slot), ridge), 0)
            self = self._replace(gram_rows=put(self.gram_rows, slot, row))
        new = sum_of_rows(recipe, *self.gram_table(X), slot + 1)  # Xᵀq
        outside_span = self.outside_span - new**2
        correlations = self.correlations - take(self.payoff_along, slot) * new
        return self._replace(
            correlations=jnp.where(outside_span > span_tolerance(), correlations, 0),
            outside_span=outside_span,
        )

    def refined(self, problem: Problem) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """q_iᵀy corrected against the true residual, and ‖r‖ before each column joined.

        Gram updates square the condition number. Summing the norms from the last column backwards
        avoids the cancellation in 1 - Σ(q_iᵀy)², which would hide any ‖r‖ below √ε.
        """
        gradient, squared_norm = problem.residual_of(self.chosen, self.coefficients())
        correction = dot(self.recipes, gradient)
        payoff_along = self.payoff_along + correction
        left_over = jnp.maximum(squared_norm - dot(correction, correction), 0)
        still_to_come = dot(jnp.triu(jnp.ones_like(self.recipes)), payoff_along**2)
        return payoff_along, jnp.sqrt(left_over + still_to_come)
