"""A least-squares fit that grows a column at a time, by a Cholesky update of the Gram matrix.

Column i joins as a unit vector q_i, its part outside the span of the earlier ones. No q_i is ever
formed: the chosen columns' Gram rows tell how every column overlaps with it (Rubinstein, Zibulevsky
and Elad's Batch-OMP).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import IN_BOUNDS, divide_or_zero, dot, epsilon, put, take
from pcsg_jax.device.sparse import sum_of_rows
from pcsg_jax.estimators.parts.problem import Problem, Standardized, span_tolerance


class Candidate(NamedTuple):
    """A column, as it relates to those chosen."""

    column: Int[Array, ""]
    correlation: Float[Array, ""]  # with the residual
    squared_distance: Float[Array, ""]
    regression: Float[Array, " k"]  # on the chosen columns

    @property
    def amplification(self) -> Float[Array, ""]:
        """`squared_distance` is a difference, whose rounding error grows by this factor."""
        return dot(self.regression, self.regression)

    def is_admissible(self, rounding: Array) -> Bool[Array, ""]:
        """Whether to add it. A step that chased rounding errors would amplify them."""
        is_independent = self.squared_distance >= 4 * epsilon() * (1 + self.amplification)
        return is_independent & (jnp.abs(self.correlation) > rounding)

    def is_above(self, rounding: Array) -> Bool[Array, ""]:
        """`is_admissible`, as copies of an earlier `bgcp.py` call it."""
        return self.is_admissible(rounding)


class Cholesky(NamedTuple):
    """The least-squares fit on a support S, with X_S = QLᵀ.

    An unused slot repeats the latest column, whose row is in the cache, with weights of zero.
    """

    chosen: Int[Array, " k"]
    gram_rows: Float[Array, "k m"] | None  # of the chosen columns, unless X holds all rows
    L_inv: Float[Array, "k k"]  # for G_SS = LLᵀ; row i makes q_i from the chosen columns
    Qty: Float[Array, " k"]  # q_iᵀy
    correlations: Float[Array, " m"]  # Xᵀr, and 0 for a column that is numerically in the span
    squared_distance: Float[Array, " m"]  # each column's squared distance from the span

    @classmethod
    def empty(cls, problem: Problem, capacity: int, ridge: Array | None = None) -> "Cholesky":
        """`ridge` is added to the diagonal of the Gram matrix."""
        correlations = problem.y.correlations
        ones = jnp.ones_like(correlations)
        is_tabulated = problem.X.gram_table is not None and ridge is None
        return cls(
            chosen=jnp.zeros(capacity, jnp.int32),
            gram_rows=None if is_tabulated else jnp.zeros((capacity, len(ones)), ones.dtype),
            L_inv=jnp.zeros((capacity, capacity), ones.dtype),
            Qty=jnp.zeros(capacity, ones.dtype),
            correlations=correlations,
            squared_distance=ones if ridge is None else ones + ridge,
        )

    @property
    def filled(self) -> Bool[Array, " k"]:
        """Which slots hold a column."""
        return self.Qty != 0

    @property
    def rss(self) -> Float[Array, ""]:
        """The residual sum of squares, as a share of ‖y‖²."""
        return 1 - dot(self.Qty, self.Qty)

    def coefficients(self, Qty: Array | None = None) -> Float[Array, " k"]:
        """The least-squares fit on the chosen columns, or the one with this part along each q_i."""
        return dot(self.Qty if Qty is None else Qty, self.L_inv)

    def rounding_of(self, slot: Array) -> Float[Array, ""]:
        """A bound on the error that the step in `slot` adds to the correlations."""
        return epsilon() * jnp.sum(jnp.abs(take(self.Qty, slot) * take(self.L_inv, slot)))

    def gram_table(self, X: Standardized) -> tuple[Float[Array, "rows m"], Int[Array, " k"]]:
        """A table, and where in it the chosen columns' Gram rows are."""
        if self.gram_rows is not None:
            return self.gram_rows, jnp.arange(len(self.chosen))
        assert X.gram_table is not None
        return X.gram_table, self.chosen

    def candidate(self, X: Standardized, column: Array) -> Candidate:
        """What adding this column would need, such as its distance from the chosen ones' span."""
        table, rows = self.gram_table(X)
        overlaps = dot(self.L_inv, table.at[rows, column].get(**IN_BOUNDS))
        is_chosen = jnp.any(self.filled & (self.chosen == column))  # whatever rounding has left
        distance = jnp.where(is_chosen, 0, take(self.squared_distance, column))
        return Candidate(
            column, take(self.correlations, column), distance, dot(overlaps, self.L_inv)
        )

    def refit(self, slot: Array, candidate: Candidate, accepted: Array) -> "Cholesky":
        """With the column in `slot`, the first unused one; unchanged unless `accepted`."""
        scale = jnp.where(
            accepted, lax.rsqrt(candidate.squared_distance), 0
        )  # 0 masks the whole step
        slots = jnp.arange(len(self.chosen))
        direction = (slots == slot) - candidate.regression
        return self._replace(
            chosen=jnp.where(slots < slot, self.chosen, candidate.column),
            L_inv=put(self.L_inv, slot, scale * direction),
            Qty=put(self.Qty, slot, scale * candidate.correlation),
        )

    def updated(self, X: Standardized, slot: Array, ridge: Array | None = None) -> "Cholesky":
        """After `refit`, with every column's correlation and distance brought up to date."""
        new_row = take(self.L_inv, slot)
        if self.gram_rows is not None:
            # The mask also orders this write after the candidate's reads, or XLA copies the table.
            row = jnp.where(take(new_row, slot) != 0, X.gram_row(take(self.chosen, slot), ridge), 0)
            self = self._replace(gram_rows=put(self.gram_rows, slot, row))
        new = sum_of_rows(new_row, *self.gram_table(X), slot + 1)  # Xᵀq
        squared_distance = self.squared_distance - new**2
        correlations = self.correlations - take(self.Qty, slot) * new
        return self._replace(
            correlations=jnp.where(squared_distance > span_tolerance(), correlations, 0),
            squared_distance=squared_distance,
        )

    def refined(self, problem: Problem) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """q_iᵀy corrected against the true residual, and ‖r‖ before each column joined.

        Gram updates square the condition number. Summing the norms from the last column backwards
        avoids the cancellation in 1 - Σ(q_iᵀy)², which would hide any ‖r‖ below √ε.
        """
        gradient, squared_norm = problem.residual_of(self.chosen, self.coefficients())
        correction = dot(self.L_inv, gradient)
        Qty = self.Qty + correction
        left_over = jnp.maximum(squared_norm - dot(correction, correction), 0)
        still_to_come = dot(jnp.triu(jnp.ones_like(self.L_inv)), Qty**2)
        return Qty, jnp.sqrt(left_over + still_to_come)


def without_slot(L_inv: Float[Array, "k k"], slot: Array) -> Float[Array, "k k"]:
    """The downdate: for G⁻¹ = L_invᵀ L_inv, the same for G without one row and column.

    A Householder reflection gathers that column of `L_inv` in one row, which is then cleared. The
    result is not triangular, which no product with it needs.
    """
    column, is_slot = take(L_inv, slot, axis=1), jnp.arange(len(L_inv)) == slot
    normal = column + is_slot * jnp.copysign(jnp.linalg.norm(column), take(column, slot))
    image = divide_or_zero(2 * dot(normal, L_inv), dot(normal, normal))
    return jnp.where(is_slot[:, None] | is_slot, 0, L_inv - jnp.outer(normal, image))
