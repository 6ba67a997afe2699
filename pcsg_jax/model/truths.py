"""How the true values θ* arise. To add a truth, write a class and list it in `TRUTHS`."""

from collections.abc import Sized
from functools import cached_property
from typing import Any, Literal, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, suggest
from pcsg_jax.common.ranges import Count, Number, Positive, PositiveSize, Probabilities, Size
from pcsg_jax.device.arrays import put, pytree, static, take
from pcsg_jax.device.loops import bound_for, repeat
from pcsg_jax.device.programs import program
from pcsg_jax.model.library import Library
from pcsg_jax.model.normal import normal_quantile
from pcsg_jax.model.own import OwnFunction
from pcsg_jax.model.sampling import (
    Key,
    fixed_key,
    jax_normals,
    odd_fraction,
    random_below,
    random_uniforms,
    random_words,
    subkey,
)

_SAMPLE = 1024


class TruthSampler(Protocol):
    def draw(self, key: Key, nested: bool = False) -> Float[Array, " m"]:
        """One θ*. With `nested`, the same key gives a part of this support at a smaller K."""

    def typical_size(self) -> int:
        """K, or its mean where it varies."""

    def largest_size(self) -> int:
        """The most that K can be, but for a chance below one in a billion."""

    def mean_square(self) -> float:
        """The mean of θ*_j² over the support."""


def _check_support(k: int, library: Sized, *sizes: int | None) -> None:
    if any(sizes):
        raise InputError('min_size and max_size need library.max_size = "all".')
    if k > len(library):
        raise InputError(
            f"k = {k:,} is more than the library's {len(library):,} coalitions. "
            "Lower k or enlarge the library."
        )


