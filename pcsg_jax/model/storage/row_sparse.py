"""A design with few active coalitions per episode. Every product costs O(Tq), not O(Tm)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import IN_BOUNDS, Index, float_type, pytree, static
from pcsg_jax.model.storage.base import Design


@pytree
class RowSparse(Design):
    """Row `t` has `values[:, t]` in the distinct columns `indices[:, t]`; spare slots hold 0."""

    indices: Int[Array, "q T"]
    values: Float[Array, "q T"]
    row_scale: Float[Array, " T"]
    coalitions: int = static()
    row_axis: ClassVar[int] = -1

    @classmethod
    def from_indices(cls, indices: Int[Array, "q T"], coalitions: int) -> Self:
        """A 0/1 design from each row's active columns, with -1 in spare slots."""
        values = (indices >= 0).astype(float_type())
        return cls(jnp.maximum(indices, 0), values, jnp.ones_like(values[0]), coalitions)

    @classmethod
    def from_matrix(cls, X: Any) -> Self:
        """From a dense or SciPy sparse matrix. On the host only: q depends on the data."""
        from scipy.sparse import csr_array

        matrix = csr_array(X if hasattr(X, "tocsr") else np.asarray(X), dtype=float, copy=True)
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
        return jnp.sum(self.values * theta.at[self.indices].get(**IN_BOUNDS), axis=0)

    def rmatvec(self, residual: Array) -> Array:
        return self._sum_by_column(self.values * residual)

    def column(self, index: Index) -> Array:
        return jnp.sum(jnp.where(self.indices == index, self.values, 0), axis=0)

    def columns(self, indices: Array) -> Array:
        return lax.map(self.column, indices)  # all at once would take k times the design's memory

    def to_matrix(self) -> Array:
        empty = jnp.zeros(self.shape, self.values.dtype)
        return empty.at[jnp.arange(self.shape[0]), self.indices].add(self.values, **IN_BOUNDS)

    def gram(self) -> Array:
        products = self.values[:, None] * self.values
        empty = jnp.zeros((self.coalitions, self.coalitions), products.dtype)
        return empty.at[self.indices[:, None], self.indices].add(products, **IN_BOUNDS)

    def squared_norms(self) -> Array:
        return self._sum_by_column(self.values**2)

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        mapped = function(self.values / self.row_scale) * self.row_scale
        return replace(self, values=jnp.where(self.values != 0, mapped, 0))

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, values=self.values * scale, row_scale=self.row_scale * scale)

    def _sum_by_column(self, entries: Float[Array, "q T"]) -> Float[Array, " m"]:
        return jnp.zeros(self.coalitions, entries.dtype).at[self.indices].add(entries, **IN_BOUNDS)
