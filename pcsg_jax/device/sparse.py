"""Products with, and lists of, the few entries of a vector that are not zero.

A CPU visits them one by one. An accelerator does better with one operation on the whole.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from pcsg_jax.device.arrays import (
    IN_BOUNDS,
    Index,
    dot,
    first_largest,
    in_groups,
    put,
    take,
    take_each,
)
from pcsg_jax.device.pool import on_accelerator

_ROWS_AT_ONCE = 4


def spread(values: Float[Array, " k"], indices: Int[Array, " k"], size: int) -> Array:
    """A vector of `size` zeros with `values` added at `indices`. A negative one has the value 0."""
    indices, zeros = jnp.maximum(indices, 0), jnp.zeros(size, values.dtype)
    if on_accelerator():
        return zeros.at[indices].add(values, **IN_BOUNDS)

    def add(slot: Array, vector: Array) -> Array:
        index = take(indices, slot)
        return put(vector, index, take(vector, index) + take(values, slot))

    return lax.fori_loop(0, len(values), add, zeros)


def nonzeros(vector: Float[Array, " n"], slots: int) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
    """The indices, ascending, and values of at most `slots` non-zeros. Spare values are 0."""
    if on_accelerator():
        indices = lax.top_k((vector != 0).astype(vector.dtype), slots)[1]
        return indices, take_each(vector, indices)

    def note(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slot, indices, values = state
        return slot + 1, put(indices, slot, index), put(values, slot, take(vector, index))

    start = jnp.int32(0), jnp.zeros(slots, jnp.int32), jnp.zeros(slots, vector.dtype)
    return over_nonzeros(vector, note, start)[1:]


def among_largest(sizes: Float[Array, " n"], count: ArrayLike) -> Bool[Array, " n"]:
    """Marks the `count` largest of the positive sizes. Ties go to the lowest index."""
    if on_accelerator():
        return (jnp.argsort(jnp.argsort(-sizes)) < count) & (sizes > 0)

    def remove_largest(_: Array, remaining: Array) -> Array:
        return put(remaining, first_largest(remaining), -1)

    count = jnp.minimum(count, jnp.count_nonzero(sizes))
    return lax.fori_loop(0, count, remove_largest, sizes) < 0


def sum_over_nonzeros(
    theta: Float[Array, " m"], column: Callable[[Any], Array], matvec: Callable[[Array], Array]
) -> Array:
    """Σ θ_j column(j), which is also `matvec(θ)`."""
    if on_accelerator():
        return matvec(theta)
    zeros = jnp.zeros_like(column(0))
    return over_nonzeros(theta, lambda j, total: total + take(theta, j) * column(j), zeros)


def over_nonzeros(vector: Array, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """`state = step(index, state)` for each non-zero, in order."""
    size = len(vector)
    positions = jnp.where(vector != 0, jnp.arange(size, dtype=jnp.int32), size)

    def visit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        index, state = carry
        return jnp.min(jnp.where(positions > index, positions, size)), step(index, state)

    return lax.while_loop(lambda carry: carry[0] < size, visit, (positions.min(), state))[1]


def sum_of_rows(
    weights: Float[Array, " k"],
    table: Float[Array, "rows n"],
    indices: Int[Array, " k"],
    count: Array,
) -> Float[Array, " n"]:
    """`weights @ table[indices]`, where only the first `count` weights can be non-zero.

    A CPU reads just those rows, a few in each pass, and copies none.
    """
    if on_accelerator():
        return dot(weights, take_each(table, indices))
    weights, indices = in_groups(weights, _ROWS_AT_ONCE), in_groups(indices, _ROWS_AT_ONCE)

    def add(group: Index, total: Any) -> Array:
        factors, rows = take(weights, group), take(indices, group)
        return total + sum(factors[i] * take(table, rows[i]) for i in range(_ROWS_AT_ONCE))

    return lax.fori_loop(1, (count + _ROWS_AT_ONCE - 1) // _ROWS_AT_ONCE, add, add(0, 0))


def sum_of_marked_rows(
    words: UInt32[Array, " W"], table: Float[Array, "T n"]
) -> Float[Array, " n"]:
    """Of the rows whose bit is set, with 32 rows to a word. A CPU reads only those."""
    if on_accelerator():
        flags = words[:, None] >> jnp.arange(32, dtype=jnp.uint32) & 1
        return dot(flags.ravel()[: len(table)].astype(table.dtype), table)

    def add_word(word: Array, total: Array) -> Array:
        def add_lowest(state: tuple[Array, Array]) -> tuple[Array, Array]:
            bits, total = state
            row = 32 * word + lax.population_count(~bits & bits - 1).astype(word.dtype)
            return bits & bits - 1, total + take(table, row)

        return lax.while_loop(lambda state: state[0] != 0, add_lowest, (take(words, word), total))[
            1
        ]

    return lax.fori_loop(0, len(words), add_word, jnp.zeros_like(table[0]))