@pytree
class RandomSupport:
    """Exactly k coalitions at random. A subclass makes each one's value from a random word."""

    k: Int[Any, ""]
    coalitions: int = static()
    most: int = static()

    def draw(self, key: Key, nested: bool = False) -> Array:
        zeros = jnp.zeros(self.coalitions, jnp.float32)

        def by_floyd(turn: Array, theta: Array) -> Array:
            newest = jnp.int32(self.coalitions - self.k + turn)
            place, magnitude = random_words(subkey(key, newest), (2,))
            offer = random_below(place, newest + 1)
            column = jnp.where(take(theta, offer) != 0, newest, offer)
            return put(theta, column, self.value(magnitude))

        def pick_at(turn: Array, deck: Array) -> tuple[Array, Array, Array, Array]:
            place, magnitude = random_words(key, (1, 2), turn)[0]
            place = turn + random_below(place, jnp.maximum(self.coalitions - turn, 1))
            return place, take(deck, place), take(deck, turn), magnitude

        # Each turn reads the next one's pick after it has written, or XLA would copy the deck.
        def by_shuffle(turn: Array, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            theta, deck, (place, column, spare, magnitude) = state
            deck = put(deck, place, spare)
            return (
                put(theta, column, self.value(magnitude)),
                deck,
                pick_at(jnp.int32(turn + 1), deck),
            )

        if nested:
            deck = jnp.arange(self.coalitions, dtype=jnp.int32)
            return repeat(
                self.k, self.most, by_shuffle, (zeros, deck, pick_at(jnp.int32(0), deck))
            )[0]
        return repeat(self.k, self.most, by_floyd, zeros)

    def typical_size(self) -> int:
        return int(self.k)

    largest_size = typical_size

    def value(self, word: Array) -> Array:
        raise NotImplementedError

    def mean_square(self) -> float:
        raise NotImplementedError


@pytree
class Normal(RandomSupport):
    """Each value is N(0, τ²)."""

    tau: Float[Any, ""]

    @classmethod
    def build(
        cls,
        library: Sized,
        *,
        k: Count,
        tau: PositiveSize = 1.0,
        min_size: Positive | None = None,
        max_size: Positive | None = None,
    ) -> Self:
        _check_support(k, library, min_size, max_size)
        return cls(np.int32(k), len(library), bound_for(k), np.float32(tau))

    def value(self, word: Array) -> Array:
        return self.tau * normal_quantile(odd_fraction(word))

    def mean_square(self) -> float:
        return float(self.tau) ** 2


@pytree
class Uniform(RandomSupport):
    """The magnitudes are uniform in [low, high]."""

    low: Float[Any, ""]
    high: Float[Any, ""]
    mixed: Bool[Any, ""]

    @classmethod
    def build(
        cls,
        library: Sized,
        *,
        k: Count,
        low: Size = 1.0,
        high: PositiveSize = 2.0,
        signs: Literal["positive", "mixed"] = "positive",
        min_size: Positive | None = None,
        max_size: Positive | None = None,
    ) -> Self:
        _check_support(k, library, min_size, max_size)
        if low > high:
            raise InputError(f"low = {low:g} is above high = {high:g}. Swap them, or raise high.")
        mixed = np.bool(signs == "mixed")
        return cls(
            np.int32(k), len(library), bound_for(k), np.float32(low), np.float32(high), mixed
        )

    def value(self, word: Array) -> Array:
        share = ((word >> 8) + 1).astype(jnp.float32) / 2**24
        value = self.low + share * (self.high - self.low)
        return jnp.where(self.mixed & (word & 1 == 1), -value, value)

    def mean_square(self) -> float:
        low, high = float(self.low), float(self.high)
        return (low**2 + low * high + high**2) / 3


@pytree
class SpikeSlab:
    """The prior itself: θ_j is N(0, τ²) with probability p_j, else 0. `k` stands for p = k/m."""

    p: Float[Any, " m"]
    tau: Float[Any, ""]

    @classmethod
    def build(
        cls,
        library: Library,
        *,
        p: Probabilities | None = None,
        k: Count | None = None,
        tau: PositiveSize = 1.0,
    ) -> Self:
        if (p is None) == (k is None):
            raise InputError("spike_slab needs either p, or k for the mean number of non-zeros.")
        chances = np.array(p if k is None else k / len(library), ndmin=1)
        if len(chances) not in (1, len(library)):
            raise InputError(f"p needs one entry, or one per coalition ({len(library):,}).")
        if chances.max() > 1:
            raise InputError(f"k = {k} is more than the library's {len(library):,} coalitions.")
        return cls(np.full(len(library), chances, np.float32), np.float32(tau))

    def draw(self, key: Key, nested: bool = False) -> Array:
        spike_key, slab_key = subkey(key, 0), subkey(key, 1)
        slab = self.tau * jax_normals(slab_key, self.p.shape)
        return jnp.where(random_uniforms(spike_key, self.p.shape) < self.p, slab, 0)

    def typical_size(self) -> int:
        return round(float(np.sum(np.asarray(self.p), dtype=float)))

    def largest_size(self) -> int:
        mean = self.typical_size() + 1
        return min(round(mean + 6 * mean**0.5 + 6), len(self.p))

    def mean_square(self) -> float:
        return float(self.tau) ** 2


@pytree
class Fixed:
    """The same values in every replicate: of the listed coalitions, or else of the first ones."""

    theta: Float[Any, " m"]

    @classmethod
    def build(
        cls,
        library: Library,
        *,
        coalitions: list[list[int | str]] | None = None,
        values: list[Number],
    ) -> Self:
        if coalitions is None:
            if len(values) > len(library):
                raise InputError(f"values has {len(values)} entries, for {len(library)} columns.")
            return cls(np.pad(np.array(values, np.float32), (0, len(library) - len(values))))
        if len(coalitions) != len(values):
            raise InputError(f"There are {len(coalitions)} coalitions but {len(values)} values.")
        names = [str(agent) for agent in library.agents]
        index_of = {frozenset(map(str, members)): j for j, members in enumerate(library)}
        planted: dict[int, float] = {}
        for members, value in zip(coalitions, values, strict=True):
            if unknown := sorted(set(map(str, members)).difference(names)):
                raise InputError(f"There is no agent {unknown[0]!r}. {suggest(unknown[0], names)}")
            index = index_of.get(frozenset(map(str, members)))
            if index is None:
                raise InputError(f"{list(members)} is not in the library. Is max_size too low?")
            if index in planted:
                raise InputError(f"{list(members)} is listed twice.")
            planted[index] = value
        theta = np.zeros(len(library), np.float32)
        theta[list(planted)] = list(planted.values())
        return cls(theta)

    def draw(self, key: Key, nested: bool = False) -> Array:
        return jnp.asarray(self.theta)

    def typical_size(self) -> int:
        return int(np.count_nonzero(self.theta))

    largest_size = typical_size

    def mean_square(self) -> float:
        return float(np.sum(np.square(self.theta))) / max(self.typical_size(), 1)


@pytree
class OwnTruth:
    """A user's `function(key, coalitions, ...)`. A method's defaults rest on a sample of it."""

    function: OwnFunction
    coalitions: int = static()

    def draw(self, key: Key, nested: bool = False) -> Array:
        theta = jnp.asarray(self.function(key, self.coalitions), jnp.float32)
        if theta.shape != (self.coalitions,):
            raise InputError(f"The truth has shape {theta.shape}, not ({self.coalitions},).")
        return theta

    def typical_size(self) -> int:
        return round(self._sample[0].mean())

    def largest_size(self) -> int:
        return min(2 * int(self._sample[0].max()) + 2, self.coalitions)

    def mean_square(self) -> float:
        sizes, squares = self._sample
        return float(squares.sum() / max(sizes.sum(), 1))

    @cached_property
    def _sample(self) -> tuple[NDArray[np.integer], NDArray[np.floating]]:
        sizes, squares = jax.device_get(_measure_sample(self))
        return sizes, squares


@program("the truth")
def _measure_sample(truth: OwnTruth) -> tuple[Array, Array]:
    """K and ‖θ*‖² in each of some draws."""

    def measure(key: Key) -> tuple[Array, Array]:
        theta = truth.draw(key)
        return jnp.count_nonzero(theta), jnp.sum(theta**2)

    return jax.lax.map(measure, jax.random.split(fixed_key(), _SAMPLE))


TRUTHS: dict[str, Any] = {
    "fixed": Fixed,
    "normal": Normal,
    "spike_slab": SpikeSlab,
    "uniform": Uniform,
}
