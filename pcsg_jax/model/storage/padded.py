"""A design whose size is a value, not a shape: one compiled program serves many sizes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import Index, largest_in_batch, put_rows, pytree, take_rows
from pcsg_jax.device.loops import block_size, repeat
from pcsg_jax.device.padding import ROW_UNIT
from pcsg_jax.model.storage.base import EVERY, Centring, Design, centred_in_two_passes
from pcsg_jax.model.storage.dense import Dense
from pcsg_jax.model.storage.row_sparse import RowSparse

State = TypeVar("State")

_GRAM_BLOCK = 256  # each block adds to all of an m × m matrix


@pytree
class Padded(Design):
    """The first `rows` rows and `coalitions` columns of `whole`, which is zero elsewhere.

    Each product is a loop over blocks of rows that ends with the last one in use, so a small
    design does not pay for the padding around it.
    """

    whole: Design
    rows: Int[Any, ""]
    coalitions: Int[Any, ""] | None = None

    @classmethod
    def from_blocks(
        cls, block_at: Callable[[Array], Design], rows: Int[Array, ""], length: int
    ) -> Self:
        """From a function that gives the block of rows that starts at a row."""
        block_at = jax.jit(block_at)  # traced once, for its shapes and for the loop
        example = jax.eval_shape(block_at, jnp.int32(0))
        size = example.shape[0]

        def write(number: Array, whole: Design) -> Design:
            first = jnp.int32(number * size)
            return whole.with_block(first, block_at(first).keep_rows(_below(rows - first, size)))

        whole = repeat(-(-rows // size), length // size, write, example.blank(length))
        return cls(whole, rows)

    @property
    def row_scale(self) -> Array:  # type: ignore[override]
        return self.whole.row_scale

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def storage(self) -> Design:
        return self.whole

    def rows_in_use(self) -> Index:
        return self.rows

    def library_size(self) -> Index:
        return self.shape[1] if self.coalitions is None else self.coalitions

    def fold(
        self, step: Callable[[State, Design, Index], State], start: State, size: int = 0
    ) -> State:
        size = block_size(math.gcd(size or self.whole.block_rows, self.shape[0]), self.shape[0])
        if size == self.shape[0]:
            return self.whole.fold(step, start)

        def visit(number: Array, state: State) -> State:
            return step(state, self.whole.block(number * size, size), number * size)

        return lax.fori_loop(jnp.int32(0), -(-self.rows // size), visit, start)

    def matvec(self, theta: Array) -> Array:
        return self._by_row(lambda block: block.matvec(theta))

    def sparse_matvec(self, theta: Array) -> Array:
        return self.whole.sparse_matvec(theta)  # finding the non-zeros costs more than spare rows

    def rmatvec(self, residual: Array) -> Array:
        def add(total: Array, block: Design, first: Index) -> Array:
            return total + block.rmatvec(take_rows(residual, first, block.shape[0]))

        return self.fold(add, self._zeros(self.shape[1]))

    def column(self, index: Index) -> Array:
        return self._by_row(lambda block: block.column(index))

    def columns(self, indices: Array) -> Array:
        return self._by_row(lambda block: block.columns(indices), len(indices))

    def gram_row(self, index: Index) -> Array:
        return self._by_column(lambda block: block.gram_row(index))

    def gram(self, rows: slice = EVERY, columns: slice = EVERY) -> Array:
        zeros = self._zeros(self.shape[1], self.shape[1])[rows, columns]
        return self.fold(
            lambda total, block, _: total + block.gram(rows, columns), zeros, _GRAM_BLOCK
        )

    def shortened(self, rows: int) -> Self:
        return replace(self, whole=self.whole.shortened(rows))

    def with_common_bounds(self) -> Self:
        whole = self.whole.with_common_bounds()
        return replace(self, whole=whole, rows=largest_in_batch(self.rows))

    def first_rows(self, count: Int[Array, ""]) -> Self:
        return replace(self.keep_rows(_below(count, self.shape[0])), rows=count)

    def extend_gram(self, gram: Array, known: Index, upper_only: bool) -> Float[Array, "m m"]:
        """XᵀX, from that of the first `known` rows."""
        size = block_size(ROW_UNIT if upper_only else 2 * self.whole.block_rows, self.shape[0])

        def add(number: Array, total: Array) -> Array:
            block = self.whole.block(number * size, size)
            block = block.keep_rows(~_below(known - number * size, size))
            return total + (block.upper_gram() if upper_only else block.gram())

        if size == self.shape[0]:
            return add(jnp.int32(0), gram)
        return lax.fori_loop(known // size, -(-self.rows // size), add, gram)

    def upper_gram(self) -> Array:
        return self.gram() if isinstance(self.whole, RowSparse) else super().upper_gram()

    def column_sums(self) -> Array:
        return self._by_column(lambda block: block.column_sums())

    def squared_norms(self) -> Array:
        return self._by_column(lambda block: block.squared_norms())

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, whole=self.whole.map_nonzero(function))

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, whole=self.whole.scale_rows(scale))

    def keep_rows(self, keep: Array) -> Self:
        return replace(self, whole=self.whole.keep_rows(keep))

    def centred(self) -> Centring:
        return centred_in_two_passes(self) if isinstance(self.whole, Dense) else super().centred()

    def shifted(self, shift: Array) -> Self:
        def write(whole: Design, block: Design, first: Index) -> Design:
            return whole.with_block(first, block.shifted(shift))

        return replace(self, whole=self.fold(write, self.whole.blank(self.shape[0])))

    def to_matrix(self) -> Array:
        return self.whole.to_matrix()

    def _by_column(self, of_block: Callable[[Design], Array]) -> Float[Array, " m"]:
        zeros = self._zeros(self.shape[1])
        return self.fold(lambda total, block, _: total + of_block(block), zeros)

    def _by_row(self, of_block: Callable[[Design], Array], *leading: int) -> Float[Array, "... T"]:
        def write(result: Array, block: Design, first: Index) -> Array:
            return put_rows(result, first, of_block(block), axis=-1)

        return self.fold(
            write, self._zeros(*leading, self.shape[0]), max(self.whole.block_rows, 32)
        )

    def _zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.row_scale.dtype)


def _below(count: Index, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) < count
