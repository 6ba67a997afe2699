"""Some rows of an orthogonal transform, whose products take O(m log m) and need no matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import Index, dot, float_type, pytree, static, take_each
from pcsg_jax.device.sparse import sum_over_nonzeros
from pcsg_jax.model.storage.base import Design

_MOST_FFT_ROWS = 32
_HADAMARD_BITS = 4  # for each matrix product


@pytree
class PartialTransform(Design):
    """Row t is row `picks[t]` of an m × m matrix whose columns have the squared norm m.

    The picks of the rows in use are distinct. With `entrywise`, no fast product is left.
    """

    picks: Int[Array, " T"]
    row_scale: Float[Array, " T"]
    coalitions: int = static()
    entrywise: Callable[[Array], Array] | None = static(default=None)
    has_cheap_gram_rows: ClassVar[bool] = False
    is_operator: ClassVar[bool] = True

    @classmethod
    def whole(cls, size: int) -> Self:
        """All rows, in order."""
        return cls(jnp.arange(size, dtype=jnp.int32), jnp.ones(size, float_type()), size)

    @abstractmethod
    def forward(self, theta: Float[Array, " m"]) -> Float[Array, " T"]:
        """The picked rows times θ."""

    @abstractmethod
    def adjoint(self, values: Float[Array, " T"]) -> Float[Array, " m"]:
        """Their transpose times the values."""

    @abstractmethod
    def entries(self, column: Index) -> Float[Array, " T"]:
        """Those of the picked rows."""

    @abstractmethod
    def weighted_squares(self, weights: Float[Array, " T"]) -> Float[Array, " m"]:
        """Σ_t weights[t] · entry[t, j]², for each column j."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scale.shape[-1], self.coalitions

    def column(self, index: Index) -> Array:
        entries = self.entries(index)
        if self.entrywise is not None:
            entries = jnp.where(entries != 0, self.entrywise(entries), 0)
        return entries * self.row_scale

    def matvec(self, theta: Array) -> Array:
        if self.entrywise is not None:
            return self.sparse_matvec(theta)
        return self.forward(theta) * self.row_scale

    def sparse_matvec(self, theta: Array) -> Array:
        if self.entrywise is not None:
            return sum_over_nonzeros(theta, self.column, lambda v: dot(self.to_matrix(), v))
        return self.matvec(theta)  # a transform costs as much as a few columns do

    def rmatvec(self, residual: Array) -> Array:
        if self.entrywise is not None:
            return self._by_column(lambda column: dot(column, residual))
        return self.adjoint(residual * self.row_scale)

    def squared_norms(self) -> Array:
        if self.entrywise is not None:
            return self._by_column(lambda column: dot(column, column))
        return self.weighted_squares(self.row_scale**2)

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, entrywise=function)

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, row_scale=self.row_scale * scale)

    def _by_column(self, of_column: Callable[[Array], Array]) -> Float[Array, " m"]:
        return lax.map(lambda j: of_column(self.column(j)), jnp.arange(self.coalitions))

    def _scattered(self, values: Float[Array, " T"], places: Array, size: int) -> Array:
        """A vector of zeros, with the values of the rows in use at their places."""
        beyond = size + jnp.arange(len(values), dtype=places.dtype)
        places = jnp.where(self.row_scale != 0, places, beyond)
        return (
            jnp.zeros(size, values.dtype).at[places].set(values, mode="drop", unique_indices=True)
        )


