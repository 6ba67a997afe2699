"""What every design supplies, and what stands in for the parts that are optional."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import Index
from pcsg_jax.device.loops import block_size
from pcsg_jax.device.padding import ROW_UNIT
from pcsg_jax.model.sampling import Key, subkey
from pcsg_jax.model.storage import Dense, Design, Padded

Moments = tuple[Float[Array, ""], Float[Array, ""]]  # the mean and the variance

SAMPLED_ROWS = 4096
_DENSE_BLOCK = 32


class DesignSampler(Protocol):
    """It may also have `draw_whole` and `moments`, where it beats the functions here.

    A design that depends on its own payoffs has `draw_adaptively`. One whose entries need not be of
    the order of 1 sets `has_any_scale`. One whose rows may depend on how many there are has that
    number as `episodes`. One that limits or needs T has `for_episodes`, and one whose entries all
    have the same mean square may give that as `entry_power`. One that can start at multiples of a
    number below 32 may give that as `block_rows`.
    """

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        """`rows` episodes, from number `first` on, which is a multiple of 32.

        An episode should depend on the key and its number alone: a study asks for them in blocks.
        """


def draw_whole(sampler: DesignSampler, key: Key, episodes: Int[Any, ""], rows: int) -> Design:
    """So many episodes, in arrays of `rows` rows."""
    return getattr(sampler, "draw_whole", partial(in_blocks, sampler))(key, episodes, rows)


def in_blocks(sampler: DesignSampler, key: Key, episodes: Int[Any, ""], rows: int) -> Padded:
    is_dense = isinstance(design_shapes(sampler, ROW_UNIT), Dense)
    usual = _DENSE_BLOCK if is_dense else min(ROW_UNIT, rows)
    size = block_size(getattr(sampler, "block_rows", usual), rows)
    return Padded.from_blocks(lambda first: _draw_rows(sampler, key, size, first), episodes, rows)


def moments(sampler: DesignSampler, key: Key, theta: Float[Array, " m"]) -> Moments:
    """Of x·θ for a new episode x. Without a formula, they are those of a sample."""
    if hasattr(sampler, "moments"):
        return sampler.moments(theta)
    values = sampled(sampler, key, lambda design: design.matvec(theta))
    return jnp.mean(values), jnp.var(values, ddof=1)


def sampled(sampler: DesignSampler, key: Key, by_row: Callable[[Design], Array]) -> Array:
    """A number for each of some thousands of new episodes."""
    rows = getattr(sampler, "episodes", SAMPLED_ROWS)
    if rows == SAMPLED_ROWS:
        return by_row(sampler.draw(key, rows))
    numbers = jnp.arange(-(-SAMPLED_ROWS // rows))
    return lax.map(lambda n: by_row(sampler.draw(subkey(key, n), rows)), numbers).ravel()


@partial(jax.jit, static_argnames="rows")
def _draw_rows(sampler: DesignSampler, key: Key, rows: int, first: Index) -> Design:
    return sampler.draw(key, rows, first)


def design_shapes(sampler: DesignSampler, rows: int) -> Design:
    """A design of this many rows, with shapes in place of arrays."""
    key = jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32"))
    if hasattr(sampler, "episodes"):  # the user's own, whose trace must not be kept
        return cast(Design, jax.eval_shape(lambda key: sampler.draw(key, rows), key))
    return _draw_rows.eval_shape(sampler, key, rows, np.int32(0))


def probabilities(p: Any, count: int, noun: str) -> Any:
    chances = np.atleast_1d(np.asarray(p, float))
    if len(chances) not in (1, count):
        raise InputError(
            f"p has {len(chances):,} entries; give one, or one per {noun} ({count:,})."
        )
    return chances
