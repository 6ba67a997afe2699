"""A planted truth on a user's own episodes."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from pcsg_jax.device.arrays import Index, pytree, take_each
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.sampling import Key, random_below, random_words
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.storage.packed import pack


@pytree
class LogRows:
    """Rows of a real log, drawn with replacement."""

    presence: Bool[Any, "rows n"]
    member_table: Int[Any, "s m"]

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        chosen = random_below(random_words(key, (rows,), first), len(self.presence))
        return Packed.from_presence(
            pack(take_each(jnp.asarray(self.presence), chosen)), self.member_table, rows
        )

    def moments(self, theta: Array) -> Moments:
        whole = Packed.from_presence(pack(self.presence), self.member_table, len(self.presence))
        values = whole.sparse_matvec(theta)
        return jnp.mean(values), jnp.var(values)
