"""Loops in the form that suits the device.

A CPU runs only the iterations that are needed. An accelerator stalls whenever it must tell the host
whether to go on, so there a loop has a fixed length, and the spare iterations are masked.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pcsg_jax.device.arrays import Index, choose, put_each, stacked_zeros, take
from pcsg_jax.device.lanes import while_loop_in_lanes
from pcsg_jax.device.pool import on_accelerator

State = TypeVar("State")

_OWN_PASS_FROM = 512
_WIDTHS_FROM = 64
_SIMD_WIDTH = 16
_LONGEST_CRC = 256


def bound_for(count: int) -> int:
    """A static `most` for a count that is passed as a value. A CPU needs none, and gets 0."""
    return max(8, 1 << (count - 1).bit_length()) if on_accelerator() else 0


def block_size(preferred: int, whole: int) -> int:
    """How much of an axis to process at once: a CPU's `preferred` block, or else all of it."""
    return whole if on_accelerator() else preferred


def is_unrolled(length: int, most: int) -> bool:
    """Whether to write out a sum of this length. On a CPU, a short one then needs no copy."""
    return length <= most and not on_accelerator()


def at_width(count: Index, most: int, function: Callable[[int], State]) -> State:
    """`function` of a static width from `count` up to `most`. A CPU picks one of a few."""
    if on_accelerator() or most < _WIDTHS_FROM or isinstance(count, int):
        return function(most)
    # Rounded up to the SIMD width, since a product over 52 columns takes longer than one over 64.
    parts = (most * sixteenths // 16 for sixteenths in (6, 13, 16))
    widths = sorted({min(most, part + -part % _SIMD_WIDTH) for part in parts})
    branches = [partial(function, width) for width in widths]
    return lax.switch(jnp.sum(count > jnp.array(widths[:-1])), branches)


def map_few(function: Callable[[Array], State], items: Array) -> State:
    """`function` of each item, stacked: in turn on a CPU, and side by side on an accelerator."""
    return jax.vmap(function)(items) if on_accelerator() else lax.map(function, items)


def map_first(function: Callable[[Array], State], items: Array, count: Array) -> State:
    """`function` of the first `count` items, stacked. It must give zeros for each of the others."""
    if on_accelerator():
        return jax.vmap(function)(items)
    function = jax.jit(function)  # traced once, for its shapes and for the loop
    zeros = stacked_zeros(jax.eval_shape(function, items[0]), len(items))
    return lax.fori_loop(0, count, lambda i, s: put_each(s, i, function(take(items, i))), zeros)


def repeat(count: Index, most: int, step: Callable[[Array, State], State], state: State) -> State:
    """`state = step(i, state)` for each i below `count`. `most` is a static bound on `count`."""
    if isinstance(count, int) or not on_accelerator():
        return lax.fori_loop(0, count, step, state)
    return lax.fori_loop(0, most, lambda i, s: choose(i < count, step(i, s), s), state)


def when(condition: Array, change: Callable[[State], State], state: State) -> State:
    """`change(state)` if the condition holds, and else `state`.

    As a loop of at most one iteration it updates in place, where `lax.cond` would copy the state.
    """
    return repeat(condition.astype(int), 1, lambda _, state: change(state), state)


def bounded_while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State, most: int
) -> State:
    """`step` while `unfinished`, but on an accelerator at most so many times."""
    if not on_accelerator():
        return lax.while_loop(unfinished, step, state)
    return lax.fori_loop(0, most, lambda _, s: choose(unfinished(s), step(s), s), state)


def while_loop(
    unfinished: Callable[[State], Any],
    step: Callable[[State], State],
    state: State,
    steps_per_check: int = 4,
) -> State:
    """`step` while `unfinished`. Under `vmap`, an accelerator spends few steps on finished fits.

    It tells the host whether to go on only every `steps_per_check` steps. Make that 1 for a loop of
    a few long steps.
    """
    if not on_accelerator():
        return lax.while_loop(unfinished, step, state)
    return while_loop_in_lanes(unfinished, step, state, steps_per_check)


def rarely(condition: Array, change: Callable[[State], State], state: State) -> State:
    """As `when`, for a long change: an accelerator spends it only on replicates that need it."""
    if not on_accelerator():
        return when(condition, change, state)

    def once(pair: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.bool(False), change(pair[1])

    return while_loop(lambda pair: pair[0], once, (condition, state), steps_per_check=1)[1]


def materialized(
    function: Callable[[Array], Array], array: Array, least: int = _OWN_PASS_FROM
) -> Array:
    """An elementwise function, with its argument and result written to memory on a CPU.

    XLA would otherwise fuse it into each of its uses, and recompute it there. A loop is the only
    fusion barrier that XLA respects.
    """
    return _by_halves(function, array) if _is_worth_a_pass(array, least) else function(array)


def _by_halves(function: Callable[[Array], Array], array: Array) -> Array:
    return lax.map(function, array.reshape(2, -1)).reshape(array.shape)


def written_to_memory(vector: Array) -> Array:
    """The same values, which XLA on a CPU then cannot fuse into their uses."""
    return materialized(jnp.negative, -vector, least=0)  # JAX would drop a loop that did nothing


def short_draw(vector: Array) -> Array:
    """Random numbers, written to memory on a CPU if a loop over them could pass for a CRC's.

    LLVM takes a sum of up to 256 terms, in a multiple of 8, for one. It then follows every path
    through the generator's rounds, and the compilation never ends.
    """
    if len(vector) > _LONGEST_CRC or len(vector) % 8:
        return vector
    if not on_accelerator():
        return written_to_memory(vector)
    # A simulated accelerator's programs are still compiled for the CPU.
    return lax.platform_dependent(
        vector, cpu=lambda v: _by_halves(jnp.negative, -v), default=lambda v: v
    )


def materialized_pair(
    first: Callable[[Array], Array], second: Callable[[Array], Array], vector: Array
) -> Array:
    """`second(first(vector))`, with the float32 result of `first` written to memory on a CPU.

    `first` is a long chain of dependent operations. Computing the two halves of the vector as the
    parts of a complex number puts two chains into one loop, where the processor overlaps them.
    """
    if not _is_worth_a_pass(vector):
        return second(first(vector))
    pair = lax.complex(*map(first, vector.reshape(2, -1)))
    is_real = jnp.array([True, False])
    return lax.map(lambda flag: second(jnp.where(flag, pair.real, pair.imag)), is_real).ravel()


def _is_worth_a_pass(array: Array, least: int = _OWN_PASS_FROM) -> bool:
    return array.size >= least and array.size % 2 == 0 and not on_accelerator()
