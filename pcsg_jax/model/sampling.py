"""Random bits and random subsets, at a fraction of the usual cost.

The generator is Threefry (Salmon et al. 2011), which computes an entry from its index. So each
function here can give any rows of an array, from `first` on, whatever the array's length.
"""

import math
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32
from numpy.typing import NDArray

from pcsg_jax.device.arrays import Index, in_groups, put, pytree, take
from pcsg_jax.device.loops import bounded_while_loop, materialized_pair, repeat
from pcsg_jax.model.normal import normal_quantile

_PLAIN_ROUNDS = 8
_MOST_TIES = 10  # in a word; more have a chance below 1e-18
_TRIES = 8  # each passes with a chance above 0.95
_THREEFRY_PARITY = np.uint32(0x1BD11BDA)
_THREEFRY_ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24


class QuickKey(NamedTuple):
    """Its words take 13 rounds, the fewest in which its authors find no flaw; JAX's take 20."""

    plain: PRNGKeyArray


Key = PRNGKeyArray | QuickKey


def fixed_key() -> PRNGKeyArray:
    """`jax.random.key(0)` as it is by default, whatever generator or seed offset JAX is set to."""
    return jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl="threefry2x32")


def plain_key(key: Key) -> PRNGKeyArray:
    """For `jax.random`."""
    return key.plain if isinstance(key, QuickKey) else key


