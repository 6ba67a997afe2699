"""Feasible allocations, as in an auction."""

from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from pcsg_jax.common.ranges import Positive
from pcsg_jax.device.arrays import IN_BOUNDS, Index, pytree, static, take
from pcsg_jax.device.loops import bounded_while_loop, repeat
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_below, random_words, subkey
from pcsg_jax.model.storage import Design, RowSparse
from pcsg_jax.model.storage.packed import WORD, member_masks
from pcsg_jax.model.storage.row_sparse import slots_for

_OFFERS_PER_SLOT = 16


@pytree
class Allocation:
    """Random coalitions are offered in turn, and taken if disjoint from those already taken.

    A row ends at q coalitions, or after 16q offers.
    """

    member_table: Int[Any, "s m"]
    q: Int[Any, ""]
    slots: int = static()
    few_agents: bool = static()

    @classmethod
    def build(cls, library: Library, *, q: Positive) -> Self:
        q = min(q, len(library.agents))
        return cls(library.member_table(), np.int32(q), slots_for(q), len(library.agents) <= WORD)

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        table = jnp.asarray(self.member_table)
        if self.few_agents:  # a coalition is then one word, with a bit for each member
            table = member_masks(table)[None]
        State = tuple[Array, Array, Array, Array]

        def unfinished(state: State) -> Array:
            offers, counts, _, _ = state
            return (offers < _OFFERS_PER_SLOT * self.q) & (counts.min() < self.q)

        def offer_one(state: State) -> State:
            offers, counts, taken, busy = state
            offer = random_below(random_words(subkey(key, offers), (rows,), first), table.shape[1])
            members = table.at[:, offer].get(**IN_BOUNDS)
            clash = (counts >= self.q) | self._overlap(members, busy)
            slot = (jnp.arange(self.slots)[:, None] == counts) & ~clash
            if self.few_agents:
                busy |= jnp.where(clash, 0, members)
            else:
                busy = jnp.where(slot[:, None], members, busy)
            return offers + 1, counts + ~clash, jnp.where(slot, offer, taken), busy

        nothing = jnp.full((self.slots, rows), -1, jnp.int32)
        nobody = jnp.repeat(nothing[:, None], len(table), axis=1)
        busy = jnp.zeros((1, rows), jnp.uint32) if self.few_agents else nobody
        start = jnp.int32(0), jnp.zeros(rows, jnp.int32), nothing, busy
        taken = bounded_while_loop(unfinished, offer_one, start, _OFFERS_PER_SLOT * self.slots)[2]
        return RowSparse.from_indices(taken, table.shape[1], self.q)

    def _overlap(self, members: Array, busy: Array) -> Bool[Array, " T"]:
        if self.few_agents:
            return (members & busy)[0] != 0

        def also(place: Array, clash: Array) -> Array:
            agents = take(busy.reshape(-1, len(clash)), place)
            return reduce(jnp.logical_or, (agents == member for member in members), clash)

        return repeat(
            self.q * len(members),
            self.slots * len(members),
            also,
            jnp.zeros(members.shape[1], bool),
        )
