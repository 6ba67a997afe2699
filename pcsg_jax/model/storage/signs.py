"""A ±1 design, packed: a set bit is +1. A Gram entry is T less twice the disagreements."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pcsg_jax.device.arrays import pytree
from pcsg_jax.model.storage.packed import ALL_ROWS, Packed


@pytree
class Signs(Packed):
    unset: ClassVar[int] = -1

    def squared_norms(self) -> Array:
        return jnp.full(self.shape[1], self.episodes())

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        """For a function that leaves -1 as it is, or makes it 1."""
        turned = jnp.where(function(jnp.float32(-1)) > 0, ALL_ROWS, 0)
        return replace(self, words=self.words | turned)

    def _count(self, first: Array, second: Array, used: Array) -> Array:
        return lax.population_count((first ^ second) & used)

    def _as_products(self, counts: Array) -> Array:
        episodes = jnp.sum(lax.population_count(self.used), dtype=jnp.int32)
        return (episodes - 2 * counts.astype(jnp.int32)).astype(self.row_scale.dtype)
