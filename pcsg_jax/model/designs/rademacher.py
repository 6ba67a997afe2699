"""Random signs."""

from typing import Self

from jaxtyping import Array

from pcsg_jax.device.arrays import Index, pytree, static
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.designs.gaussian import Gaussian
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_words
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.packed import WORD, word_count
from pcsg_jax.model.storage.signs import Signs


@pytree
class Rademacher:
    """Independent entries of ±1."""

    coalitions: int = static()

    @classmethod
    def build(cls, library: Library) -> Self:
        return cls(len(library))

    def moments(self, theta: Array) -> Moments:
        return Gaussian(self.coalitions).moments(theta)

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        words = random_words(key, (word_count(rows), self.coalitions), first // WORD)
        return Signs.from_words(words, rows)
