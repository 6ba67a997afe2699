"""A design with few active coalitions per episode. Every product costs O(Tq), not O(Tm)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import (
    IN_BOUNDS,
    Index,
    float_type,
    largest_in_batch,
    pytree,
    static,
    take_each,
    take_rows,
)
from pcsg_jax.device.loops import block_size
from pcsg_jax.model.storage.base import EVERY, Centring, Design, as_real_array, refuse_complex


@pytree
class RowSparse(Design):
    """Row `t` has `values[:, t]` in the distinct columns `indices[:, t]`; spare slots hold 0.

    Where `q` is given, no row uses more slots than that, and products pass over the others.
    """

    indices: Int[Array, "q T"]
    values: Float[Array, "q T"]
    row_scale: Float[Array, " T"]
    coalitions: int = static()
    q: Int[Any, ""] | None = None
    row_axis: ClassVar[int] = -1

    @classmethod
    def from_indices(cls, indices: Int[Array, "q T"], coalitions: int, q: Any = None) -> Self:
        """A 0/1 design from each row's active columns, with -1 in spare slots."""
        values = (indices >= 0).astype(float_type())
        return cls(jnp.maximum(indices, 0), values, jnp.ones_like(values[0]), coalitions, q)

    def with_common_bounds(self) -> Self:
        return self if self.q is None else replace(self, q=largest_in_batch(self.q))

    @classmethod
    def from_matrix(cls, X: Any) -> Self:
        """From a dense or SciPy sparse matrix. On the host only: q depends on the data."""
        from scipy.sparse import csr_array

        X = X if hasattr(X, "tocsr") else np.asarray(as_real_array("X", X))
        refuse_complex("X", X)
        matrix = csr_array(X, dtype=float, copy=True)
        matrix.sum_duplicates()
        counts = np.diff(matrix.indptr)
        rows = np.repeat(np.arange(len(counts)), counts)
        slots = np.arange(matrix.nnz) - matrix.indptr[rows]
        indices = np.zeros((counts.max(initial=1), len(counts)), np.int32)
        values = np.zeros(indices.shape, float_type())
        indices[slots, rows], values[slots, rows] = matrix.indices, matrix.data
        ones = jnp.ones(len(counts), float_type())
        return cls(jnp.asarray(indices), jnp.asarray(values), ones, matrix.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[-1], self.coalitions

    @property
    def block_rows(self) -> int:
        # Enough that a pass over all columns for each block is a small part of its work.
        return max(128, 1 << (self.coalitions // (4 * len(self.indices))).bit_length())

    def matvec(self, theta: Array) -> Array:
        def add(total: Array, indices: Array, values: Array) -> Array:
            return total + jnp.sum(values * take_each(theta, indices), axis=0)

        return self._over_slots(add, jnp.zeros_like(self.row_scale), self.values)

    def rmatvec(self, residual: Array) -> Array:
        return self._sum_by_column(self.values * residual)

    def column(self, index: Index) -> Array:
        return jnp.sum(jnp.where(self.indices == index, self.values, 0), axis=0)

    def columns(self, indices: Array) -> Array:
        return lax.map(self.column, indices)  # all at once would take k times the design's memory

    def to_matrix(self) -> Array:
        empty = jnp.zeros(self.shape, self.values.dtype)
        return empty.at[jnp.arange(self.shape[0]), self.indices].add(self.values, **IN_BOUNDS)

    def upper_gram(self) -> Array:
        return self.gram()  # whose cost is in the entries, not in its size

    def gram(self, rows: slice = EVERY, columns: slice = EVERY) -> Array:
        def add(total: Array, indices: Array, values: Array) -> Array:
            products = values[:, None] * self.values
            return total.at[indices[:, None], self.indices].add(products, **IN_BOUNDS)

        empty = jnp.zeros((self.coalitions, self.coalitions), self.values.dtype)
        return self._over_slots(add, empty, self.values)[rows, columns]

    def squared_norms(self) -> Array:
        return self._sum_by_column(self.values**2)

    def centred(self) -> Centring:
        """A column with no zeros, such as one of years, is the one whose mean can dwarf its spread.

        It is also the one that can be centred without filling in any entry.
        """
        is_entry = self.values != 0
        counts = self._sum_by_column(is_entry.astype(self.values.dtype))
        is_full = counts == jnp.count_nonzero(self.row_scale)
        ones = (is_entry & take_each(is_full, self.indices)) * self.row_scale
        design, means = self, jnp.zeros_like(counts)
        for _ in range(2):  # the second pass removes what the first one rounded
            shift = is_full * design.column_sums() / self.episodes()
            values = design.values - ones * take_each(shift, self.indices)
            design, means = replace(design, values=values), means + shift
        return Centring(design, means, is_complete=False)

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        mapped = function(self.values / self.row_scale) * self.row_scale
        return replace(self, values=jnp.where(self.values != 0, mapped, 0))

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, values=self.values * scale, row_scale=self.row_scale * scale)

    def _sum_by_column(self, entries: Float[Array, "q T"]) -> Float[Array, " m"]:
        def add(total: Array, indices: Array, values: Array) -> Array:
            return total.at[indices].add(values, **IN_BOUNDS)

        return self._over_slots(add, jnp.zeros(self.coalitions, entries.dtype), entries)

    def _over_slots(self, add: Callable[..., Array], total: Array, entries: Array) -> Array:
        """`add(total, indices, entries)` for all slots at once, or for each of the first q."""
        if self.q is None or block_size(1, len(entries)) == len(entries):
            return add(total, self.indices, entries)

        def add_slot(slot: Array, total: Array) -> Array:
            return add(total, take_rows(self.indices, slot, 1), take_rows(entries, slot, 1))

        return lax.fori_loop(0, self.q, add_slot, total)


def slots_for(q: int) -> int:
    """One of few sizes that hold q active coalitions, so that a sweep over q compiles little."""
    return max(8, 1 << (q - 1).bit_length())
