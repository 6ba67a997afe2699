"""A working set of a design's columns with their Gram matrix, on which the Lasso iterates.

An iteration then costs O(k²), and not O(Tm).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import dot, put, put_rows
from pcsg_jax.device.loops import when
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.parts.problem import Problem, Standardized
from pcsg_jax.estimators.parts.working_set import admit


class Residual(NamedTuple):
    """r is updated by each change in the fit, and never formed anew as y - Xβ.

    Its rounding errors then act as one fixed change of y, and Xᵀr keeps its relative accuracy
    however small r becomes.
    """

    vector: Float[Array, " T"]
    correlations: Float[Array, " m"]  # Xᵀr


class GramCache(NamedTuple):
    """Slot i holds column `indices[i]`, or nothing while that is -1.

    Of a dense design, whose Gram rows each cost a pass over it, it keeps the `columns`. Of any
    other it may keep the `gram_rows`.
    """

    indices: Int[Array, " k"]
    gram: Float[Array, "k k"]
    columns: Float[Array, "k T"] | None
    gram_rows: Float[Array, "k m"] | None

    @classmethod
    def empty(cls, X: Standardized, capacity: int, keeps_gram_rows: bool) -> "GramCache":
        zeros, is_cheap = partial(jnp.zeros, dtype=X.means.dtype), X.has_cheap_gram_rows
        # With slots for half the library, a pass over the columns would cost as much as one over X.
        is_cheap |= not keeps_gram_rows and 2 * capacity >= X.shape[1]
        return cls(
            indices=jnp.full(capacity, -1, jnp.int32),
            gram=zeros((capacity, capacity)),
            columns=None if is_cheap else zeros((capacity, X.shape[0])),
            gram_rows=zeros((capacity, X.shape[1])) if is_cheap and keeps_gram_rows else None,
        )

    def gather(self, vector: Float[Array, " m"], spare: float = 0) -> Float[Array, " k"]:
        """The members' entries, and `spare` in the empty slots."""
        return jnp.where(self.indices >= 0, vector[self.indices], spare)

    def scatter(self, values: Float[Array, " k"], size: int) -> Float[Array, " m"]:
        """The members' values at their columns, and zero elsewhere."""
        return spread(values, self.indices, size)

    def admit(
        self, X: Standardized, scores: Float[Array, " m"], in_use: Bool[Array, " k"], most: int
    ) -> "GramCache":
        """With up to `most` new columns of the highest positive scores, in the slots not in use."""
        is_filled, is_wanted = self.indices >= 0, in_use | (self.gather(scores) > 0)
        is_member = self.scatter(is_filled.astype(scores.dtype), len(scores)) > 0
        scores, place = jnp.where(is_member, 0, scores), partial(GramCache._with_member, X=X)
        return admit(self, is_filled, is_wanted, scores, most, place)

    def residual_after(
        self,
        problem: Problem,
        before: Residual,
        change: Float[Array, " k"],
        coefficients: Float[Array, " k"],
        is_small: Bool[Array, ""],
    ) -> Residual:
        """The residual, once a `change` has led to these coefficients.

        Gram rows give its correlations to about ε‖y‖, and leave its vector stale. They are not
        trusted where `is_small` says that correlations far below ‖y‖ will matter.
        """
        X, y = problem

        def from_data(_: Residual) -> Residual:
            if self.columns is None:
                vector = before.vector - X.matvec(self.scatter(change, X.shape[1]))
            else:
                vector = before.vector - dot(change, self.columns)
            return Residual(vector, X.rmatvec(vector))

        if self.gram_rows is None:
            return from_data(before)
        correlations = y.correlations - dot(coefficients, self.gram_rows)
        return when(is_small, from_data, Residual(before.vector, correlations))

    def _with_member(self, slot: Array, column: Array, X: Standardized) -> "GramCache":
        indices, _, columns, gram_rows = self._replace(indices=put(self.indices, slot, column))
        if columns is None:
            row = X.gram_row(column)
            gram_rows = None if gram_rows is None else put(gram_rows, slot, row)
            products = row[indices]
        else:
            entries = X.columns(column[None])[0]
            columns = put(columns, slot, entries)
            products = dot(columns, entries)
        products = jnp.where(indices >= 0, products, 0)
        gram = put_rows(put(self.gram, slot, products), slot, products[:, None], axis=1)
        return GramCache(indices, gram, columns, gram_rows)
