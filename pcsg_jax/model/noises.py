"""Payoff noise of variance 1. To add a noise, write a function and list it in `NOISES`.

A noise gives `rows` numbers, for the episodes from `first` on. Its keyword arguments are the keys
that a spec may give it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import AboveTwo
from pcsg_jax.device.arrays import Index, take_rows
from pcsg_jax.model.own import OwnFunction
from pcsg_jax.model.sampling import Key, random_normals, random_uniforms, random_words


def gaussian(key: Key, rows: int, first: Index = 0) -> Array:
    return random_normals(key, (rows,), first)


def uniform(key: Key, rows: int, first: Index = 0) -> Array:
    return 2 * math.sqrt(3) * random_uniforms(key, (rows,), first) - math.sqrt(3)


def rademacher(key: Key, rows: int, first: Index = 0) -> Array:
    return jnp.where(random_words(key, (rows,), first) & 1, jnp.float32(1), -1)


def student_t(key: Key, rows: int, first: Index = 0, *, df: AboveTwo = 3.0) -> Array:
    """Heavy tails. Bailey's polar method needs no rejection loop, unlike a gamma draw."""
    radius, angle = random_uniforms(key, (rows, 2), first).T
    return polar_t(jnp.log1p(-radius), angle, df)


def polar_t(log_uniform: Array, angle: Array, df: float) -> Array:
    degrees = jnp.float32(df)
    squared = (degrees - 2) * jnp.expm1(-2 / degrees * log_uniform)
    return jnp.sqrt(squared) * jnp.cos(2 * jnp.pi * angle)


@dataclass(frozen=True)
class OwnNoise:
    """For a user's `function(key, episodes, ...)`, which gives all episodes at once."""

    episodes: int

    def __call__(self, key: Key, rows: int, first: Index = 0, *, function: OwnFunction) -> Array:
        noise = jnp.asarray(function(key, self.episodes), jnp.float32)
        if noise.shape != (self.episodes,):
            raise InputError(f"The noise has shape {noise.shape}, not ({self.episodes},).")
        return take_rows(jnp.pad(noise, (0, rows)), first, rows)


NOISES: dict[str, Callable[..., Array]] = {
    "gaussian": gaussian,
    "rademacher": rademacher,
    "student_t": student_t,
    "uniform": uniform,
}
