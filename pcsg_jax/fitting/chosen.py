"""Episodes that are chosen to teach the most: `pcsg next`, and the design that studies it."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from annotated_types import Interval
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from pcsg_jax.common.ranges import Positive, Probabilities
from pcsg_jax.device.arrays import Index, divide_or_zero, dot, first_largest, put, pytree, take
from pcsg_jax.estimators.posterior import sample_posterior
from pcsg_jax.model.designs.attendance import Attendance
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.library import Library
from pcsg_jax.model.sampling import Key, subkey, subkeys
from pcsg_jax.model.storage import Design, Packed, Padded
from pcsg_jax.model.storage.packed import WORD, word_count

CANDIDATE_GROUPS = 1024  # random groups, among which a batch is chosen
MOST_CHOSEN_EPISODES = 1024

_CAPACITY = 16
_BATCH_KEYS = 1 << 20  # above the subkeys that attendance takes


class PredictiveCovariance(NamedTuple):
    """`deviations`ᵀ`deviations` is the covariance of the payoffs expected from the candidates."""

    deviations: Float[Array, "draws candidates"]
    is_open: Bool[Array, " candidates"]

    @classmethod
    def of(
        cls, predictions: Float[Array, "draws candidates"], is_open: Array
    ) -> "PredictiveCovariance":
        """From each posterior draw's prediction for each candidate."""
        shares = jnp.full(len(predictions), 1 / len(predictions), predictions.dtype)
        return cls((predictions - dot(shares, predictions)) / len(predictions) ** 0.5, is_open)

    def pick(self, noise_variance: Array) -> tuple["PredictiveCovariance", Int[Array, ""]]:
        """The candidate with the largest log(1 + variance/σ²), and the covariance given it.

        That is the information in its payoff. Similar ones then have less, so a batch is varied.
        """
        variances = dot(jnp.ones_like(self.deviations[:, 0]), self.deviations**2)
        best = first_largest(jnp.where(self.is_open, variances, -1))
        direction, variance = take(self.deviations, best, axis=1), take(variances, best)
        # Even a pick that teaches little halves its covariance, or the batch would only repeat it.
        noise_variance = jnp.minimum(noise_variance, variance)
        left = jnp.sqrt(divide_or_zero(noise_variance, noise_variance + variance))
        explained = jnp.outer(direction, dot(direction, self.deviations))
        deviations = self.deviations - divide_or_zero(1 - left, variance) * explained
        return PredictiveCovariance(deviations, put(self.is_open, best, False)), best


@pytree
class Chosen:
    """`first` attendance episodes, and then batches that are chosen from the payoffs so far."""

    attendance: Attendance
    first: Int[Any, ""]
    batch: Int[Any, ""]

    @classmethod
    def build(
        cls,
        library: Library,
        *,
        first: Positive = 20,
        batch: Annotated[int, Interval(ge=1, le=CANDIDATE_GROUPS)] = 10,
        p: Probabilities = 0.5,
    ) -> Self:
        first = min(first, MOST_CHOSEN_EPISODES)
        return cls(Attendance.build(library, p=p), np.int32(first), np.int32(batch))

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        """Episodes that nobody chose, such as those for validation."""
        return self.attendance.draw(key, rows, first)

    def moments(self, theta: Array) -> Moments:
        return self.attendance.moments(theta)

    def draw_adaptively(
        self, key: Key, episodes: Int[Any, ""], rows: int, run: Callable[[Design], Array]
    ) -> Design:
        """`run` gives a design's payoffs, which are all that the chooser learns of the truth."""

        def design_of(present: Array, count: Array) -> Design:
            whole = Packed.from_presence(present, self.attendance.member_table, rows)
            return Padded(whole, count).first_rows(count)

        def add_batch(number: Array, present: Array) -> Array:
            count = self.first + number * self.batch
            design, batch_key = design_of(present, count), subkey(subkey(key, _BATCH_KEYS), number)
            stop = jnp.minimum(count + self.batch, episodes)
            return self._extended(batch_key, design, run(design), present, count, stop)

        batches = -((self.first - episodes) // self.batch)
        start = self._presence(key, rows)
        return design_of(lax.fori_loop(jnp.int32(0), batches, add_batch, start), episodes)

    def _extended(
        self,
        key: Key,
        X: Design,
        y: Array,
        present: UInt32[Array, "W n"],
        start: Array,
        stop: Array,
    ) -> UInt32[Array, "W n"]:
        """`present`, with the episodes from `start` up to `stop` chosen."""
        sampler_key, candidates_key = subkeys(key, 2)
        samples = sample_posterior(sampler_key, X, y, _CAPACITY)
        proposed = self._presence(candidates_key, CANDIDATE_GROUPS)
        candidates = Packed.from_presence(proposed, self.attendance.member_table, CANDIDATE_GROUPS)
        seen = X.column_sums() / X.episodes()
        # The intercept moves with θ, so that the mean payoff so far stays as it is.
        predictions = lax.map(
            lambda theta: candidates.sparse_matvec(theta) - dot(seen, theta), samples.draws
        )

        def add(
            row: Array, state: tuple[PredictiveCovariance, Array]
        ) -> tuple[PredictiveCovariance, Array]:
            covariance, candidate = state[0].pick(jnp.mean(samples.sigma**2))
            return covariance, _with_row(state[1], row, proposed, candidate)

        covariance = PredictiveCovariance.of(predictions, jnp.ones(CANDIDATE_GROUPS, bool))
        return lax.fori_loop(start, stop, add, (covariance, present))[1]

    def _presence(self, key: Key, rows: int) -> UInt32[Array, "W n"]:
        return self.attendance.chance.words(key, (word_count(rows), self.attendance.agents))


def _with_row(words: Array, row: Array, source: Array, source_row: Array) -> Array:
    """Packed rows, with one copied in from others."""
    place, source_place = ((each % WORD).astype(jnp.uint32) for each in (row, source_row))
    bits = take(source, source_row // WORD) >> source_place & 1
    others = take(words, row // WORD) & ~(jnp.uint32(1) << place)
    return put(words, row // WORD, others | bits << place)
