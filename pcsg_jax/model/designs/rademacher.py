"""Random signs."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pcsg_jax.device.arrays import Index, pytree
from pcsg_jax.model.designs.gaussian import Gaussian
from pcsg_jax.model.sampling import random_words
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.storage.packed import WORD, word_count


@pytree
class Rademacher(Gaussian):
    """Independent entries of ±1."""

    def draw(self, key: PRNGKeyArray, rows: int, first: Index = 0) -> Design:
        def signs(words: Array) -> Array:
            return jnp.where(words >> jnp.arange(32, dtype=jnp.uint32)[:, None] & 1, 1.0, -1.0)

        # In a loop, or XLA would draw each word again for each of its bits.
        groups = lax.map(
            signs, random_words(key, (word_count(rows), self.coalitions), first // WORD)
        )
        return Dense.from_matrix(groups.reshape(-1, self.coalitions)[:rows])
