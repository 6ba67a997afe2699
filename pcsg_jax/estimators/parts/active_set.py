"""The exact Lasso solution, from a point near it: Osborne, Presnell and Turlach's method (2000).

On a support S with signs s, the solution satisfies X_Sᵀr = λs, which is a linear system. Each pivot
moves toward that solution, or brings in a column with |X_jᵀr| > λ. It stops short where a
coefficient reaches zero, and drops that column. The objective never rises, so errors die out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import dot, epsilon, first_largest, put, take
from pcsg_jax.device.loops import bounded_while_loop, repeat, when
from pcsg_jax.estimators.parts.cholesky import without_slot

_PIVOTS_PER_ROUND = 32  # on an accelerator; the next round takes up what is left
_BLURRED = 0.01  # as a share of a penalty
_NONE = -1


class Conditions(NamedTuple):
    """The optimality conditions: X_jᵀr = penalty_j · sign(β_j), or |X_jᵀr| ≤ penalty_j at zero."""

    penalties: Float[Array, " n"]
    tolerances: Float[Array, " n"]
    positive: bool  # whether β ≥ 0 is required

    def excess(self, correlations: Float[Array, " n"]) -> Float[Array, " n"]:
        """Positive for each column that should not stay at zero."""
        pull = correlations if self.positive else jnp.abs(correlations)
        return pull - self.penalties - self.tolerances

    def is_undecided(self, correlations: Float[Array, " n"]) -> Bool[Array, " n"]:
        """For each column at zero, whether rounding could hide a violation of any weight."""
        is_blurred = self.tolerances > _BLURRED * self.penalties
        return is_blurred & (self.excess(correlations) > -2 * self.tolerances)

    def violations(
        self, coefficients: Float[Array, " n"], correlations: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """Positive for each column that breaks its condition."""
        errors = jnp.abs(correlations - self.penalties * jnp.sign(coefficients)) - self.tolerances
        return jnp.where(coefficients == 0, self.excess(correlations), errors)


class ActiveSet(NamedTuple):
    """A support among the n slots of a working set."""

    signs: Float[Array, " n"]  # 0 outside the support
    L_inv: Float[Array, "n n"]  # G_SS⁻¹ = L_invᵀ L_inv; the other rows and columns are zero
    entering: Int[Array, ""]  # a slot that has a sign but is not yet in the factor, or -1
    is_solved: Bool[Array, ""]  # whether X_Sᵀr = λs holds
    is_singular: Bool[Array, ""]  # whether rounding has stopped the method
    pivots: Int[Array, ""]

    @classmethod
    def empty(cls, gram: Float[Array, "n n"]) -> "ActiveSet":
        no = jnp.bool(False)
        return cls(0 * gram[0], 0 * gram, jnp.int32(_NONE), no, no, jnp.int32(0))

    def of(self, gram: Float[Array, "n n"], coefficients: Float[Array, " n"]) -> "ActiveSet":
        """From the empty set, the support of these coefficients, less any dependent columns."""
        slots = jnp.arange(len(gram), dtype=jnp.int32)

        def add(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            before, signs, L_inv = state
            slot = jnp.min(jnp.where((coefficients != 0) & (slots > before), slots, len(gram) - 1))
            overlaps = dot(L_inv, take(gram, slot))
            squared_distance = 1 - dot(overlaps, overlaps)
            is_independent = squared_distance > epsilon() ** 0.5
            scale = jnp.where(is_independent, lax.rsqrt(squared_distance), 0)
            row = scale * ((slots == slot) - dot(overlaps, L_inv))
            sign = is_independent * jnp.sign(take(coefficients, slot))
            return slot, put(signs, slot, sign), put(L_inv, slot, row)

        start = jnp.int32(_NONE), self.signs, self.L_inv
        _, signs, L_inv = repeat(jnp.count_nonzero(coefficients), len(gram), add, start)
        return self._replace(signs=signs, L_inv=L_inv)


class Progress(NamedTuple):
    active: ActiveSet
    change: Float[Array, " n"]  # in the coefficients; kept apart, it is exact however small
    correlations: Float[Array, " n"]  # Xᵀr


def optimize(
    gram: Float[Array, "n n"],
    conditions: Conditions,
    origin: Float[Array, " n"],
    start: Progress,
    max_rank: Array,
    max_pivots: Array,
) -> Progress:
    """Pivot until `origin + change` meets the conditions. No support exceeds `max_rank`."""
    slots = jnp.arange(len(gram), dtype=jnp.int32)

    def violations(state: Progress) -> Array:
        return jnp.where(state.active.signs == 0, conditions.excess(state.correlations), 0)

    def unfinished(state: Progress) -> Array:
        active = state.active
        is_open = ~active.is_solved | (active.entering != _NONE) | (jnp.max(violations(state)) > 0)
        return is_open & ~active.is_singular & (active.pivots < max_pivots)

    def pivot(state: Progress) -> Progress:
        active, change, correlations = state
        enters = active.is_solved | (active.entering != _NONE)
        j = jnp.where(active.entering != _NONE, active.entering, first_largest(violations(state)))
        is_j = enters & (slots == j)
        signs = jnp.where(is_j & (active.signs == 0), jnp.sign(correlations), active.signs)
        gradient = jnp.where(signs != 0, correlations - conditions.penalties * signs, 0)

        # A Newton step on S; or column j rises, while S moves so as to keep its own correlations.
        solution = dot(dot(active.L_inv, jnp.where(enters, take(gram, j), gradient)), active.L_inv)
        ray = jnp.where(enters, is_j - solution, solution)
        gram_ray = dot(ray, gram)
        squared_distance = dot(ray, gram_ray)
        in_span = squared_distance <= 2 * epsilon() * dot(ray, ray)
        in_span |= jnp.count_nonzero(signs) > max_rank
        way = jnp.where(enters, take(signs, j), 1)
        to_minimum = jnp.where(in_span, jnp.inf, jnp.abs(take(gradient, j)) / squared_distance)
        full_length = jnp.where(enters, to_minimum, 1)

        # The ratio test: the first coefficient to reach zero ends the step, and leaves S.
        rates = -way * signs * ray
        lengths = jnp.where(rates > 0, jnp.maximum(signs * (origin + change), 0) / rates, jnp.inf)
        blocked = jnp.min(lengths) < full_length
        leaving = jnp.min(jnp.where(lengths == jnp.min(lengths), slots, len(gram) - 1))
        length = jnp.minimum(jnp.min(lengths), full_length)
        is_singular = ~jnp.isfinite(length)
        length = jnp.where(is_singular, 0, way * length)
        leaves = blocked & (slots == leaving)
        correlations -= length * gram_ray

        joins = enters & ~blocked & ~is_singular
        row = jnp.where(joins, ray * lax.rsqrt(squared_distance), take(active.L_inv, j))
        L_inv = when(blocked, lambda L: without_slot(L, leaving), put(active.L_inv, j, row))
        errors = jnp.abs(correlations - conditions.penalties * signs) - conditions.tolerances
        is_solved = (enters | ~blocked) & (jnp.max(jnp.where(signs != 0, errors, 0)) <= 0)
        active = ActiveSet(
            signs=jnp.where(leaves, 0, signs),
            L_inv=L_inv,
            entering=jnp.where(enters & blocked & (leaving != j), j, _NONE),
            is_solved=is_solved,
            is_singular=is_singular,
            pivots=active.pivots + 1,
        )
        return Progress(active, jnp.where(leaves, -origin, change + length * ray), correlations)

    return bounded_while_loop(unfinished, pivot, start, _PIVOTS_PER_ROUND)
