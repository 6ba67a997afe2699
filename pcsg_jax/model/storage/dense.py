"""A design of real numbers, stored as it is."""

from collections.abc import Callable
from functools import reduce
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.device.arrays import Index, dot, float_type, pytree, take
from pcsg_jax.device.loops import is_unrolled
from pcsg_jax.device.sparse import sum_over_nonzeros
from pcsg_jax.model.storage.base import (
    EVERY,
    Centring,
    Design,
    as_real_array,
    centred_in_two_passes,
)


@pytree
class Dense(Design):
    """A (T, m) design of real numbers."""

    matrix: Float[Array, "T m"]
    row_scale: Float[Array, " T"]
    has_cheap_gram_rows: ClassVar[bool] = False

    @classmethod
    def from_matrix(cls, X: ArrayLike) -> Self:
        """In the working precision."""
        matrix = as_real_array("X", X).astype(float_type())
        return cls(matrix, jnp.ones(matrix.shape[:-1], matrix.dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def block_rows(self) -> int:
        return 8

    def matvec(self, theta: Array) -> Array:
        return dot(self.matrix, theta)

    def sparse_matvec(self, theta: Array) -> Array:
        return sum_over_nonzeros(theta, self.column, self.matvec)

    def rmatvec(self, residual: Array) -> Array:
        if not is_unrolled(len(residual), self.block_rows):
            return dot(residual, self.matrix)
        # Written out, it reads a block where it lies; a product would copy it first.
        return reduce(jnp.add, map(jnp.multiply, residual, self.matrix))

    def column(self, index: Index) -> Array:
        return take(self.matrix, index, axis=1)

    def gram(self, rows: slice = EVERY, columns: slice = EVERY) -> Array:
        left, right = self.matrix[:, rows], self.matrix[:, columns]
        if not is_unrolled(len(left), 2 * self.block_rows):
            return dot(left.T, right)
        return reduce(jnp.add, map(jnp.outer, left, right))  # which needs no call to a library

    def squared_norms(self) -> Array:
        # As a product it runs along the rows; a sum down the columns would stride through memory.
        return type(self)(self.matrix**2, self.row_scale).rmatvec(jnp.ones_like(self.row_scale))

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        scale = self.row_scale[:, None]
        entries = jnp.where(self.matrix != 0, function(self.matrix / scale) * scale, 0)
        return type(self)(entries, self.row_scale)

    def centred(self) -> Centring:
        return centred_in_two_passes(self)

    def shifted(self, shift: Array) -> Self:
        return type(self)(self.matrix - self.row_scale[:, None] * shift, self.row_scale)

    def scale_rows(self, scale: Array) -> Self:
        return type(self)(self.matrix * scale[:, None], self.row_scale * scale)

    def to_matrix(self) -> Array:
        return self.matrix
