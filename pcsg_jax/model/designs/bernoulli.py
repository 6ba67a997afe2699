"""Coalitions that are active independently, with or without a cap for each episode."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from pcsg_jax.common.ranges import Positive, Probabilities
from pcsg_jax.device.arrays import Index, pytree, static
from pcsg_jax.model.designs.base import DesignSampler, Moments, probabilities
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import (
    Chance,
    Key,
    random_subsets,
    random_uniforms,
    random_words,
    subkey,
)
from pcsg_jax.model.storage import Design, Packed, RowSparse
from pcsg_jax.model.storage.packed import WORD, word_count
from pcsg_jax.model.storage.row_sparse import slots_for


@pytree
class Bernoulli:
    """Each coalition is active with probability p. With q, a random q stay of any more."""

    chance: Chance
    coalitions: int = static()

    @classmethod
    def build(
        cls, library: Library, *, p: Probabilities = 0.5, q: Positive | None = None
    ) -> DesignSampler:
        chances = probabilities(p, len(library), "coalition")
        if q is None or q >= len(library):
            return cls(Chance.of(chances), len(library))
        if len(chances) > 1:
            return CappedUnequalBernoulli(
                chances.astype(np.float32), np.int32(q), min(slots_for(q), len(library))
            )
        from scipy.special import bdtr

        at_most = bdtr(np.minimum(np.arange(slots_for(q)), q), len(library), chances[0])
        thresholds = np.minimum(np.round(at_most * 2.0**32), 2**32 - 1)
        return CappedBernoulli(thresholds.astype(np.uint32), np.int32(q), len(library))

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return Packed.from_words(
            self.chance.words(key, (word_count(rows), self.coalitions), first // WORD), rows
        )

    def moments(self, theta: Array) -> Moments:
        p = self.chance.on_device
        return jnp.sum(p * theta), jnp.sum(p * (1 - p) * theta**2)


@pytree
class CappedBernoulli:
    """Draws how many are active, then which: O(q) random numbers a row, whatever m is."""

    count_thresholds: UInt32[Any, " slots"]
    q: Int[Any, ""]
    coalitions: int = static()

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        count_key, subset_key = subkey(key, 0), subkey(key, 1)
        passed = random_words(count_key, (rows,), first) >= self.count_thresholds[:, None]
        sizes = jnp.minimum(jnp.sum(passed, axis=0, dtype=jnp.int32), self.q)
        indices = random_subsets(
            subset_key, sizes, self.coalitions, self.q, len(self.count_thresholds), first
        )
        return RowSparse.from_indices(indices, self.coalitions, self.q)


@pytree
class CappedUnequalBernoulli:
    """With a p per coalition there is no shortcut: every coalition draws in every row."""

    p: Float[Any, " m"]
    q: Int[Any, ""]
    slots: int = static()

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        def row(number: Array) -> Array:
            uniform = random_uniforms(subkey(key, number), self.p.shape)
            # Given that it is below p, u / p is uniform again, and so a fair priority.
            priority, indices = lax.top_k(
                jnp.where(uniform < self.p, uniform / self.p, -1), self.slots
            )
            return jnp.where((priority >= 0) & (jnp.arange(self.slots) < self.q), indices, -1)

        return RowSparse.from_indices(lax.map(row, first + jnp.arange(rows)).T, len(self.p), self.q)
