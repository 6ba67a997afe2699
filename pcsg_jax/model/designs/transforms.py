"""Random rows of the discrete cosine and the Hadamard transform."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import Index, float_type, pytree, static
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_order
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.transforms import PartialDct, PartialHadamard, PartialTransform


@pytree
class Dct:
    """√m times distinct rows of the orthonormal DCT-II. A new episode is any row."""

    coalitions: int = static()
    storage: ClassVar[type[PartialTransform]] = PartialDct
    kind: ClassVar[str] = "dct"
    entry_power: ClassVar[float] = 1

    @classmethod
    def build(cls, library: Library) -> Self:
        return cls(len(library))

    def for_episodes(self, episodes: int) -> Self:
        if episodes > self.coalitions:
            raise InputError(
                f'kind = "{self.kind}" has only m = {self.coalitions:,} distinct rows, so it '
                f"cannot have {episodes:,} episodes. Lower design.episodes or undersampling."
            )
        return self

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return self.draw_whole(key, jnp.int32(min(rows, self.coalitions)), rows)

    def draw_whole(self, key: Key, episodes: Int[Any, ""], rows: int) -> Design:
        in_use = (jnp.arange(rows) < episodes).astype(float_type())
        return self.storage(
            random_order(key, self.coalitions, episodes, rows), in_use, self.coalitions
        )

    def moments(self, theta: Array) -> Moments:
        values = self.storage.whole(self.coalitions).matvec(theta)
        return jnp.mean(values), jnp.var(values)


@pytree
class Hadamard(Dct):
    """Distinct rows of Sylvester's ±1 matrix."""

    storage = PartialHadamard
    kind = "hadamard"

    @classmethod
    def build(cls, library: Library) -> Self:
        if (size := len(library)).bit_count() != 1:
            raise InputError(
                f'kind = "hadamard" needs a library whose size is a power of 2, not {size:,}. '
                f"Set library.size = {1 << size.bit_length() - 1} or {1 << size.bit_length()}."
            )
        return cls(size)
