"""True coalitions among all those of some agents. Their members and values come in a few slots."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import put, pytree, static, take
from pcsg_jax.device.loops import bound_for, repeat, while_loop
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, random_below, random_words, subkey
from pcsg_jax.model.truths import Fixed, RandomSupport
from pcsg_jax.model.unlisted import Members


@pytree
class RandomCoalitions:
    """Each has a uniform size, and then uniform members. One that repeats is drawn again."""

    values: RandomSupport
    min_size: Int[Any, ""]
    max_size: Int[Any, ""]
    agents: int = static()
    most_members: int = static()

    @classmethod
    def build(
        cls, kind: Any, agents: int, *, k: int, min_size: int, max_size: int, **options: Any
    ) -> Self:
        if max_size > agents or min_size > agents:
            raise InputError(f"min_size and max_size must be at most the {agents:,} agents.")
        if min_size > max_size:
            raise InputError(f"min_size = {min_size} is above max_size = {max_size}.")
        count = sum(math.comb(agents, size) for size in range(min_size, max_size + 1))
        if k > count:
            raise InputError(f"k = {k:,} is more than the {count:,} coalitions of those sizes.")
        values = kind.build(range(support_capacity(k)), k=k, **options)
        return cls(values, np.int32(min_size), np.int32(max_size), agents, bound_for(max_size))

    def draw(self, key: Key, nested: bool = False) -> Float[Array, " k"]:
        slots = self.values.coalitions
        values = self.values.value(random_words(subkey(key, 0), (slots,)))
        return jnp.where(jnp.arange(slots) < self.values.k, values, 0)

    def members(self, key: Key) -> Members:
        def add(state: tuple[Members, Array, Array]) -> tuple[Members, Array, Array]:
            members, count, attempt = state
            offer = self._coalition(subkey(key, attempt))
            is_new = ~jnp.any(jnp.all(members == offer, axis=1))
            return put(members, count, offer & is_new), count + is_new, attempt + 1

        start = jnp.zeros((self.values.coalitions, self.agents), bool), jnp.int32(0), jnp.int32(1)
        return while_loop(lambda state: state[1] < self.values.k, add, start)[0]

    def typical_size(self) -> int:
        return self.values.typical_size()

    largest_size = typical_size

    def mean_square(self) -> float:
        return self.values.mean_square()

    def _coalition(self, key: Key) -> Bool[Array, " n"]:
        """By Floyd's algorithm."""
        words = random_words(key, (self.agents + 1,))
        size = self.min_size + random_below(words[-1], self.max_size - self.min_size + 1)

        def add(turn: Array, members: Array) -> Array:
            newest = jnp.int32(self.agents - size + turn)
            offer = random_below(take(words, turn), newest + 1)
            return put(members, jnp.where(take(members, offer), newest, offer), True)

        return repeat(size, self.most_members, add, jnp.zeros(self.agents, bool))


@pytree
class FixedCoalitions(Fixed):
    """The same in every replicate."""

    table: Bool[Any, "k n"]

    @classmethod
    def among(
        cls, agents: tuple[Any, ...], values: list[float], coalitions: list[list[Any]] | None = None
    ) -> Self:
        if not coalitions:
            raise InputError('With library.max_size = "all", give the coalitions of the values.')
        by_text = {str(agent): agent for agent in agents}
        # A name that is no agent's is left for `Fixed` to refuse.
        library = Library.of(
            (
                [by_text[str(n)] for n in each]
                for each in coalitions
                if {*map(str, each)} <= by_text.keys()
            ),
            agents,
        )
        theta = np.asarray(Fixed.build(library, coalitions=coalitions, values=values).theta)
        table = np.zeros((len(library), len(agents)), bool)
        table[library.owners, library.members] = True
        return cls(theta, table & (theta != 0)[:, None])

    def members(self, key: Key) -> Members:
        return jnp.asarray(self.table)
