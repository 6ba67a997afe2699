"""Feasible allocations, as in an auction."""

from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from pcsg_jax.device.arrays import IN_BOUNDS, Index, pytree, static
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import random_below, random_words, subkey
from pcsg_jax.model.storage import Design, RowSparse
from pcsg_jax.ranges import Positive

_OFFERS_PER_SLOT = 16


@pytree
class Allocation:
    """Random coalitions are offered in turn, and taken if disjoint from those already taken.

    A row ends at q coalitions, or after 16q offers.
    """

    member_table: Int[Any, "s m"]
    q: int = static()

    @classmethod
    def build(cls, library: Library, *, q: Positive) -> Self:
        return cls(library.member_table(), min(q, len(library.agents)))

    def draw(self, key: PRNGKeyArray, rows: int, first: Index = 0) -> Design:
        largest, coalitions = self.member_table.shape
        State = tuple[Array, Array, Array, Array]

        def unfinished(state: State) -> Array:
            offers, counts, _, _ = state
            return (offers < _OFFERS_PER_SLOT * self.q) & (counts.min() < self.q)

        def offer_one(state: State) -> State:
            offers, counts, taken, busy = state
            offer = random_below(random_words(subkey(key, offers), (rows,), first), coalitions)
            members = jnp.asarray(self.member_table).at[:, offer].get(**IN_BOUNDS)

            def also_clashes(clash: Array, agents: Array) -> tuple[Array, None]:
                for member in members:
                    clash |= agents == member
                return clash, None

            clash = lax.scan(also_clashes, counts >= self.q, busy.reshape(-1, rows))[0]
            slot = (jnp.arange(self.q)[:, None] == counts) & ~clash
            busy = jnp.where(slot[:, None], members, busy)
            return offers + 1, counts + ~clash, jnp.where(slot, offer, taken), busy

        nobody = jnp.full((self.q, largest, rows), -1, jnp.int32)
        start = jnp.int32(0), jnp.zeros(rows, jnp.int32), nobody[:, 0], nobody
        return RowSparse.from_indices(lax.while_loop(unfinished, offer_one, start)[2], coalitions)
