"""Products with, and lists of, the few entries of a vector that are not zero.

A CPU visits them one by one. An accelerator does better with one operation on the whole.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import (
    IN_BOUNDS,
    Index,
    as_bits,
    choose,
    dot,
    in_groups,
    put,
    take,
    take_each,
)
from pcsg_jax.device.pool import on_accelerator

_ROWS_AT_ONCE = 4
_ONE_BY_ONE_UP_TO = 512
_BY_WORDS_UP_TO = 1 << 14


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
    if on_accelerator() or slots > _ONE_BY_ONE_UP_TO:
        indices, filled = places_of(vector != 0, slots)
        return indices, jnp.where(filled, take_each(vector, indices), 0)

    def note(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slot, indices, values = state
        return slot + 1, put(indices, slot, index), put(values, slot, take(vector, index))

    start = jnp.int32(0), jnp.zeros(slots, jnp.int32), jnp.zeros(slots, vector.dtype)
    return over_nonzeros(vector, note, start)[1:]


def places_of(marks: Bool[Array, " n"], slots: int) -> tuple[Int[Array, " k"], Bool[Array, " k"]]:
    """The first `slots` marked indices, and which slots hold one. The others repeat the first."""
    order = jnp.arange(slots, dtype=jnp.int32)
    if on_accelerator() or len(marks) > _BY_WORDS_UP_TO:
        indices = jnp.searchsorted(jnp.cumsum(marks), order + 1, method="scan_unrolled")
    else:  # a CPU finds each one's word of 32 marks, and then its bit, in a few short passes
        bits = jnp.arange(32, dtype=jnp.uint32)
        words = jnp.sum(in_groups(marks, 32).astype(jnp.uint32) << bits, axis=1, dtype=jnp.uint32)
        counts, numbers = lax.population_count(words).astype(jnp.int32), jnp.arange(len(words))
        running = jnp.sum(jnp.where(numbers <= numbers[:, None], counts, 0), axis=1)
        word = jnp.minimum(jnp.sum(running <= order[:, None], axis=1), len(words) - 1)
        rank = order - take_each(running - counts, word)
        within = lax.population_count(take_each(words, word)[:, None] << 31 - bits)
        indices = 32 * word + jnp.sum(within.astype(jnp.int32) <= rank[:, None], axis=1)
    filled = order < jnp.sum(marks)
    return jnp.where(filled, indices, indices[0] * filled[0]).astype(jnp.int32), filled


def among_largest(sizes: Float[Array, " n"], count: ArrayLike) -> Bool[Array, " n"]:
    """Marks the `count` largest of the positive sizes. Ties go to the lowest index."""
    bits = as_bits(sizes)
    positions = jnp.arange(len(sizes), dtype=jnp.int32)
    if on_accelerator():
        least = jnp.sort(bits)[jnp.clip(len(sizes) - count, 0, len(sizes) - 1)]
        is_above, is_level = bits > least, bits == least
        is_kept = is_above | (is_level & (jnp.cumsum(is_level) <= count - jnp.sum(is_above)))
        return is_kept & (bits > 0)

    least, marked = _bisect(lambda bar: bits >= bar, count, jnp.ones_like(bits[0]), bits.max())

    def without_last_ties(spare: Array) -> Array:
        return (bits > least) | ((bits == least) & (len(sizes) - positions > spare))

    # Only where the cut falls among equal sizes does this take a step.
    last = jnp.where(marked > count, len(sizes), 0).astype(jnp.int32)
    return without_last_ties(_bisect(without_last_ties, count, jnp.int32(0), last, marked)[0])


def _bisect(
    marks: Callable[[Array], Array], count: Any, low: Array, high: Array, at_low: Any = None
) -> tuple[Array, Array]:
    """A bar from `low` to `high` that marks just `count`, or else the highest that marks more."""

    def marked_by(bar: Array) -> Array:
        return jnp.sum(marks(bar), dtype=jnp.int32)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, at_low = state
        middle = high - (high - low) // 2
        found = marked_by(middle)
        return choose(found >= count, (middle, high, found), (low, middle - 1, at_low))

    start = low, high, marked_by(low) if at_low is None else at_low
    low, _, at_low = lax.while_loop(lambda s: (s[0] < s[1]) & (s[2] > count), halve, start)
    return low, at_low


def keep_largest(values: Float[Array, " n"], k: ArrayLike) -> Float[Array, " n"]:
    """H_K: the values with all but the `k` largest in size set to zero. `k` may be traced.

    Ties go to the lowest index, and NaN counts as the largest. On a CPU it bisects on the size of
    the K-th, which takes far less time than a sort or `lax.top_k`.

    >>> keep_largest(jnp.array([1.0, -3.0, 2.0, -2.0]), 2).tolist()
    [0.0, -3.0, 2.0, 0.0]
    """
    values = jnp.asarray(values)
    if values.ndim != 1:
        raise InputError(f"keep_largest takes a vector, not the shape {values.shape}. Use vmap.")
    sizes = jnp.abs(values).astype(jnp.result_type(values, float))
    return jnp.where(among_largest(sizes, k), values, 0)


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