@pytree
class PartialDct(PartialTransform):
    """Entry (k, j) is √2 cos(πk(2j + 1)/2m), and 1 at k = 0.

    Makhoul (1980): take the even entries in order, and then the odd ones in reverse. Their Fourier
    coefficient k, rotated, has row k as its real part and minus row m - k as its imaginary part.

    The FFT has two stages (Bailey 1990). With the entries laid out in a few long rows, a matrix
    product transforms the columns, and an FFT the rows. XLA takes twice as long over one long FFT.
    """

    def forward(self, theta: Array) -> Array:
        small_dft, twiddles, rotations = _fft_factors(self.coalitions, theta.dtype)
        mixed = jnp.concatenate([theta[::2], theta[1::2][::-1]]).reshape(-1, len(rotations))
        columns = lax.complex(*dot(small_dft, mixed).reshape(2, *twiddles.shape))
        is_imaginary, places = self._places
        picked = take_each(jnp.fft.fft(columns * twiddles).ravel(), places)
        picked *= take_each(jnp.asarray(rotations), places % len(rotations))
        return jnp.where(is_imaginary, -picked.imag, picked.real) * self._row_factors

    def adjoint(self, values: Array) -> Array:
        size, count = self.coalitions, (self.coalitions + 1) // 2
        small_dft, twiddles, rotations = _fft_factors(size, values.dtype)
        is_imaginary, places = self._places
        places += is_imaginary * twiddles.size
        parts = self._scattered(values * self._row_factors, places, 2 * twiddles.size)
        columns = (
            jnp.fft.fft(lax.complex(*parts.reshape(2, *twiddles.shape)) * rotations) * twiddles
        )
        mixed = dot(small_dft.T, jnp.concatenate([columns.real, -columns.imag])).ravel()
        odd = jnp.pad(mixed[count:][::-1], (0, size % 2))
        return jnp.stack([mixed[:count], odd], axis=1).ravel()[:size]

    @property
    def _places(self) -> tuple[Bool[Array, " T"], Int[Array, " T"]]:
        """Which part of a Fourier coefficient each pick is, and where the FFT leaves that."""
        size, rows = self.coalitions, _fft_rows(self.coalitions)
        is_imaginary = self.picks % rows > rows // 2
        k = jnp.where(is_imaginary, size - self.picks, self.picks)
        return is_imaginary, k % rows * (size // rows) + k // rows

    @property
    def _row_factors(self) -> Float[Array, " T"]:
        return jnp.where(self.picks == 0, 1, math.sqrt(2)).astype(self.row_scale.dtype)

    def entries(self, column: Index) -> Array:
        size, dtype = self.coalitions, self.row_scale.dtype
        quarters = _product_modulo(self.picks, 2 * column + 1, 4 * size)
        # As a sine within its first quarter turn, an entry near zero keeps all of its digits.
        angles = (jnp.abs(quarters - 2 * size) - size).astype(dtype) * (np.pi / (2 * size))
        return jnp.where(self.picks == 0, 1, math.sqrt(2) * jnp.sin(angles))

    def weighted_squares(self, weights: Array) -> Array:
        """2 cos² x = 1 + cos 2x, and the frequency 2k folds back onto 2(m - k), negated."""
        size, count = self.coalitions, (self.coalitions + 1) // 2
        weights = self._scattered(weights, self.picks, size)
        folded = (weights[1:count] - weights[::-1][: count - 1]) / math.sqrt(2)
        doubled = jnp.concatenate([jnp.sum(weights, keepdims=True), folded])
        return self.whole(size).adjoint(jnp.stack([doubled, 0 * doubled], axis=1).ravel()[:size])


def _fft_rows(size: int) -> int:
    return max(count for count in range(1, _MOST_FFT_ROWS + 1) if size % count == 0)


def _fft_factors(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns' DFT, with real parts above imaginary ones, and the factors around the rows' FFT.

    A real column needs only half of its DFT. The factors also rotate coefficient k by -πk/2m.
    """
    rows, complex_type = _fft_rows(size), np.result_type(dtype, np.complex64)
    k, j = np.arange(rows // 2 + 1)[:, None], np.arange(size // rows)
    dft = np.exp(-2j * np.pi * k * np.arange(rows) / rows)
    return (
        np.concatenate([dft.real, dft.imag]).astype(dtype),
        np.exp(-2j * np.pi * k * (j + 0.25) / size).astype(complex_type),
        np.exp(-0.5j * np.pi * j / len(j)).astype(complex_type),
    )


def _product_modulo(left: Array, right: Index, modulus: int) -> Int[Array, " T"]:
    """In 32 bits, for factors below a modulus of up to 2²³."""
    left, right = left.astype(jnp.uint32), jnp.asarray(right).astype(jnp.uint32)
    if modulus <= 1 << 16 or modulus.bit_count() == 1:
        return (left * right % modulus).astype(jnp.int32)
    total = 0 * left
    for shift in 16, 8, 0:
        total = (total * 256 + left * (right >> shift & 255)) % modulus
    return total.astype(jnp.int32)


@pytree
class PartialHadamard(PartialTransform):
    """Sylvester's matrix: entry (k, j) is -1 where k and j share an odd number of bits."""

    def forward(self, theta: Array) -> Array:
        return take_each(_hadamard_transform(theta), self.picks)

    def adjoint(self, values: Array) -> Array:
        return _hadamard_transform(self._scattered(values, self.picks, self.coalitions))

    def entries(self, column: Index) -> Array:
        return _signs(self.picks & column).astype(self.row_scale.dtype)

    def weighted_squares(self, weights: Array) -> Array:
        return jnp.full(self.coalitions, jnp.sum(weights))


def _hadamard_transform(values: Float[Array, " m"]) -> Float[Array, " m"]:
    """Each product transforms the leading bits of the index, and moves them to its end."""
    bits = len(values).bit_length() - 1
    for done in range(0, bits, _HADAMARD_BITS):
        places = np.arange(1 << min(_HADAMARD_BITS, bits - done))
        block = _signs(places[:, None] & places).astype(values.dtype)
        values = dot(values.reshape(len(places), -1).T, block).ravel()
    return values


def _signs(shared_bits: Array | np.ndarray) -> Array:
    return 1 - 2 * (lax.population_count(jnp.asarray(shared_bits, jnp.int32)) & 1)
