"""Random signs."""

from pcsg_jax.device.arrays import Index, pytree
from pcsg_jax.model.designs.gaussian import Gaussian
from pcsg_jax.model.sampling import Key, random_words
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.packed import WORD, word_count
from pcsg_jax.model.storage.signs import Signs


@pytree
class Rademacher(Gaussian):
    """Independent entries of ±1."""

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        words = random_words(key, (word_count(rows), self.coalitions), first // WORD)
        return Signs.from_words(words, rows)