@jax.jit
def threefry(key: Key, counters: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """On a CPU, JAX loops over the rounds, with a pass over memory each. Written out, they fuse."""
    first, second = jax.random.key_data(plain_key(key))
    schedule = first, second, first ^ second ^ _THREEFRY_PARITY
    left, right = first, counters + second
    for done in range(1, 14 if isinstance(key, QuickKey) else 21):
        turn = _THREEFRY_ROTATIONS[(done - 1) % 8]
        left = left + right
        right = left ^ (right << turn | right >> 32 - turn)
        if done % 4 == 0:
            left = left + schedule[done // 4 % 3]
            right = right + schedule[(done // 4 + 1) % 3] + done // 4
    return left, right


def subkey(key: Key, number: ArrayLike) -> Key:
    return jax.tree.map(lambda plain: jax.random.fold_in(plain, number), key)


def subkeys(key: Key, count: int) -> list[Key]:
    """The first `count` subkeys, in one pass."""
    stacked = jax.vmap(subkey, in_axes=(None, 0))(key, jnp.arange(count))
    return [jax.tree.map(itemgetter(number), stacked) for number in range(count)]


def random_words(key: Key, shape: tuple[int, ...], first: Index = 0) -> UInt32[Array, "..."]:
    """With a plain key, the words of `jax.random.bits`."""
    return _words_at(key, _counters(shape, first)).reshape(shape)


def _counters(shape: tuple[int, ...], first: Index) -> UInt32[Array, " n"]:
    start = jnp.asarray(first).astype(jnp.uint32) * np.uint32(math.prod(shape[1:]))
    return start + jnp.arange(math.prod(shape), dtype=jnp.uint32)


def _words_at(key: Key, counters: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    left, right = threefry(key, counters)
    return right if isinstance(key, QuickKey) else left ^ right


def random_uniforms(key: Key, shape: tuple[int, ...], first: Index = 0) -> Float[Array, "..."]:
    """The numbers of `jax.random.uniform` in float32."""
    return (random_words(key, shape, first) >> 9).astype(jnp.int32).astype(jnp.float32) / 2**23


def odd_fraction(words: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Uniform between -1 and 1, and never -1, 0 or 1."""
    return (words.astype(jnp.int32) >> 7 | 1).astype(jnp.float32) / 2**24


def random_normals(key: Key, shape: tuple[int, ...], first: Index = 0) -> Float[Array, "..."]:
    """Standard normal numbers in float32."""

    def uniform(counters: Array) -> Array:
        return odd_fraction(_words_at(key, counters))

    return materialized_pair(uniform, normal_quantile, _counters(shape, first)).reshape(shape)


def jax_normals(key: Key, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """The numbers of `jax.random.normal` in float32, as they are under JAX's default settings."""
    low = np.nextafter(np.float32(-1), np.float32(0))
    uniform = jnp.maximum(low, random_uniforms(plain_key(key), shape) * (1 - low) + low)
    return np.float32(math.sqrt(2)) * jax.lax.erf_inv(uniform)


def random_below(words: UInt32[Array, "..."], bound: ArrayLike) -> Int[Array, "..."]:
    """Whole numbers from 0 to `bound` - 1, uniform to within `bound` / 2³²."""
    return (words % jnp.asarray(bound).astype(jnp.uint32)).astype(jnp.int32)


@pytree
class Chance:
    """A probability, or one per column, as 8 leading binary digits and the 32 that follow."""

    leading: UInt32[Any, " n"]
    trailing: UInt32[Any, " n"]
    rounds: Int[Any, ""]

    @classmethod
    def of(cls, p: ArrayLike | list[float]) -> "Chance":
        digits = np.round(np.atleast_1d(np.asarray(p, float)) * 2.0 ** (_PLAIN_ROUNDS + 32))
        leading, trailing = np.divmod(digits.astype(np.int64), 1 << 32)
        # Trailing zero digits decide nothing: p = 1/2 needs one round.
        used = int(np.bitwise_or.reduce(leading | (trailing > 0))) | 1 << _PLAIN_ROUNDS
        rounds = _PLAIN_ROUNDS + 1 - (used & -used).bit_length()
        return cls(leading.astype(np.uint32), trailing.astype(np.uint32), np.int32(rounds))

    @property
    def p(self) -> NDArray[np.float64]:
        return (np.asarray(self.leading) + np.asarray(self.trailing) / 2**32) / 2**_PLAIN_ROUNDS

    @property
    def on_device(self) -> Float[Array, " n"]:
        leading, trailing = (jnp.asarray(part, float) for part in (self.leading, self.trailing))
        return (leading + trailing / 2.0**32) / 2**_PLAIN_ROUNDS

    def words(self, key: Key, shape: tuple[int, int], first: Index = 0) -> UInt32[Array, "W n"]:
        """Words of independent bits, each 1 with this probability.

        Each bit compares a uniform number with p, one binary digit a round, and 32 bits share
        a random word. The few still tied after the leading digits then take a word each.
        """

        def all_ones_if(digit: Array) -> Array:
            return jnp.uint32(0) - (digit & 1)

        def compare_digit(round_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            ones, tied = state
            digit = all_ones_if(self.leading >> (_PLAIN_ROUNDS - 1 - round_).astype(jnp.uint32))
            decided = tied & random_words(subkey(key, round_), shape, first)
            return ones | (decided & digit), tied ^ decided

        def settle_one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            round_, ones, tied = state
            lowest = tied & (jnp.uint32(0) - tied)
            won = random_words(subkey(key, round_), shape, first) < self.trailing
            return round_ + 1, jnp.where(won, ones | lowest, ones), tied ^ lowest

        certain = jnp.broadcast_to(all_ones_if(self.leading >> _PLAIN_ROUNDS), shape)
        ones, tied = repeat(self.rounds, _PLAIN_ROUNDS, compare_digit, (certain, ~certain))
        state = jnp.int32(_PLAIN_ROUNDS), ones, jnp.where(self.trailing > 0, tied, 0)
        return bounded_while_loop(lambda state: state[2].max() > 0, settle_one, state, _MOST_TIES)[
            1
        ]


def random_order(key: Key, population: int, count: Index, slots: int) -> Int[Array, " slots"]:
    """The first `count` numbers of a Fisher-Yates shuffle; the other slots mean nothing."""
    words = random_words(key, (slots,))

    def pair_at(turn: Index, deck: Array) -> tuple[Array, Array, Array]:
        place = turn + random_below(take(words, turn), jnp.maximum(population - turn, 1))
        return place, take(deck, turn), take(deck, place)

    # Each turn reads the next one's pair after it has written, or XLA would copy the deck.
    def swap(turn: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        deck, (place, first, second) = state
        deck = put(put(deck, place, first), turn, second)
        return deck, pair_at(jnp.int32(turn + 1), deck)

    deck = jnp.arange(max(population, slots), dtype=jnp.int32) % population
    return repeat(count, slots, swap, (deck, pair_at(0, deck)))[0][:slots]


def random_subsets(
    key: Key,
    sizes: Int[Array, " T"],
    population: int,
    most: Array,
    slots: int,
    first: Index,
) -> Int[Array, "slots T"]:
    """A uniform subset of each size up to `most`, padded with -1, by Floyd's algorithm."""
    starts = (first + jnp.arange(len(sizes))).astype(jnp.uint32) * most.astype(jnp.uint32)

    def add_one(slot: Array, chosen: Array) -> Array:
        newest = population - sizes + slot
        words = _words_at(key, starts + slot.astype(jnp.uint32))
        offer = random_below(words, newest + 1)
        index = jnp.where((chosen == offer).any(axis=0), newest, offer)
        return put(chosen, slot, jnp.where(slot < sizes, index, -1))

    return repeat(most, slots, add_one, jnp.full((slots, len(sizes)), -1, jnp.int32))


def weighted_choice(weights: Float[Array, " n"], target: Array) -> Int[Array, ""]:
    """The first index at which the running sum of the weights passes `target`.

    It finds a block, and then an entry in it: short running sums cost far less than a long one.
    """

    def within(weights: Array, target: Array) -> tuple[Array, Array]:
        places = jnp.arange(len(weights), dtype=jnp.int32)
        before = jnp.sum(jnp.where(places[:, None] < places, weights[:, None], 0), axis=0)
        place = jnp.max(jnp.where((before <= target) & (weights > 0), places, 0))
        return place, target - take(before, place)

    size = 1 << (len(weights).bit_length() + 1) // 2
    blocks = in_groups(weights, size)
    block, rest = within(jnp.sum(blocks, axis=1), target)
    return block * size + within(take(blocks, block), rest)[0]


def random_chi_square(key: Key, degrees: Array) -> Float[Array, ""]:
    """For at least 1 degree, by Marsaglia and Tsang's method: the first of a few tries to pass."""
    normals = random_normals(subkey(key, 0), (_TRIES,))
    uniforms = 1 - random_uniforms(subkey(key, 1), (_TRIES + 1,))
    shape = degrees / 2 + 2 / 3  # a gamma of shape a + 1, times U^(1/a), has the shape a
    cubes = (1 + normals / jnp.sqrt(9 * shape)) ** 3
    passes = jnp.log(uniforms[1:]) < normals**2 / 2 + shape * (1 - cubes + jnp.log(cubes))
    first = jnp.min(jnp.where(passes, jnp.arange(_TRIES), _TRIES - 1))
    return 2 * shape * jnp.abs(take(cubes, first)) * uniforms[0] ** (2 / degrees)
