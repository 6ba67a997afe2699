"""A user's own real-valued design."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import Index, dot, pytree, take_each, take_rows
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.sampling import Key, random_below, random_order, random_words
from pcsg_jax.model.storage import Dense, Design, Padded

_BLOCK = 32


@pytree
class MatrixRows:
    """A design is some of the rows, without replacement; a new episode is any of them."""

    matrix: Float[Any, "rows m"]
    in_order: Bool[Any, ""]
    has_any_scale: ClassVar[bool] = True

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return self._rows(random_below(random_words(key, (rows,), first), len(self.matrix)))

    def draw_whole(self, key: Key, episodes: Int[Any, ""], rows: int) -> Design:
        shuffled = random_order(key, len(self.matrix), jnp.where(self.in_order, 0, episodes), rows)
        return Padded.from_blocks(
            lambda first: self._rows(take_rows(shuffled, first, _BLOCK)), episodes, rows
        )

    def moments(self, theta: Array) -> Moments:
        values = dot(self.matrix, theta)
        return jnp.mean(values), jnp.var(values)

    def _rows(self, numbers: Int[Array, " rows"]) -> Design:
        return Dense.from_matrix(take_each(jnp.asarray(self.matrix), numbers))
