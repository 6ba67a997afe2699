"""A `while` loop under `vmap` whose replicates do not wait for the slowest.

JAX steps the whole batch until all of it has finished. Here a few lanes take the steps, and each is
given the next replicate as its own finishes. The state of all replicates stays on the device.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from pcsg_jax.device.arrays import IN_BOUNDS, choose, take_each

State = TypeVar("State")

_REPLICATES_PER_LANE = 16  # the slowest of a batch may take 13 times the mean
_FEWEST_LANES = 16


class Loop(NamedTuple):
    """Its functions take the arrays that the loop only reads, and then the state."""

    unfinished: Callable[[Any, Any], Array]
    step: Callable[[Any, Any], Any]
    steps_per_check: int

    def advance(self, constants: Any, state: Any) -> Any:
        """Some steps, of which those past the end change nothing."""

        def masked_step(_: Array, state: Any) -> Any:
            return choose(self.unfinished(constants, state), self.step(constants, state), state)

        return lax.fori_loop(0, self.steps_per_check, masked_step, state)

    def run(self, constants: Any, state: Any) -> Any:
        going = partial(self.unfinished, constants)
        return lax.while_loop(going, partial(self.advance, constants), state)


def while_loop_in_lanes(
    unfinished: Callable[[State], Any],
    step: Callable[[State], State],
    state: State,
    steps_per_check: int,
) -> State:
    condition, body = _Traced.of(unfinished, state), _Traced.of(step, state)
    if any(jax.tree.leaves(jax.tree.map(_differs, state, body.shapes))):
        # A Python number in the state takes the type that a step gives it.
        state = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, body.shapes)
        condition, body = _Traced.of(unfinished, state), _Traced.of(step, state)
    loop = Loop(lambda c, s: condition(c[0], s), lambda c, s: body(c[1], s), steps_per_check)
    constants = list(condition.closed.consts), list(body.closed.consts)
    if (
        body.closed.effects
    ):  # such as a virtual design's references, which cannot be gathered by row
        return loop.run(constants, state)
    run = custom_vmap(loop.run)
    run.def_vmap(partial(_run_batch, loop))
    return run(constants, state)


def _differs(leaf: Any, like: Any) -> bool:
    return bool(jax.typeof(leaf).dtype != like.dtype)


class _Traced(NamedTuple):
    """A function of the state, with the arrays that it closes over as a further argument."""

    closed: Any
    shapes: Any

    @classmethod
    def of(cls, function: Callable[[Any], Any], state: Any) -> "_Traced":
        return cls(*jax.make_jaxpr(lambda s: function(s), return_shape=True)(state))

    def __call__(self, constants: list[Any], state: Any) -> Any:
        results = jax.core.eval_jaxpr(self.closed.jaxpr, constants, *jax.tree.leaves(state))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def _run_batch(loop: Loop, size: int, is_batched: Any, constants: Any, state: Any) -> Any:
    def whole(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    state = jax.tree.map(whole, state, is_batched[1])
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, is_batched[0]), 0
    unfinished = jax.vmap(loop.unfinished, axes)
    lanes = min(size, max(size // _REPLICATES_PER_LANE, _FEWEST_LANES))

    def turn(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        rows = jnp.argsort(~carry[1], stable=True)[:lanes]
        own = jax.tree.map(
            lambda leaf, has_axis: take_each(leaf, rows) if has_axis else leaf,
            constants,
            is_batched[0],
        )
        before = jax.tree.map(lambda leaf: take_each(leaf, rows), carry[0])
        after = jax.vmap(loop.advance, axes)(own, before)
        return jax.tree.map(
            lambda all_, new: all_.at[rows].set(new, unique_indices=True, **IN_BOUNDS),
            carry,
            (after, unfinished(own, after)),
        )

    if lanes == size:
        end = jax.vmap(loop.run, axes)(constants, state)
    else:
        start = state, unfinished(constants, state)
        end = lax.while_loop(lambda carry: carry[1].any(), turn, start)[0]
    return end, jax.tree.map(lambda _: True, end)
