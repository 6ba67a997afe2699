"""How episodes arise. To add a design, write a class and list it in `DESIGNS`.

A design's numbers are leaves of a pytree, so a sweep over them compiles once. The keyword
arguments of its `build` are the keys that a spec may give it.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.errors import InputError
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import (
    Chance,
    random_below,
    random_normals,
    random_subsets,
    random_words,
)
from pcsg_jax.model.storage import Dense, Design, Packed, RowSparse, as_design
from pcsg_jax.model.storage.packed import pack, word_count

_OFFERS_PER_SLOT = 16


class DesignSampler(Protocol):
    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        """A design of this many episodes."""


def _probabilities(p: Any, count: int, noun: str) -> Any:
    chances = np.atleast_1d(np.asarray(p, float))
    if len(chances) not in (1, count):
        raise InputError(
            f"p has {len(chances):,} entries; give one, or one per {noun} ({count:,})."
        )
    return chances


@pytree
class Attendance:
    """Each agent turns up with probability p; a coalition is active when all its members do."""

    chance: Chance
    member_table: Int[Array, "s m"]
    agents: int = static()

    @classmethod
    def build(cls, library: Library, *, p: Any = 0.5) -> Self:
        chance = Chance.of(_probabilities(p, len(library.agents), "agent"))
        return cls(chance, jnp.asarray(library.member_table()), len(library.agents))

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        present = self.chance.words(key, (word_count(rows), self.agents))
        return Packed.from_presence(present, self.member_table, rows)


@pytree
class Bernoulli:
    """Each coalition is active with probability p. With q, a random q stay of any more."""

    chance: Chance
    coalitions: int = static()

    @classmethod
    def build(cls, library: Library, *, p: Any = 0.5, q: int | None = None) -> DesignSampler:
        chances = _probabilities(p, len(library), "coalition")
        if q is None or q >= len(library):
            return cls(Chance.of(chances), len(library))
        if len(chances) > 1:
            return CappedUnequalBernoulli(jnp.float32(chances), q)
        from scipy.special import bdtr

        at_most = bdtr(np.arange(q), len(library), chances[0])
        thresholds = np.minimum(np.round(at_most * 2.0**32), 2**32 - 1)
        return CappedBernoulli(jnp.asarray(thresholds.astype(np.uint32)), len(library))

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        return Packed.from_words(self.chance.words(key, (word_count(rows), self.coalitions)), rows)


@pytree
class CappedBernoulli:
    """Draws how many are active, then which: O(q) random numbers a row, whatever m is."""

    count_thresholds: UInt32[Array, " q"]
    coalitions: int = static()

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        count_key, subset_key = jax.random.split(key)
        passed = random_words(count_key, (rows,)) >= self.count_thresholds[:, None]
        sizes = jnp.sum(passed, axis=0, dtype=jnp.int32)
        indices = random_subsets(subset_key, sizes, self.coalitions, len(self.count_thresholds))
        return RowSparse.from_indices(indices, self.coalitions)


@pytree
class CappedUnequalBernoulli:
    """With a p per coalition there is no shortcut: every coalition draws in every row."""

    p: Float[Array, " m"]
    q: int = static()

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        def row(key: PRNGKeyArray) -> Array:
            uniform = jax.random.uniform(key, self.p.shape, jnp.float32)
            # Given that it is below p, u / p is uniform again, and so a fair priority.
            priority, indices = lax.top_k(jnp.where(uniform < self.p, uniform / self.p, -1), self.q)
            return jnp.where(priority >= 0, indices, -1)

        return RowSparse.from_indices(lax.map(row, jax.random.split(key, rows)).T, len(self.p))


@pytree
class Allocation:
    """Random coalitions are offered in turn, and taken if disjoint from those already taken.

    A row ends at q coalitions, or after 16q offers.
    """

    member_table: Int[Array, "s m"]
    q: int = static()

    @classmethod
    def build(cls, library: Library, *, q: int) -> Self:
        return cls(jnp.asarray(library.member_table()), min(q, len(library.agents)))

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        largest, coalitions = self.member_table.shape
        State = tuple[Array, Array, Array, Array]

        def unfinished(state: State) -> Array:
            offers, counts, _, _ = state
            return (offers < _OFFERS_PER_SLOT * self.q) & (counts.min() < self.q)

        def offer_one(state: State) -> State:
            offers, counts, taken, busy = state
            offer = random_below(random_words(jax.random.fold_in(key, offers), (rows,)), coalitions)
            members = self.member_table[:, offer]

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


@pytree
class Gaussian:
    """Independent standard normal entries."""

    coalitions: int = static()

    @classmethod
    def build(cls, library: Library) -> Self:
        return cls(len(library))

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        return Dense.from_matrix(random_normals(key, (rows, self.coalitions)))


@pytree
class Rademacher(Gaussian):
    """Independent entries of ±1."""

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        def signs(words: Array) -> Array:
            return jnp.where(words >> jnp.arange(32, dtype=jnp.uint32)[:, None] & 1, 1.0, -1.0)

        # In a loop, or XLA would draw each word again for each of its bits.
        groups = lax.map(signs, random_words(key, (word_count(rows), self.coalitions)))
        return Dense.from_matrix(groups.reshape(-1, self.coalitions)[:rows])


@pytree
class LogRows:
    """Rows of a real log, drawn with replacement."""

    presence: Bool[Array, "rows n"]
    member_table: Int[Array, "s m"]

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        chosen = random_below(random_words(key, (rows,)), len(self.presence))
        return Packed.from_presence(pack(self.presence[chosen]), self.member_table, rows)


@pytree
class OwnDesign:
    """A user's `function(key, episodes, coalitions)`, which returns a matrix or a `Design`."""

    function: Callable[..., Any] = static()
    coalitions: int = static()

    def draw(self, key: PRNGKeyArray, rows: int) -> Design:
        design = as_design(self.function(key, rows, self.coalitions))
        if design.shape != (rows, self.coalitions):
            raise InputError(f"The design has shape {design.shape}, not {(rows, self.coalitions)}.")
        return design


DESIGNS: dict[str, Any] = {
    "allocation": Allocation,
    "attendance": Attendance,
    "bernoulli": Bernoulli,
    "gaussian": Gaussian,
    "rademacher": Rademacher,
}
