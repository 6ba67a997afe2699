"""A design with a few entries in each column."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import IN_BOUNDS, Index, pytree, take, take_each
from pcsg_jax.model.storage.base import Design


@pytree
class ColumnSparse(Design):
    """Column j has `values[:, j]` in the rows `places[:, j]`, before each row's scale.

    Spare slots hold 0.
    """

    places: Int[Array, "d m"]
    values: Float[Array, "d m"]
    row_scale: Float[Array, " T"]
    has_cheap_gram_rows: ClassVar[bool] = False
    is_operator: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scale.shape[-1], self.places.shape[-1]

    def matvec(self, theta: Array) -> Array:
        sums = jnp.zeros_like(self.row_scale).at[self.places].add(self.values * theta, **IN_BOUNDS)
        return sums * self.row_scale

    def rmatvec(self, residual: Array) -> Array:
        return jnp.sum(self.values * take_each(residual * self.row_scale, self.places), axis=0)

    def column(self, index: Index) -> Array:
        places, values = (take(each, index, axis=1)[:, None] for each in (self.places, self.values))
        is_there = places == jnp.arange(len(self.row_scale))
        return jnp.sum(jnp.where(is_there, values, 0), axis=0) * self.row_scale

    def squared_norms(self) -> Array:
        return jnp.sum((self.values * take_each(self.row_scale, self.places)) ** 2, axis=0)

    def map_nonzero(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, values=jnp.where(self.values != 0, function(self.values), 0))

    def scale_rows(self, scale: Array) -> Self:
        return replace(self, row_scale=self.row_scale * scale)

    def shortened(self, rows: int) -> Self:
        return replace(self, row_scale=self.row_scale[:rows])
