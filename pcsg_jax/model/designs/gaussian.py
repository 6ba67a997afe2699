"""The textbook design of compressed sensing, and regression's two with correlated columns."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import Correlation
from pcsg_jax.device.arrays import Index, dot, float_type, pytree, static
from pcsg_jax.model.designs.base import DesignSampler, Moments
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_normals, subkey
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.virtual.columns import GaussianColumns

_SIDE_BY_SIDE = 32  # episodes
_WIDE_FROM = 256  # columns


@pytree
class Gaussian:
    """Independent standard normal entries; with `rho`, correlated within a row."""

    coalitions: int = static()

    @classmethod
    def build(
        cls,
        library: Library,
        *,
        rho: Correlation | None = None,
        correlation: Literal["toeplitz", "equal"] | None = None,
        virtual: bool | None = None,
    ) -> DesignSampler:
        size = len(library)
        if virtual:
            return VirtualGaussian(size)
        if rho is None:
            return cls(size)
        if correlation != "equal":
            return Toeplitz(size, np.float32(rho))
        if rho * (size - 1) <= -1:
            raise InputError(f"rho = {rho:g} is too low: {size} columns need over -1/{size - 1}.")
        return Equicorrelated(size, np.float32(rho))

    @property
    def block_rows(self) -> int:
        """Few long rows stay in the cache, and fewer are drawn past the last episode."""
        return 8 if self.coalitions >= _WIDE_FROM else 32

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return Dense.from_matrix(random_normals(key, (rows, self.coalitions), first))

    def moments(self, theta: Array) -> Moments:
        return jnp.zeros_like(theta[0]), dot(theta, theta)


@pytree
class VirtualGaussian(Gaussian):
    """The same distribution, from other random numbers. A column is drawn only when it is read."""

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        words = jax.tree.map(jax.random.key_data, subkey(key, first))
        return GaussianColumns(words, jnp.ones(rows, float_type()), self.coalitions)

    def draw_whole(self, key: Key, episodes: Int[Any, ""], rows: int) -> Design:
        return self.draw(key, rows).keep_rows(jnp.arange(rows) < episodes)


@pytree
class Toeplitz(Gaussian):
    """Columns i and j have the correlation ρ^|i - j|: each is ρ times the last, plus news."""

    rho: Float[Any, ""]

    @property
    def block_rows(self) -> int:
        return _SIDE_BY_SIDE

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        shape = -(-rows // _SIDE_BY_SIDE), self.coalitions, _SIDE_BY_SIDE
        news = random_normals(key, shape, first // _SIDE_BY_SIDE).swapaxes(0, 1)
        columns = self._accumulated(news * self._news_sizes()[:, None, None])
        return Dense.from_matrix(columns.reshape(self.coalitions, -1).T[:rows])

    def moments(self, theta: Array) -> Moments:
        return super().moments(self._accumulated(theta, reverse=True) * self._news_sizes())

    def _news_sizes(self) -> Float[Array, " m"]:
        later = jnp.sqrt((1 - self.rho) * (1 + self.rho))
        return jnp.where(jnp.arange(self.coalitions) > 0, later, 1)

    def _accumulated(self, terms: Array, reverse: bool = False) -> Array:
        def step(before: Array, term: Array) -> tuple[Array, Array]:
            return (self.rho * before + term,) * 2

        return lax.scan(step, jnp.zeros_like(terms[0]), terms, reverse=reverse)[1]


@pytree
class Equicorrelated(Gaussian):
    """Any two columns have the correlation ρ. That stretches only a row's mean."""

    rho: Float[Any, ""]

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return Dense.from_matrix(
            self._stretched(random_normals(key, (rows, self.coalitions), first))
        )

    def moments(self, theta: Array) -> Moments:
        return super().moments(self._stretched(theta))

    def _stretched(self, rows: Array) -> Array:
        across, along = jnp.sqrt(1 - self.rho), jnp.sqrt(1 + (self.coalitions - 1) * self.rho)
        return across * rows + (along - across) * jnp.mean(rows, axis=-1, keepdims=True)
