"""A Gaussian design in an orthonormal basis that grows as a fit looks at it.

The first basis vectors span the intercept, the true columns and the noise. A false column is then
known by its coordinates on them, and by the norm of its remainder, whose direction is uniform. To
*reveal* it is to make that remainder the next basis vector, and to split one more coordinate off
every other column. By rotation invariance this is exact, whichever columns a fit goes on to reveal
(compare Lu's Householder Dice, 2021).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import Index, divide_or_zero, dot, put, put_rows, take
from pcsg_jax.device.loops import map_first, repeat, when, written_to_memory
from pcsg_jax.device.sparse import over_nonzeros
from pcsg_jax.model.sampling import Key, subkey, subkeys
from pcsg_jax.model.virtual.columns import GaussianColumns
from pcsg_jax.model.virtual.polar import chi_squares, normals, sphere_coordinates

_FALSE_COLUMNS = 2**31 - 1  # their subkey, above every column's own


class Coordinates(NamedTuple):
    """Of all columns, on the first `rank` of up to d basis vectors."""

    table: Float[Array, "d m"]
    remainders: Float[Array, " m"]  # squared norms outside the basis
    rank: Int[Array, ""]
    revealed: Int[Array, " d"]  # the false columns in their order, from 1; then zeros
    has_overflowed: Bool[Array, ""]  # the table had no row left, so nothing in it can be trusted

    def reveal(self, column: Index, key: Key, episodes: Array) -> "Coordinates":
        """With this column wholly within the basis."""

        def extend(known: Coordinates) -> Coordinates:
            table, remainders, rank, revealed, _ = known
            is_it = jnp.arange(len(remainders)) == column
            shares = sphere_coordinates(subkey(key, rank), episodes - rank, len(remainders))
            table = put(table, rank, jnp.sqrt(remainders) * jnp.where(is_it, 1, shares))
            remainders = jnp.maximum(remainders - take(table, rank) ** 2, 0)
            remainders = jnp.where(is_it | (rank + 1 == episodes), 0, remainders)
            revealed = put(revealed, jnp.count_nonzero(revealed), column + 1)
            return Coordinates(table, remainders, rank + 1, revealed, known.has_overflowed)

        is_outside, is_full = take(self.remainders, column) > 0, self.rank >= len(self.table)
        known = self._replace(has_overflowed=self.has_overflowed | (is_outside & is_full))
        return when(is_outside & ~is_full, extend, known)


class Rotated(NamedTuple):
    """A replicate before any false column is revealed."""

    coordinates: Coordinates
    along_ones: Float[Array, " m"]  # each column's first coordinate
    centred_squared_norms: Float[Array, " m"]
    payoffs: Float[Array, " d"]
    key: Key  # of the coordinates still to come


class _Basis(NamedTuple):
    vectors: Float[Array, "d T"]
    rank: Int[Array, ""]

    def including(self, vector: Array, episodes: Array) -> tuple["_Basis", Float[Array, " d"]]:
        """The basis with this vector's direction, and its coordinates: modified Gram-Schmidt."""

        def project(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, coordinates = state
            length = dot(take(self.vectors, i), rest)
            return rest - length * take(self.vectors, i), put(coordinates, i, length)

        capacity = len(self.vectors)
        start = vector, jnp.zeros(capacity, vector.dtype)
        rest, coordinates = repeat(jnp.minimum(self.rank, capacity), capacity, project, start)
        peak = jnp.max(jnp.abs(rest))  # dividing by it keeps the squares in range
        length = peak * jnp.linalg.norm(divide_or_zero(rest, peak))
        is_new = self.rank < episodes
        vectors = when(
            is_new, lambda old: put(old, self.rank, divide_or_zero(rest, length)), self.vectors
        )
        is_its_own = is_new & (jnp.arange(capacity) == self.rank)
        return _Basis(vectors, self.rank + is_new), jnp.where(is_its_own, length, coordinates)


def rotated(
    design: GaussianColumns, theta: Array, payoffs: Array, episodes: Array, capacity: int
) -> Rotated:
    """In up to `capacity` coordinates. The first is along the intercept's column."""
    size, ones = design.coalitions, design.row_scale
    first_key, remainder_key, later_key = subkeys(subkey(design.key, _FALSE_COLUMNS), 3)
    rank = jnp.minimum(jnp.count_nonzero(theta) + 2, episodes).astype(jnp.int32)
    used = jnp.minimum(rank, capacity)

    def row(i: Array) -> Array:
        return jnp.where(i < used, normals(subkey(first_key, i), size), 0).astype(ones.dtype)

    def add_true(
        j: Array, state: tuple[_Basis, Array, Array, Array]
    ) -> tuple[_Basis, Array, Array, Array]:
        basis, table, signal, rotated_signal = state
        column, value = design.column(j), take(theta, j)
        basis, own = basis.including(column, episodes)
        table = put_rows(table, j, own[:, None], axis=1)
        return basis, table, signal + value * column, rotated_signal + value * own

    vectors = put(jnp.zeros((capacity, len(ones)), ones.dtype), 0, ones / jnp.linalg.norm(ones))
    table = map_first(row, jnp.arange(capacity, dtype=jnp.int32), used)
    start = _Basis(vectors, jnp.int32(1)), table, 0 * ones, jnp.zeros(capacity, ones.dtype)
    basis, table, signal, rotated_signal = over_nonzeros(theta, add_true, start)
    # Apart from the noise, the signal stays in the span of the true columns whatever is rounded.
    rotated_noise = basis.including(payoffs - signal, episodes)[1]

    remainders = chi_squares(remainder_key, episodes - rank, size).astype(ones.dtype)
    remainders = jnp.where(theta == 0, remainders, 0)
    squared_norms = repeat(
        used - 1, capacity - 1, lambda i, total: total + take(table, i + 1) ** 2, remainders
    )
    along_ones = written_to_memory(table[0])  # or each use would read the table
    # This changes nothing, but orders later writes after those reads, or XLA copies the table.
    remainders = jnp.minimum(remainders, squared_norms + along_ones**2)
    coordinates = Coordinates(table, remainders, used, jnp.zeros(capacity, jnp.int32), rank > used)
    return Rotated(
        coordinates, along_ones, squared_norms, rotated_signal + rotated_noise, later_key
    )
