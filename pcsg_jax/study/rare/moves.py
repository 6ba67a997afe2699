"""Random changes to a replicate that leave the model's distribution as it is.

Each is reversible, so accepting just those that stay under a level keeps the distribution given
that level. A `strength` runs from 0, no change, to 1, a fresh draw or a wide step.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Bool, Float

from pcsg_jax.device.arrays import first_largest, put, take
from pcsg_jax.model import noises
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.designs.gaussian import Gaussian
from pcsg_jax.model.sampling import (
    Key,
    random_below,
    random_normals,
    random_uniforms,
    random_words,
    subkeys,
)
from pcsg_jax.model.storage import Dense, Design, Packed, Padded, RowSparse
from pcsg_jax.model.storage.packed import pack
from pcsg_jax.model.truths import Normal, SpikeSlab, Uniform

_JUMPS = 0.25  # the share of a truth's moves that change its support or a sign

# Each noise as a function of two normal numbers, which can take steps of any size.
FROM_NORMALS: dict[Callable[..., Array], Callable[..., Array]] = {
    noises.gaussian: lambda z, _: z,
    noises.uniform: lambda z, _: math.sqrt(3) * (2 * ndtr(z) - 1),
    noises.rademacher: lambda z, _: jnp.where(z > 0, jnp.float32(1), -1),
    noises.student_t: lambda z, other, df: noises.polar_t(log_ndtr(z), ndtr(other), df),
}


def crank_nicolson(old: Array, fresh: Array, strength: Array) -> Array:
    """For normal numbers of mean 0."""
    return jnp.sqrt(1 - strength**2) * old + strength * fresh


def move_design(model: DataModel, key: Key, old: Design, strength: Array) -> Design:
    """A normal design takes a small step everywhere; any other has some episodes drawn anew."""
    fresh_key, choice_key, one_key = subkeys(key, 3)
    fresh = model.design_from(fresh_key)
    assert isinstance(fresh, Padded)
    ours: Any = old.storage
    theirs: Any = fresh.whole
    if isinstance(model.design, Gaussian):
        matrix = crank_nicolson(ours.matrix, theirs.matrix, strength)
        return replace(fresh, whole=replace(theirs, matrix=matrix))
    one = random_below(random_words(one_key, (1,)), model.episodes)
    anew = (random_uniforms(choice_key, (model.rows,)) < strength**2) | (
        jnp.arange(model.rows) == one
    )
    return replace(fresh, whole=_with_rows(ours, theirs, anew))


def _with_rows(ours: Any, theirs: Any, anew: Bool[Array, " T"]) -> Design:
    if isinstance(theirs, Packed):
        bits = pack(anew)[:, None]
        return replace(theirs, words=theirs.words & bits | ours.words & ~bits)
    if isinstance(theirs, RowSparse):
        indices = jnp.where(anew, theirs.indices, ours.indices)
        return replace(theirs, indices=indices, values=jnp.where(anew, theirs.values, ours.values))
    return Dense(jnp.where(anew[:, None], theirs.matrix, ours.matrix), theirs.row_scale)


def move_truth(model: DataModel, key: Key, theta: Float[Array, " m"], strength: Array) -> Array:
    truth, (fresh_key, step_key, choice_key, coin_key) = model.truth, subkeys(key, 4)
    jumps, flips, place = random_uniforms(coin_key, (3,))
    anywhere = (place * len(theta)).astype(jnp.int32).clip(max=len(theta) - 1)
    steps = random_normals(step_key, theta.shape)
    chosen = first_largest((theta != 0) * (1 + random_uniforms(choice_key, theta.shape)))
    value = take(theta, chosen)
    swapped = put(put(theta, chosen, take(theta, anywhere)), anywhere, value)
    flipped = put(theta, chosen, -value)
    if isinstance(truth, SpikeSlab | Normal):
        stepped = jnp.where(theta != 0, crank_nicolson(theta, truth.tau * steps, strength), 0)
        jumped = jnp.where(flips < 0.5, flipped, swapped)
        if isinstance(truth, SpikeSlab):
            jumped = put(theta, anywhere, take(truth.draw(fresh_key), anywhere))
    elif isinstance(truth, Uniform):
        width = truth.high - truth.low
        # A step that passes an end of the range is reflected there.
        folded = (jnp.abs(theta) - truth.low + strength * width * steps / 2) % (2 * width)
        sizes = jnp.where(width > 0, truth.high - jnp.abs(folded - width), truth.high)
        stepped = jnp.sign(theta) * jnp.maximum(sizes, jnp.finfo(jnp.float32).tiny)
        jumped = jnp.where(truth.mixed & (flips < 0.5), flipped, swapped)
    else:
        return theta
    return jnp.where(jumps < _JUMPS, jumped, stepped)
