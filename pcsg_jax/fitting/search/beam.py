"""Which of all coalitions would explain much of a residual: a heuristic search.

The subsets of a true coalition correlate with it. So a beam of the best coalitions of one size,
each extended by every agent, leads to the best of the next size.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from pcsg_jax.device.arrays import (
    divide_or_zero,
    first_largest,
    put,
    put_each,
    stacked_zeros,
    take,
    take_each,
)
from pcsg_jax.device.loops import bounded_while_loop, map_first
from pcsg_jax.device.sparse import sum_of_marked_rows
from pcsg_jax.model.storage import Packed
from pcsg_jax.model.storage.packed import ALL_ROWS

BEAM_WIDTH = 16
MOST_LEVELS = 12
NEIGHBOURS = 4  # for each chosen coalition

_FEWEST_EPISODES = 8  # on average over a level; the next would be too rare to tell from noise

Tree = TypeVar("Tree")


class Coalitions(NamedTuple):
    """Some coalitions. An empty slot has no members and no episodes, and the hash 0."""

    members: Bool[Array, "k n"]
    words: UInt32[Array, "k W"]  # the episodes in which each is active
    hashes: Int[Array, " k"]  # two that collide cost the search one candidate

    @classmethod
    def empty(cls, slots: int, present: Packed) -> "Coalitions":
        words, agents = present.words.shape
        flags, hashes = jnp.zeros((slots, agents), bool), jnp.zeros(slots, jnp.int32)
        return cls(flags, jnp.zeros((slots, words), jnp.uint32), hashes)

    def design(self, present: Packed) -> Packed:
        return Packed(self.words.T, present.used, present.row_scale, weighted=False)


class Wanted(NamedTuple):
    coalitions: Coalitions
    gains: Float[Array, " k"]  # about how much of the residual each explains; 0 in an empty slot


def agent_hashes(agents: int) -> Int[np.ndarray, " n"]:
    """A coalition's hash is the sum of its members', which may wrap around."""
    return np.random.default_rng(0).integers(1, 2**31, agents, np.int32)


def wanted_by(
    residual: Float[Array, " T"],
    present: Packed,
    chosen: Bool[Array, "k n"],
    count: Array,
    centred: bool,
) -> Wanted:
    """Every level of the beam, and the best neighbours of the first `count` chosen coalitions.

    `present` has a column for each agent. With `centred`, the fit has an intercept. No coalition
    is offered twice.
    """
    residual = divide_or_zero(residual, jnp.max(jnp.abs(residual)))  # so its squares are in range
    parts = _beam(residual, present, centred), _neighbours(residual, present, chosen, count)
    coalitions, gains = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    hashes, places = jnp.where(gains > 0, coalitions.hashes, 0), jnp.arange(len(gains))
    is_repeat = jnp.any((hashes[:, None] == hashes) & (places < places[:, None]), axis=1)
    return Wanted(coalitions, jnp.where(is_repeat, 0, gains))


class _Level(NamedTuple):
    number: Int[Array, ""]
    beam: Coalitions
    found: Wanted  # with a leading axis for the levels


def _beam(residual: Array, present: Packed, centred: bool) -> Wanted:
    agents, episodes = present.shape[1], present.episodes()
    matrix, hashes = present.to_matrix() * residual[:, None], jnp.asarray(agent_hashes(agents))

    def gains_of_children(words: UInt32[Array, " W"]) -> Float[Array, " n"]:
        counts = present.products_with(words)
        products = sum_of_marked_rows(words, matrix)
        gains = divide_or_zero(products**2, counts * (1 - centred * counts / episodes))
        return jnp.where(counts < _episodes_of(words), gains, 0)  # or it is its parent's column

    def extend(level: _Level) -> _Level:
        beam, width = level.beam, jnp.where(level.number == 0, 1, BEAM_WIDTH)
        gains = map_first(gains_of_children, beam.words, width)
        child_hashes = (beam.hashes[:, None] + hashes).ravel()
        places, gains = _best_distinct(gains.ravel(), child_hashes, BEAM_WIDTH)
        parents, added, is_child = places // agents, places % agents, gains[:, None] > 0
        beam = Coalitions(
            is_child & (take_each(beam.members, parents) | (added[:, None] == jnp.arange(agents))),
            jnp.where(is_child, take_each(beam.words, parents), 0)
            & take_each(present.words.T, added),
            take_each(child_hashes, places),
        )
        found = put_each(level.found, level.number, Wanted(beam, gains))
        return _Level(level.number + 1, beam, found)

    def unfinished(level: _Level) -> Array:
        sizes = _episodes_of(level.beam.words)
        is_common = jnp.sum(sizes) >= _FEWEST_EPISODES * jnp.maximum(jnp.count_nonzero(sizes), 1)
        return (level.number < MOST_LEVELS) & (is_common | (level.number < 2))

    beam = Coalitions.empty(BEAM_WIDTH, present)
    found = stacked_zeros(Wanted(beam, jnp.zeros(BEAM_WIDTH, residual.dtype)), MOST_LEVELS)
    root = _Level(jnp.int32(0), beam._replace(words=put(beam.words, 0, present.used)), found)
    return _flattened(bounded_while_loop(unfinished, extend, root, MOST_LEVELS).found)


def _neighbours(residual: Array, present: Packed, chosen: Array, count: Array) -> Wanted:
    """With one agent more or fewer. Each is judged by its part outside its chosen coalition."""
    agents, episodes = present.shape[1], present.episodes()
    hashes = jnp.asarray(agent_hashes(agents))

    def best_of(members: Bool[Array, " n"]) -> Wanted:
        all_came, one_absent = _attendance_of(members, present)
        words = jnp.where(
            members,
            all_came[:, None] | one_absent[:, None] & ~present.words,
            all_came[:, None] & present.words,
        )
        changes = Packed(words ^ all_came[:, None], present.used, present.row_scale, False)
        sizes, own = changes.column_sums(), _episodes_of(all_came)
        among = jnp.where(members, episodes - own, own)
        gains = divide_or_zero(changes.rmatvec(residual) ** 2 * among, sizes * (among - sizes))
        theirs = jnp.sum(members * hashes, dtype=jnp.int32) + jnp.where(members, -hashes, hashes)
        places, gains = _best_distinct(jnp.where(theirs == 0, 0, gains), theirs, NEIGHBOURS)
        toggled = members ^ (places[:, None] == jnp.arange(agents))
        found = Coalitions(toggled, take_each(words.T, places), take_each(theirs, places))
        return Wanted(found, gains * members.any())

    return _flattened(map_first(best_of, chosen, count))


def _attendance_of(members: Array, present: Packed) -> tuple[Array, Array]:
    """The episodes that all these agents attend, and those that exactly one of them misses."""

    def also(state: tuple[Array, Array], agent: tuple[Array, Array]) -> tuple[tuple, None]:
        (all_came, one_absent), (words, is_member) = state, agent
        came = jnp.where(is_member, words, ALL_ROWS)
        return (all_came & came, one_absent & came | all_came & ~came), None

    start = present.used, jnp.zeros_like(present.used)
    return lax.scan(also, start, (present.words.T, members))[0]


def _best_distinct(gains: Array, hashes: Array, count: int) -> tuple[Array, Array]:
    """The places and values of the largest gains, with one for each hash."""

    def take_best(gains: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = first_largest(gains)
        return jnp.where(hashes == take(hashes, best), 0, gains), (best, take(gains, best))

    return lax.scan(take_best, gains, length=count)[1]


def _episodes_of(words: Array) -> Array:
    return jnp.sum(lax.population_count(words).astype(jnp.int32), axis=-1)


def _flattened(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)
