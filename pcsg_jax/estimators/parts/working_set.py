"""The Lasso on a few columns at a time, certified on all of them.

Each round admits the columns that break the optimality conditions most, solves the small
problem on its Gram matrix, and measures the duality gap over the whole library. Every other
column is screened out of the iterations, which then cost O(k²) and not O(Tm).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import dot, first_largest, put, put_rows
from pcsg_jax.device.loops import bounded_while_loop, repeat
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.parts.problem import Problem, Standardized
from pcsg_jax.estimators.parts.proximal import Objective, Point, descend, relative_gap
from pcsg_jax.estimators.parts.pruning import Pruning

_STEPS_PER_ROUND = 48  # on an accelerator; a further round takes up what is left
_GAP_SHARE_PER_ROUND = 0.02  # solving more finely is wasted while columns are still missing


class WorkingSet(NamedTuple):
    """Slot i holds column `indices[i]`, or nothing while that is -1.

    `table` has each member's Gram row. Where that would cost a pass over a dense design, it has
    the column itself, and one pass a round gives all correlations.
    """

    indices: Int[Array, " k"]
    table: Float[Array, "k n"]
    gram: Float[Array, "k k"]

    @classmethod
    def empty(cls, X: Standardized, capacity: int) -> "WorkingSet":
        zeros = partial(jnp.zeros, dtype=X.means.dtype)
        table = zeros((capacity, X.shape[1] if X.has_cheap_gram_rows else X.shape[0]))
        return cls(jnp.full(capacity, -1, jnp.int32), table, zeros((capacity, capacity)))

    def with_member(self, X: Standardized, slot: Array, column: Array) -> "WorkingSet":
        indices = put(self.indices, slot, column)
        entry = X.gram_row(column) if X.has_cheap_gram_rows else X.columns(column[None])[0]
        table = put(self.table, slot, entry)
        products = entry[indices] if X.has_cheap_gram_rows else dot(table, entry)
        products = jnp.where(indices >= 0, products, 0)
        gram = put_rows(put(self.gram, slot, products), slot, products[:, None], axis=1)
        return WorkingSet(indices, table, gram)

    def among(self, vector: Float[Array, " m"], spare: float = 0) -> Float[Array, " k"]:
        """The members' entries, and `spare` in the empty slots."""
        return jnp.where(self.indices >= 0, vector[self.indices], spare)

    def correlations(self, problem: Problem, coefficients: Array) -> Float[Array, " m"]:
        """Xᵀr for these coefficients of the members."""
        X, y = problem
        combined = dot(coefficients, self.table)
        return y.correlations - combined if X.has_cheap_gram_rows else X.rmatvec(y.unit - combined)


class Round(NamedTuple):
    members: WorkingSet
    coefficients: Float[Array, " k"]
    correlations: Float[Array, " m"]
    gap: Float[Array, ""]
    iterations: Int[Array, ""]
    progressed: Bool[Array, ""]


def solve_on_working_set(
    problem: Problem,
    penalties: Float[Array, " m"],
    capacity: int,
    start: Float[Array, " m"] | None,
    pruning: Pruning,
    tol: ArrayLike,
    max_iter: ArrayLike,
    accelerated: bool,
) -> tuple[Float[Array, " m"], Array, Array, Array]:
    """The pruned coefficients, the gap, the iterations, and whether any refit converged."""
    X, y = problem
    size = len(penalties)

    def restricted(members: WorkingSet) -> Objective:
        correlations, own_penalties = members.among(y.correlations), members.among(penalties, 1)
        return Objective(lambda vector: dot(vector, members.gram), correlations, own_penalties)

    def run_round(state: Round) -> Round:
        members = _admit(problem, state, jnp.abs(state.correlations) - penalties, capacity // 2)
        target = jnp.maximum(jnp.asarray(tol) / 2, _GAP_SHARE_PER_ROUND * state.gap**2)
        end = descend(
            restricted(members),
            Point(state.coefficients, members.among(state.correlations)),
            target,
            max_iter - state.iterations,
            accelerated,
            partial(bounded_while_loop, most=_STEPS_PER_ROUND),
        )
        found = certified(members, end.point.coefficients)
        return Round(*found, state.iterations + end.iterations, end.iterations > 0)

    def certified(
        members: WorkingSet, coefficients: Array
    ) -> tuple[WorkingSet, Array, Array, Array]:
        correlations = members.correlations(problem, coefficients)
        whole = Point(spread(coefficients, members.indices, size), correlations)
        return members, coefficients, correlations, relative_gap(y.correlations, penalties, whole)

    def unfinished(state: Round) -> Array:
        return (state.gap > tol) & (state.iterations < max_iter) & state.progressed

    empty = WorkingSet.empty(X, capacity)
    gap = relative_gap(y.correlations, penalties, Point(jnp.zeros_like(penalties), y.correlations))
    first = Round(empty, empty.gram[0], y.correlations, gap, jnp.int32(0), jnp.bool(True))
    if start is not None:
        members = _admit(problem, first, jnp.abs(start), capacity)
        first = Round(*certified(members, members.among(start)), *first[-2:])
    end = lax.while_loop(unfinished, run_round, first)

    units = X.inverse_norms[end.members.indices] * y.norm
    coefficients, refitted = pruning.apply(restricted(end.members), end.coefficients, units)
    return spread(coefficients, end.members.indices, size), end.gap, end.iterations, refitted


def _admit(problem: Problem, state: Round, violations: Float[Array, " m"], most: int) -> WorkingSet:
    """Give the slots of zero coefficients to the worst violators, at most so many."""
    filled = state.members.indices >= 0
    idle = (state.coefficients == 0) & ~(state.members.among(violations) > 0)
    # Empty slots go first: a column that is zero now may be wanted again.
    vacancies = jnp.where(idle, jnp.where(filled, 1.0, 2.0), 0).astype(violations.dtype)
    inside = spread(filled.astype(violations.dtype), state.members.indices, len(violations))
    violations = jnp.where(inside > 0, 0, violations)

    def admit_one(
        _: Array, carry: tuple[WorkingSet, Array, Array]
    ) -> tuple[WorkingSet, Array, Array]:
        members, vacancies, violations = carry
        slot, column = first_largest(vacancies), first_largest(violations)
        members = members.with_member(problem.X, slot, column)
        return members, put(vacancies, slot, 0), put(violations, column, 0)

    wanted = jnp.minimum(jnp.sum(idle), jnp.sum(violations > 0))
    most = max(most, 1)
    return repeat(
        jnp.minimum(wanted, most), most, admit_one, (state.members, vacancies, violations)
    )[0]
