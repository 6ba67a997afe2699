"""The textbook design of compressed sensing."""

from typing import Self

from pcsg_jax.device.arrays import Index, pytree, static
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_normals
from pcsg_jax.model.storage import Dense, Design


@pytree
class Gaussian:
    """Independent standard normal entries."""

    coalitions: int = static()

    @classmethod
    def build(cls, library: Library) -> Self:
        return cls(len(library))

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return Dense.from_matrix(random_normals(key, (rows, self.coalitions), first))
