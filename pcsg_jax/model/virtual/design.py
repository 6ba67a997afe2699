"""The design that an estimator sees: to read a column is to reveal it.

Its coordinates are in JAX's mutable references, so an estimator needs no change to run on it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import Index, dot, pytree, static, take, take_each
from pcsg_jax.device.loops import repeat, while_loop
from pcsg_jax.device.sparse import sum_of_rows
from pcsg_jax.model.sampling import Key
from pcsg_jax.model.storage import Design
from pcsg_jax.model.storage.base import Centring
from pcsg_jax.model.virtual.columns import GaussianColumns
from pcsg_jax.model.virtual.coordinates import Coordinates, rotated


@pytree
class Virtual(Design):
    """Its rows are coordinates, not episodes. Each vector made of X and y lies in their span."""

    references: Any  # to the fields of `Coordinates`
    along_ones: Float[Array, " m"]  # the first coordinates
    across_ones: Float[Array, " m"]  # the squared norms of all the others
    row_scale: Float[Array, " d"]  # the intercept's column
    dimensions: Int[Array, ""]
    key: Key
    is_centred: bool = static(default=False)
    has_cheap_gram_rows: ClassVar[bool] = False
    is_mutable: ClassVar[bool] = True

    @classmethod
    def posed(
        cls,
        drawn: Design,
        theta: Array,
        payoffs: Array,
        episodes: Array,
        revealed: Int[Array, " d"],
    ) -> tuple[Self, Float[Array, " d"]]:
        """X and y in d coordinates. With the columns that an earlier fit `revealed`, X is its X."""
        assert isinstance(drawn, GaussianColumns)
        start = rotated(drawn, theta, payoffs, episodes, len(revealed))
        root = jnp.sqrt(episodes.astype(payoffs.dtype))
        ones = jnp.where(jnp.arange(len(revealed)) == 0, root, 0)
        references = jax.tree.map(jax.new_ref, start.coordinates)
        design = cls(
            references,
            start.along_ones,
            start.centred_squared_norms,
            ones,
            episodes,
            start.key,
        )
        design._reveal_first(revealed - 1, jnp.count_nonzero(revealed))
        return design, start.payoffs

    @property
    def coordinates(self) -> Coordinates:
        """As they are now."""
        return jax.tree.map(lambda reference: reference[...], self.references)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_scale), len(self.along_ones)

    def column(self, index: Index) -> Array:
        table = self._keep(self._revealing(self.coordinates, index)).table
        return self._projected(take(table, index, axis=1))

    def columns(self, indices: Array) -> Array:
        table = self._reveal_first(indices, len(indices)).table
        return self._projected(take_each(table.T, indices))

    def matvec(self, theta: Array) -> Array:
        def next_hidden(known: Coordinates) -> Array:
            is_hidden = (theta != 0) & (known.remainders > 0) & ~known.has_overflowed
            return jnp.min(
                jnp.where(is_hidden, jnp.arange(len(theta), dtype=jnp.int32), len(theta))
            )

        known = while_loop(
            lambda known: next_hidden(known) < len(theta),
            lambda known: self._revealing(known, next_hidden(known)),
            self.coordinates,
        )
        return self._projected(dot(self._keep(known).table, theta))

    def rmatvec(self, residual: Array) -> Array:
        rows = jnp.arange(len(residual), dtype=jnp.int32)
        count = jnp.max(jnp.where(residual != 0, rows + 1, 0))
        return sum_of_rows(self._projected(residual), self.coordinates.table, rows, count)

    def squared_norms(self) -> Array:
        return self.across_ones if self.is_centred else self.across_ones + self.along_ones**2

    def centred(self) -> Centring:
        """To drop the first coordinate is exact. Taking off the means would leave some of it."""
        means = (not self.is_centred) * self.along_ones / self.row_scale[0]
        return Centring(replace(self, is_centred=True), means, is_complete=True)

    def episodes(self) -> Array:
        return self.dimensions.astype(self.row_scale.dtype)

    def scaled_payoffs(self, payoffs: Array) -> Array:
        return payoffs

    def map_nonzero(self, function: Callable[[Array], Array]) -> NoReturn:
        raise InputError("A virtual design has no entries to read.")

    def scale_rows(self, scale: Array) -> NoReturn:
        raise InputError("A virtual design has no episodes to weigh or to leave out.")

    def _projected(self, vectors: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return jnp.where(self.row_scale == 0, vectors, 0) if self.is_centred else vectors

    def _revealing(self, known: Coordinates, column: Index) -> Coordinates:
        return known.reveal(column, self.key, self.dimensions)

    def _reveal_first(self, indices: Array, count: Index) -> Coordinates:
        def reveal(i: Array, known: Coordinates) -> Coordinates:
            return self._revealing(known, take(indices, i))

        return self._keep(repeat(count, len(indices), reveal, self.coordinates))

    def _keep(self, known: Coordinates) -> Coordinates:
        for reference, value in zip(self.references, known, strict=True):
            reference[...] = value
        return known
