"""A least-squares fit that grows a column at a time, by a Cholesky update of the Gram matrix.

Column i joins as a unit vector q_i, its part outside the span of the earlier ones. No q_i is ever
formed: one Gram row tells how every column overlaps with it, and that is all that a step needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import dot, put, sum_of_rows, take
from pcsg_jax.estimators.parts.problem import Problem, span_tolerance


class Offer(NamedTuple):
    """A column, as it relates to those chosen."""

    column: Int[Array, ""]
    correlation: Float[Array, ""]  # with the residual
    outside_span: Float[Array, ""]
    overlaps: Float[Array, " k"]  # with each q_i
    regression: Float[Array, " k"]  # on the chosen columns

    @property
    def amplification(self) -> Float[Array, ""]:
        """`outside_span` is a difference, whose rounding error grows by this factor."""
        return dot(self.regression, self.regression)


class Basis(NamedTuple):
    """Unused slots hold zeros throughout."""

    chosen: Int[Array, " k"]
    overlaps: Float[Array, "k m"]  # q_iᵀX: at the chosen columns, the Cholesky factor
    recipes: Float[Array, "k k"]  # row i makes q_i from the chosen columns: that factor's inverse
    payoff_along: Float[Array, " k"]  # q_iᵀy
    correlations: Float[Array, " m"]  # Xᵀr, and 0 for a column that is numerically in the span
    outside_span: Float[Array, " m"]  # each column's squared distance from the span; ≤ 0 if chosen

    @classmethod
    def empty(cls, problem: Problem, capacity: int, ridge: Array | None = None) -> "Basis":
        """`ridge` is added to the diagonal of the Gram matrix."""
        correlations = problem.y.correlations
        ones = jnp.ones_like(correlations)
        return cls(
            chosen=jnp.zeros(capacity, jnp.int32),
            overlaps=jnp.zeros((capacity, len(ones)), ones.dtype),
            recipes=jnp.zeros((capacity, capacity), ones.dtype),
            payoff_along=jnp.zeros(capacity, ones.dtype),
            correlations=correlations,
            outside_span=ones if ridge is None else ones + ridge,
        )

    @property
    def filled(self) -> Bool[Array, " k"]:
        return jnp.diagonal(self.recipes) != 0

    @property
    def unexplained(self) -> Float[Array, ""]:
        return 1 - dot(self.payoff_along, self.payoff_along)

    def coefficients(self, payoff_along: Array | None = None) -> Float[Array, " k"]:
        """The least-squares fit on the chosen columns, or the one with this part along each q_i."""
        return dot(self.payoff_along if payoff_along is None else payoff_along, self.recipes)

    def offer(self, column: Array) -> Offer:
        overlaps = take(self.overlaps, column, axis=1)
        correlation, distance = take(self.correlations, column), take(self.outside_span, column)
        return Offer(column, correlation, distance, overlaps, dot(overlaps, self.recipes))

    def refit(self, slot: Array, offer: Offer, accepted: Array) -> "Basis":
        """With the column in `slot`, the first unused one; unchanged unless `accepted`."""
        scale = jnp.where(accepted, lax.rsqrt(offer.outside_span), 0)  # 0 masks the whole step
        direction = (jnp.arange(len(self.chosen)) == slot) - offer.regression
        return self._replace(
            chosen=put(self.chosen, slot, offer.column),
            recipes=put(self.recipes, slot, scale * direction),
            payoff_along=put(self.payoff_along, slot, scale * offer.correlation),
            outside_span=put(self.outside_span, offer.column, offer.outside_span * ~accepted),
        )

    def updated(self, slot: Array, offer: Offer, gram_row: Float[Array, " m"]) -> "Basis":
        """After `refit`, with all columns brought up to date from the new one's Gram row."""
        scale = take(take(self.recipes, slot), slot)
        known = sum_of_rows(offer.overlaps, self.overlaps, slot)
        overlaps = put(self.overlaps, slot, scale * (gram_row - known))
        new = take(overlaps, slot)  # or XLA would work it out again for each use
        outside_span = self.outside_span - new**2
        correlations = self.correlations - take(self.payoff_along, slot) * new
        return self._replace(
            overlaps=overlaps,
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
