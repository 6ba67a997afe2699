"""A Gaussian design that stores nothing, and draws a column whenever it is read."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pcsg_jax.device.arrays import Index, dot, pytree, static, take
from pcsg_jax.device.sparse import over_nonzeros
from pcsg_jax.model.sampling import Key, subkey
from pcsg_jax.model.storage import Design
from pcsg_jax.model.virtual.polar import normal_pairs


@pytree
class GaussianColumns(Design):
    """It gives the true columns, and the held-out episodes. A scan costs as much as drawing X."""

    key_words: Any  # plain arrays, which a batch can hold
    row_scale: Float[Array, " T"]
    coalitions: int = static()
    transform: Callable[[Array], Array] | None = static(default=None)
    has_cheap_gram_rows: ClassVar[bool] = False

    @property
    def key(self) -> Key:
        wrap = partial(jax.random.wrap_key_data, impl="threefry2x32")
        return cast(Key, jax.tree.map(wrap, self.key_words))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_scale), self.coalitions

    def column(self, index: Index) -> Array:
        # In this order, an entry does not depend on the column's length.
        pairs = normal_pairs(subkey(self.key, index), len(self.row_scale) // 2)
        entries = pairs.T.ravel().astype(self.row_scale.dtype)
        return (self.transform(entries) if self.transform else entries) * self.row_scale

    def matvec(self, theta: Array) -> Array:
        zeros = jnp.zeros_like(self.row_scale)
        return over_nonzeros(theta, lambda j, total: total + take(theta, j) * self.column(j), zeros)

    def rmatvec(self, residual: Array) -> Array:
        return lax.map(lambda j: dot(self.column(j), residual), jnp.arange(self.coalitions))

    def squared_norms(self) -> Array:
        return lax.map(lambda j: jnp.sum(self.column(j) ** 2), jnp.arange(self.coalitions))

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, transform=function)

    def shortened(self, rows: int) -> Self:
        return replace(self, row_scale=self.row_scale[:rows])

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, row_scale=self.row_scale * scale)
