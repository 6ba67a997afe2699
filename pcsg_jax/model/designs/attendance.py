"""Who turned up: what real logs look like."""

from typing import Any, Self

from jaxtyping import Int

from pcsg_jax.device.arrays import Index, pytree, static
from pcsg_jax.model.designs.base import probabilities
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Chance, Key
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.storage.packed import WORD, word_count
from pcsg_jax.ranges import Probabilities


@pytree
class Attendance:
    """Each agent turns up with probability p; a coalition is active when all its members do."""

    chance: Chance
    member_table: Int[Any, "s m"]
    agents: int = static()

    @classmethod
    def build(cls, library: Library, *, p: Probabilities = 0.5) -> Self:
        chance = Chance.of(probabilities(p, len(library.agents), "agent"))
        return cls(chance, library.member_table(), len(library.agents))

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        present = self.chance.words(key, (word_count(rows), self.agents), first // WORD)
        return Packed.from_presence(present, self.member_table, rows)
