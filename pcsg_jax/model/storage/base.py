"""What every storage of a design supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.common.errors import InputError, one_line, quoted
from pcsg_jax.device.arrays import Index, put_rows, take_rows, upper_panels

State = TypeVar("State")

EVERY = slice(None)
_PANELS = 5
_PANELS_FROM = 256  # below, they would save less than they take to compile


class Centring(NamedTuple):
    """A design with `shift` taken from its columns. Unless `is_complete`, some means are left."""

    design: "Design"
    shift: Float[Array, " m"]
    is_complete: bool


class Design(ABC):
    """A T × m matrix of activations, as a pytree.

    Row `t` is stored multiplied by `row_scale[t]`: 1 for a plain episode, 0 for a row that is
    padding or held out, and the root of its weight for a weighted one. So `row_scale` is also
    the intercept's column, and one shape serves many numbers of episodes.
    """

    row_scale: Float[Array, " T"]
    row_axis: ClassVar[int] = 0  # of every array in the storage that is not one number
    has_cheap_gram_rows: ClassVar[bool] = True  # whether one costs far less than a product with X
    is_operator: ClassVar[bool] = False  # whether a product costs far less than T·m
    is_mutable: ClassVar[bool] = False  # whether reading it changes it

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
        return upper_panels(self.gram, size, -(-size // _PANELS))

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

    def centred(self) -> Centring:
        """As far as the storage can hold its columns less their means. Here, not at all."""
        return Centring(self, jnp.zeros(self.shape[1], self.row_scale.dtype), is_complete=False)

    def shifted(self, shift: Float[Array, " m"]) -> Self:
        """With a number taken from each column. Only a dense storage can hold that."""
        raise NotImplementedError

    @property
    def storage(self) -> "Design":
        """The design that holds the entries."""
        return self

    def rows_in_use(self) -> Index:
        """All later rows are padding."""
        return self.shape[0]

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

    def shortened(self, rows: int) -> Self:
        """In arrays of fewer rows, which still hold all that are in use."""
        return self if rows == self.shape[0] else self.block(0, rows)

    def with_common_bounds(self) -> Self:
        """Under `vmap`, with one bound for the whole batch on each of its loops."""
        return self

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


def centred_in_two_passes(design: Design) -> Centring:
    """The second pass removes what the first one rounded, which matters under a large offset."""
    means, episodes = jnp.zeros(design.shape[1], design.row_scale.dtype), design.episodes()
    for _ in range(2):
        shift = design.column_sums() / episodes
        design, means = design.shifted(shift), means + shift
    return Centring(design, means, is_complete=True)


def as_real_array(name: str, values: Any) -> Any:
    """A JAX array of real numbers or booleans, from an array, a list or a data frame."""
    try:
        array = jnp.asarray(_without_wrapping(_from_frame(values)))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of numbers: {one_line(error)}") from None
    refuse_complex(name, array)
    return array


def refuse_complex(name: str, array: Any) -> None:
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex.")


def _from_frame(values: Any) -> Any:
    """pandas gives objects for columns of several types, and for its nullable ones."""
    if not hasattr(values, "to_numpy"):
        return values
    array = values.to_numpy()
    if array.dtype != object:
        return array
    if all(isinstance(entry, bool | np.bool_) for entry in array.flat):
        return array.astype(bool)
    if text := next((entry for entry in array.flat if isinstance(entry, str)), None):
        raise ValueError(f"it holds the text {quoted(text)}")
    return values.astype("Float64").to_numpy(float, na_value=np.nan)


def _without_wrapping(values: Any) -> Any:
    """JAX would cut whole numbers to 32 bits."""
    if isinstance(values, list | tuple) and not any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)
    ):
        values = np.asarray(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iu" or not values.size:
        return values
    limits = np.iinfo(np.int32)
    return values if limits.min <= values.min() <= values.max() <= limits.max else values * 1.0


def _quotient(row: Index, divisor: int) -> Index:
    return row if divisor == 1 else jax.lax.div(row, jnp.int32(divisor))
