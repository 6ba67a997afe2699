"""Some rows of an orthogonal transform, whose products take O(m log m) and need no matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import Index, dot, pytree, static, take_each
from pcsg_jax.device.sparse import sum_over_nonzeros
from pcsg_jax.model.storage.base import Design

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
    @abstractmethod
    def forward(cls, theta: Float[Array, " m"]) -> Float[Array, " m"]:
        """The whole matrix times θ."""

    @classmethod
    @abstractmethod
    def adjoint(cls, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """Its transpose times the values."""

    @abstractmethod
    def entries(self, column: Index) -> Float[Array, " T"]:
        """Those of the picked rows."""

    @abstractmethod
    def weighted_squares(self, weights: Float[Array, " m"]) -> Float[Array, " m"]:
        """Σ_k weights[k] · entry[k, j]², for each column j."""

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
        return take_each(self.forward(theta), self.picks) * self.row_scale

    def sparse_matvec(self, theta: Array) -> Array:
        if self.entrywise is not None:
            return sum_over_nonzeros(theta, self.column, lambda v: dot(self.to_matrix(), v))
        return self.matvec(theta)  # a transform costs as much as a few columns do

    def rmatvec(self, residual: Array) -> Array:
        if self.entrywise is not None:
            return self._by_column(lambda column: dot(column, residual))
        return self.adjoint(self._on_all_rows(residual * self.row_scale))

    def squared_norms(self) -> Array:
        if self.entrywise is not None:
            return self._by_column(lambda column: dot(column, column))
        return self.weighted_squares(self._on_all_rows(self.row_scale**2))

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, entrywise=function)

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, row_scale=self.row_scale * scale)

    def _by_column(self, of_column: Callable[[Array], Array]) -> Float[Array, " m"]:
        return lax.map(lambda j: of_column(self.column(j)), jnp.arange(self.coalitions))

    def _on_all_rows(self, values: Float[Array, " T"]) -> Float[Array, " m"]:
        beyond = self.coalitions + jnp.arange(len(values), dtype=self.picks.dtype)
        places = jnp.where(self.row_scale != 0, self.picks, beyond)
        zeros = jnp.zeros(self.coalitions, values.dtype)
        return zeros.at[places].set(values, mode="drop", unique_indices=True)


@pytree
class PartialDct(PartialTransform):
    """Entry (k, j) is √2 cos(πk(2j + 1)/2m), and 1 at k = 0. Each product is one real FFT.

    That is Makhoul's (1980) method: the even entries in order, and then the odd ones in reverse.
    """

    @classmethod
    def forward(cls, theta: Array) -> Array:
        size = len(theta)
        spectrum = jnp.fft.rfft(jnp.concatenate([theta[::2], theta[1::2][::-1]]))
        spectrum *= _twiddles(size, spectrum.dtype).conj()
        return jnp.concatenate([spectrum.real, -spectrum.imag[1 : (size + 1) // 2][::-1]])

    @classmethod
    def adjoint(cls, values: Array) -> Array:
        size, half = len(values), len(values) // 2 + 1
        mirrored = jnp.concatenate([jnp.zeros(1, values.dtype), values[::-1][: half - 1]])
        spectrum = lax.complex(values[:half], -mirrored)
        factors = _twiddles(size, spectrum.dtype) * np.where(np.arange(half), size / 2, size)
        mixed = jnp.fft.irfft(spectrum * factors.astype(spectrum.dtype), size)
        count = (size + 1) // 2
        odd = jnp.pad(mixed[count:][::-1], (0, size % 2))
        return jnp.stack([mixed[:count], odd], axis=1).ravel()[:size]

    def entries(self, column: Index) -> Array:
        size, dtype = self.coalitions, self.row_scale.dtype
        quarters = _product_modulo(self.picks, 2 * column + 1, 4 * size)
        # As a sine within its first quarter turn, an entry near zero keeps all of its digits.
        angles = (jnp.abs(quarters - 2 * size) - size).astype(dtype) * (np.pi / (2 * size))
        return jnp.where(self.picks == 0, 1, math.sqrt(2) * jnp.sin(angles))

    def weighted_squares(self, weights: Array) -> Array:
        """2 cos² x = 1 + cos 2x, and the frequency 2k folds back onto 2(m - k), negated."""
        size, count = len(weights), (len(weights) + 1) // 2
        folded = (weights[1:count] - weights[::-1][: count - 1]) / math.sqrt(2)
        doubled = jnp.concatenate([jnp.sum(weights, keepdims=True), folded])
        return self.adjoint(jnp.stack([doubled, 0 * doubled], axis=1).ravel()[:size])


def _twiddles(size: int, dtype: np.dtype) -> np.ndarray:
    """With the rows' factor of √2."""
    k = np.arange(size // 2 + 1)
    return (np.where(k, math.sqrt(2), 1) * np.exp(0.5j * np.pi * k / size)).astype(dtype)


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

    @classmethod
    def forward(cls, theta: Array) -> Array:
        """Each product transforms the leading bits of the index, and moves them to its end."""
        bits = len(theta).bit_length() - 1
        for done in range(0, bits, _HADAMARD_BITS):
            places = np.arange(1 << min(_HADAMARD_BITS, bits - done))
            block = _signs(places[:, None] & places).astype(theta.dtype)
            theta = dot(theta.reshape(len(places), -1).T, block).ravel()
        return theta

    @classmethod
    def adjoint(cls, values: Array) -> Array:
        return cls.forward(values)

    def entries(self, column: Index) -> Array:
        return _signs(self.picks & column).astype(self.row_scale.dtype)

    def weighted_squares(self, weights: Array) -> Array:
        return jnp.full_like(weights, jnp.sum(weights))


def _signs(shared_bits: Array | np.ndarray) -> Array:
    return 1 - 2 * (lax.population_count(jnp.asarray(shared_bits, jnp.int32)) & 1)
