"""Who turned up: what real logs look like."""

from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pcsg_jax.common.ranges import Probabilities
from pcsg_jax.device.arrays import Index, dot, pytree, static, take, take_each
from pcsg_jax.device.sparse import sum_over_nonzeros
from pcsg_jax.model.designs.base import Moments, in_blocks, probabilities
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Chance, Key
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.storage.attended import MOST_AGENTS, Attended
from pcsg_jax.model.storage.packed import WORD, member_masks, word_count

_COUNTS_SETS_FROM = 256


@pytree
class Attendance:
    """Each agent turns up with probability p; a coalition is active when all its members do."""

    chance: Chance
    member_table: Int[Any, "s m"]
    agents: int = static()
    counts_sets: bool = static()

    @classmethod
    def build(cls, library: Library, *, p: Probabilities = 0.5) -> Self:
        chance = Chance.of(probabilities(p, len(library.agents), "agent"))
        agents, table = len(library.agents), library.member_table()
        has_singles = len(library) >= agents and np.all(table[:, :agents] == np.arange(agents))
        is_cheaper = agents <= MOST_AGENTS and len(library) > _COUNTS_SETS_FROM
        return cls(chance, table, agents, bool(is_cheaper and has_singles))

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        present = self.chance.words(key, (word_count(rows), self.agents), first // WORD)
        return Packed.from_presence(present, self.member_table, rows)

    def draw_whole(self, key: Key, episodes: Int[Any, ""], rows: int) -> Design:
        design = in_blocks(self, key, episodes, rows)
        if not self.counts_sets:
            return design
        masks = member_masks(jnp.asarray(self.member_table))
        return Attended(design.whole, design.rows, masks=masks, agents=self.agents)

    def moments(self, theta: Array) -> Moments:
        table = jnp.asarray(self.member_table)
        chances = take_each(jnp.broadcast_to(self.chance.on_device, self.agents), table)
        # A small coalition repeats its last member, who counts once.
        chances = jnp.where(jnp.diff(table, axis=0, prepend=-1) != 0, chances, 1)
        active = reduce(jnp.multiply, chances)

        def covariances(index: Index) -> Array:
            is_shared = reduce(jnp.logical_or, (table == one for one in take(table, index, axis=1)))
            given_it = reduce(jnp.multiply, jnp.where(is_shared, 1, chances))
            return take(active, index) * (given_it - active)

        def times(vector: Array) -> Array:
            return dot(vector, jax.vmap(covariances)(jnp.arange(len(vector))))

        return dot(active, theta), dot(theta, sum_over_nonzeros(theta, covariances, times))
