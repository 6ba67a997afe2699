"""The adjacency matrix of a random bipartite graph, in which all columns have one degree."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from annotated_types import Interval
from jaxtyping import Array, Bool, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import Index, dot, float_type, pytree, static
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_subsets, random_words, subkeys
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.column_sparse import ColumnSparse

MOST_DEGREE = 64


@pytree
class Expander:
    """Each column has `degree` entries, in distinct uniform rows of the `height` in use."""

    degree: Int[Any, ""]
    is_zero_one: Bool[Any, ""]
    height: Int[Any, ""]
    coalitions: int = static()
    slots: int = static()

    @classmethod
    def build(
        cls,
        library: Library,
        *,
        degree: Annotated[int, Interval(ge=1, le=MOST_DEGREE)] = 7,
        signs: Literal["positive", "mixed"] = "mixed",
    ) -> Self:
        slots = max(8, 1 << (degree - 1).bit_length())
        size = np.int32(degree)
        return cls(size, np.bool(signs == "positive"), size, len(library), slots)

    def for_episodes(self, episodes: int) -> Self:
        if self.degree > episodes:
            raise InputError(
                f"design.degree = {self.degree} needs as many distinct rows, but there are only "
                f"{episodes} episodes. Lower the degree, or add episodes."
            )
        return replace(self, height=np.int32(episodes))

    @property
    def entry_power(self) -> Array:
        return self.degree / self.height

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return self.draw_whole(key, jnp.minimum(self.height, rows), rows)

    def draw_whole(self, key: Key, episodes: Int[Any, ""], rows: int) -> Design:
        (place_key, sign_key), degree = subkeys(key, 2), jnp.asarray(self.degree)
        degrees = jnp.full(self.coalitions, degree)
        places = random_subsets(place_key, degrees, episodes, degree, self.slots, 0)
        is_positive = self.is_zero_one | (random_words(sign_key, places.shape) >> 31 == 0)
        values = jnp.where(places < 0, 0, jnp.where(is_positive, 1, -1)).astype(float_type())
        in_use = (jnp.arange(rows) < episodes).astype(values.dtype)
        return ColumnSparse(jnp.maximum(places, 0), values, in_use)

    def moments(self, theta: Array) -> Moments:
        """Within a row the entries are independent."""
        mean = self.is_zero_one * self.entry_power
        return mean * jnp.sum(theta), (self.entry_power - mean**2) * dot(theta, theta)
