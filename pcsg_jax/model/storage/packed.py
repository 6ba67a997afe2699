"""A 0/1 design with 32 episodes to a word. A Gram entry is a population count."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from pcsg_jax.device.arrays import (
    IN_BOUNDS,
    Index,
    float_type,
    in_groups,
    put_rows,
    pytree,
    static,
    take,
)
from pcsg_jax.device.sparse import sum_over_nonzeros
from pcsg_jax.model.storage.base import EVERY, Design, as_real_array

WORD = 32
_BITS = np.uint32(1) << np.arange(WORD, dtype=np.uint32)
_LANES = 16
_WORDS_AT_ONCE = 8  # with fewer, XLA counts a matrix of words one at a time
ALL_ROWS = np.uint32(0xFFFFFFFF)


def word_count(rows: int) -> int:
    return -(-rows // WORD)


def pack(flags: Bool[Array, "T ..."]) -> UInt32[Array, "W ..."]:
    """Pack the first axis: row `t` becomes bit `t % 32` of word `t // 32`."""
    bits = _BITS.reshape(WORD, *(1,) * (flags.ndim - 1))
    return jnp.sum(jnp.where(_in_words(flags), bits, np.uint32(0)), axis=1, dtype=jnp.uint32)


def _in_words(rows: Array) -> Array:
    return in_groups(rows, WORD)


def member_masks(member_table: Int[Array, "s m"]) -> UInt32[Array, " m"]:
    """For up to 32 agents: each coalition as a word, with a bit for each member."""
    return reduce(jnp.bitwise_or, np.uint32(1) << member_table.astype(jnp.uint32))


def _all_of_few(present: Array, member_table: Array) -> Array:
    """With a bit per agent, masked ANDs over whole rows beat looking up each member."""
    masks = member_masks(member_table)
    words = jnp.full((len(present), len(masks)), ALL_ROWS)
    for agent in range(present.shape[1]):
        words &= present[:, agent, None] | (masks >> agent & 1) - 1
    return words


def _all_of_many(present: Array, member_table: Array) -> Array:
    def also(words: Array, members: Array) -> tuple[Array, None]:
        return words & present.T.at[members].get(**IN_BOUNDS), None

    everywhere = jnp.full((member_table.shape[1], len(present)), ALL_ROWS)
    return lax.scan(also, everywhere, member_table)[0].T


@pytree
class Packed(Design):
    """`used` marks the rows that count, so switching rows off never copies the words.

    `weighted` says that `row_scale` may hold more than 0 and 1, so that counts will not do.
    """

    words: UInt32[Array, "W m"]
    used: UInt32[Array, " W"]
    row_scale: Float[Array, " T"]
    weighted: bool = static()
    unset: ClassVar[int] = 0  # the entry that a 0 bit stands for

    @classmethod
    def from_words(cls, words: UInt32[Array, "W m"], rows: int) -> Self:
        """From words whose bits past `rows` may hold anything."""
        return cls(words, pack(jnp.ones(rows, bool)), jnp.ones(rows, float_type()), False)

    @classmethod
    def from_matrix(cls, X: ArrayLike) -> Self:
        """From a matrix whose non-zero entries all mean 1."""
        flags = as_real_array("X", X) != 0
        return cls.from_words(pack(flags), len(flags))

    @classmethod
    def from_presence(
        cls, present: UInt32[Array, "W n"], member_table: Int[Array, "s m"], rows: int
    ) -> Self:
        """A coalition is active where all its members are present: the AND of their words."""
        few = present.shape[1] <= WORD
        return cls.from_words((_all_of_few if few else _all_of_many)(present, member_table), rows)

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scale.shape[-1], self.words.shape[-1]

    def matvec(self, theta: Array) -> Array:
        return self._scaled(self._matvec_in_words(theta))

    def sparse_matvec(self, theta: Array) -> Array:
        return self._scaled(sum_over_nonzeros(theta, self._column_in_words, self._matvec_in_words))

    def rmatvec(self, residual: Array) -> Array:
        def add_word(total: Array, word_and_rows: tuple[Array, Array]) -> tuple[Array, None]:
            word, rows = word_and_rows
            # Unrolled into one pass over the columns, as four independent sums.
            terms = [self._times(word & _BITS[bit], rows[bit]) for bit in range(WORD)]
            return total + sum(reduce(jnp.add, terms[first::4]) for first in range(4)), None

        rows = _in_words(residual * self.row_scale)
        # Columns left over from whole vectors would each take a branch on every bit.
        words = jnp.pad(self.words, ((0, 0), (0, -self.shape[1] % _LANES)))
        zeros = jnp.zeros(words.shape[1], rows.dtype)
        return lax.scan(add_word, zeros, (words, rows))[0][: self.shape[1]]

    def column(self, index: Index) -> Array:
        return self._scaled(self._column_in_words(index))

    def columns(self, indices: Array) -> Array:
        words, scales = (
            self.words.at[:, indices].get(**IN_BOUNDS)[:, :, None],
            _in_words(self.row_scale),
        )

        # A word at a time, or XLA finds each row's bit by division and cannot vectorise.
        def unpack(word: Array, columns: Array) -> Array:
            rows = self._times(take(words, word) & _BITS, take(scales, word))
            return put_rows(columns, word * WORD, rows, axis=1)

        empty = jnp.zeros((len(indices), scales.size), scales.dtype)
        return lax.fori_loop(0, len(words), unpack, empty)[:, : self.shape[0]]

    def gram_row(self, index: Index) -> Array:
        if self.weighted:
            return super().gram_row(index)
        return self.products_with(take(self.words, index, axis=1))

    def gram(self, rows: slice = EVERY, columns: slice = EVERY) -> Array:
        if self.weighted:
            return super().gram(rows, columns)

        def add_words(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
            pairs = zip(*group, strict=True)
            return total + sum(
                self._count(w[rows, None], w[columns], used) for w, used in pairs
            ), None

        groups = in_groups(self.words, _WORDS_AT_ONCE), in_groups(self.used, _WORDS_AT_ONCE)
        zeros = jnp.zeros((self.shape[1], self.shape[1]), jnp.uint32)[rows, columns]
        return self._as_products(lax.scan(add_words, zeros, groups)[0])

    def column_sums(self) -> Array:
        if self.weighted:
            return super().column_sums()
        return self.products_with(self.used)

    def squared_norms(self) -> Array:
        return self.column_sums()

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        return self

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, row_scale=self.row_scale * scale, weighted=True)

    def keep_rows(self, keep: Array) -> Self:
        return replace(
            self, used=self.used & pack(keep), row_scale=jnp.where(keep, self.row_scale, 0)
        )

    def products_with(self, column: UInt32[Array, " W"]) -> Float[Array, " m"]:
        """Each column's product with a packed one."""

        def add_word(total: Array, words: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return total + self._count(*words), None

        zeros, words = jnp.zeros_like(self.words[0]), (column, self.words, self.used)
        return self._as_products(lax.scan(add_word, zeros, words, unroll=4)[0])

    def _matvec_in_words(self, theta: Array) -> Float[Array, "W 32"]:
        def rows_of(word: Array) -> Array:
            return jnp.sum(self._times(word & _BITS[:, None], theta), axis=1)

        return lax.map(rows_of, self.words)

    def _column_in_words(self, index: Index) -> Float[Array, "W 32"]:
        return self._entries(take(self.words, index, axis=1))

    def _entries(self, column: UInt32[Array, " W"]) -> Float[Array, "W 32"]:
        return self._times(column[:, None] & _BITS, jnp.ones((), self.row_scale.dtype))

    def _scaled(self, in_words: Float[Array, "W 32"]) -> Float[Array, " T"]:
        return in_words.ravel()[: self.shape[0]] * self.row_scale

    def _times(self, bits: Array, values: Array) -> Array:
        """The entries that these bits stand for, times the values."""
        return jnp.where(bits != 0, values, self.unset * values if self.unset else 0)

    def _count(self, first: Array, second: Array, used: Array) -> Array:
        return lax.population_count(first & used & second)

    def _as_products(self, counts: Array) -> Array:
        # Processors convert signed integers in one instruction, and unsigned ones in several.
        return counts.astype(jnp.int32).astype(self.row_scale.dtype)
