"""What every storage of a design supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import Index, put_rows, take_rows

State = TypeVar("State")

EVERY = slice(None)
_PANELS = 5
_PANELS_FROM = 256  # below, they would save less than they take to compile


class Design(ABC):
    """A T × m matrix of activations, as a pytree.

    Row `t` is stored multiplied by `row_scale[t]`: 1 for a plain episode, 0 for a row that is
    padding or held out, and the root of its weight for a weighted one. So `row_scale` is also
    the intercept's column, and one shape serves many numbers of episodes.
    """

    row_scale: Float[Array, " T"]
    row_axis: ClassVar[int] = 0  # of every array in the storage that is not one number
    has_cheap_gram_rows: ClassVar[bool] = True  # whether one costs far less than a product with X

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows, padding included, and coalitions."""

    @abstractmethod
    def matvec(self, theta: Float[Array, " m"]) -> Float[Array, " T"]:
        """X θ."""

    @abstractmethod
    def rmatvec(self, residual: Float[Array, " T"]) -> Float[Array, " m"]:
        """Xᵀ r."""

    @abstractmethod
    def column(self, index: Index) -> Float[Array, " T"]:
        """One column."""

    @abstractmethod
    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        """With `function`, which must keep 1 at 1, on each non-zero before its row's scale."""

    @abstractmethod
    def scale_rows(self, scale: Float[Array, " T"]) -> Self:
        """The design with each row multiplied by a number."""

    def keep_rows(self, keep: Bool[Array, " T"]) -> Self:
        """The design with all other rows switched off."""
        return self.scale_rows(keep.astype(self.row_scale.dtype))

    def sparse_matvec(self, theta: Float[Array, " m"]) -> Float[Array, " T"]:
        """X θ, for a θ that is mostly zero."""
        return self.matvec(theta)

    def columns(self, indices: Int[Array, " k"]) -> Float[Array, "k T"]:
        """Some columns, one to a row of the result."""
        return jax.vmap(self.column)(indices)

    def gram_row(self, index: Index) -> Float[Array, " m"]:
        """One row of XᵀX."""
        return self.rmatvec(self.column(index))

    def gram(self, rows: slice = EVERY, columns: slice = EVERY) -> Float[Array, "m m"]:
        """XᵀX, or a block of it."""
        return jax.lax.map(self.gram_row, jnp.arange(self.shape[1])[rows])[:, columns]

    def upper_gram(self) -> Float[Array, "m m"]:
        """XᵀX on and above the diagonal, at little over half the cost. Below, it may hold zeros."""
        size = self.shape[1]
        if size <= _PANELS_FROM:
            return self.gram()
        height = -(-size // _PANELS)
        return jnp.concatenate(
            [
                jnp.pad(self.gram(slice(top, top + height), slice(top, None)), ((0, 0), (top, 0)))
                for top in range(0, size, height)
            ]
        )

    def column_sums(self) -> Float[Array, " m"]:
        """Each column's product with the intercept's column."""
        return self.rmatvec(self.row_scale)

    @abstractmethod
    def squared_norms(self) -> Float[Array, " m"]:
        """The diagonal of XᵀX."""

    def episodes(self) -> Float[Array, ""]:
        """The number of rows in use, or their total weight."""
        return jnp.sum(self.row_scale**2)

    def scaled_payoffs(self, payoffs: Float[Array, " T"]) -> Float[Array, " T"]:
        """Each multiplied as its row is."""
        return jnp.where(self.row_scale == 0, 0, payoffs * self.row_scale)

    def to_matrix(self) -> Float[Array, "T m"]:
        """The dense matrix."""
        return self.columns(jnp.arange(self.shape[1])).T

    def shifted(self, shift: Float[Array, " m"]) -> Self:
        """With a number taken from each column. Only a dense storage can hold that."""
        raise NotImplementedError

    @property
    def storage(self) -> "Design":
        """The design that holds the entries."""
        return self

    def library_size(self) -> Index:
        """The columns that are not padding."""
        return self.shape[1]

    @property
    def block_rows(self) -> int:
        """How many rows are best worked on at a time."""
        return 128

    def fold(
        self, step: Callable[[State, "Design", Index], State], start: State, size: int = 0
    ) -> State:
        """`step(state, block, first row)` over blocks that cover the rows in use: here, one."""
        return step(start, self, 0)

    def block(self, first: Index, size: int) -> Self:
        """`size` rows, from a multiple of that size."""

        def part(leaf: Array) -> Array:
            if not leaf.ndim:
                return leaf
            packing = self._rows_per_entry(leaf)
            return take_rows(leaf, _quotient(first, packing), size // packing, self.row_axis)

        return jax.tree.map(part, self)

    def with_block(self, first: Index, block: Self) -> Self:
        """A copy with `block` in place of its rows from `first` on."""

        def write(leaf: Array, part: Array) -> Array:
            if not leaf.ndim:
                return part
            return put_rows(leaf, _quotient(first, self._rows_per_entry(leaf)), part, self.row_axis)

        return jax.tree.map(write, self, block)

    def blank(self, rows: int) -> Self:
        """A design like this one, with so many rows, all switched off."""

        def zeros(leaf: Any) -> Array:
            shape = list(leaf.shape)
            if shape:
                shape[self.row_axis] = rows // self._rows_per_entry(leaf)
            return jnp.zeros(shape, leaf.dtype)

        return jax.tree.map(zeros, self)

    def _rows_per_entry(self, leaf: Any) -> int:
        return self.shape[0] // leaf.shape[self.row_axis]


def _quotient(row: Index, divisor: int) -> Index:
    return row if divisor == 1 else jax.lax.div(row, jnp.int32(divisor))
