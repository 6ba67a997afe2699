"""An attendance design among few agents, whose Gram matrix comes from one table of counts."""

from dataclasses import field
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from pcsg_jax.device.arrays import IN_BOUNDS, pytree, static, take_each
from pcsg_jax.model.storage.base import EVERY
from pcsg_jax.model.storage.padded import Padded

MOST_AGENTS = 16
_LOW_AGENTS = 6  # whose subsets lie side by side in the table


@pytree
class Attended(Padded):
    """The first `agents` columns are the agents alone. `masks` has a bit for each member.

    Two coalitions are both active where all of their union attends. So a Gram entry is the number
    of episodes whose attendance holds that set, and a superset-sum transform counts all sets.
    """

    masks: UInt32[Any, " m"] = field(kw_only=True)
    agents: int = field(kw_only=True, metadata=static().metadata)

    def gram(self, rows: slice = EVERY, columns: slice = EVERY) -> Array:
        return take_each(self._counts(), self.masks[rows, None] | self.masks[columns])

    def upper_gram(self) -> Array:
        return self.gram()

    def _counts(self) -> Float[Array, " sets"]:
        """For each set of agents, the weight of the episodes that all of them attend."""
        present = self.whole.columns(jnp.arange(self.agents)) != 0
        crowds = reduce(jnp.add, (row.astype(jnp.int32) << n for n, row in enumerate(present)))
        low = min(self.agents, _LOW_AGENTS)
        # An episode counts at once for all sets of the low agents, and then a pass adds each other.
        held = (jnp.arange(1 << low) & ~crowds[:, None] == 0) * self.row_scale[:, None] ** 2
        counts = jnp.zeros((1 << self.agents - low, 1 << low), held.dtype)
        counts = counts.at[crowds >> low].add(held, **IN_BOUNDS)
        for agent in range(low, self.agents):
            without, among = counts.reshape(-1, 2, 1 << agent).swapaxes(0, 1)
            counts = jnp.stack([without + among, among], axis=1)
        return counts.ravel()
