"""Normal, spherical and χ² numbers from a radius and an angle.

The largest of a million columns lies far in the tail, which a 24-bit quantile would cut into
steps. Here a radius has 39 bits. One Threefry call also gives two normal numbers, not one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pcsg_jax.device.loops import while_loop
from pcsg_jax.model.normal import polynomial, quick_log
from pcsg_jax.model.sampling import Key, odd_fraction, plain_key, subkey, threefry

# Taylor series in the squared angle, exact in float32 up to π/2.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(5, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(6, -1, -1))
_LOG_REMAINDER = tuple((-1) ** (n + 1) / n for n in range(9, 3, -1))  # of log(1 + t), over t⁴
_SERIES_UP_TO = 0.125


class Polar(NamedTuple):
    """A standard exponential number, and an independent point on the unit circle."""

    exponential: Float[Array, " n"]
    cosine: Float[Array, " n"]
    sine: Float[Array, " n"]

    @classmethod
    def draw(cls, key: Key, size: int) -> "Polar":
        left, right = threefry(plain_key(key), jnp.arange(size, dtype=jnp.uint32))
        leading, trailing = (
            bits.astype(jnp.int32).astype(jnp.float32) for bits in (left >> 1, right & 255)
        )
        uniform = (leading + (trailing + 0.5) / 2**8) / 2.0**31
        angle = math.pi / 2 * odd_fraction(right & ~jnp.uint32(255) | 128)
        cosine, sine = polynomial(_COSINE, angle**2), angle * polynomial(_SINE, angle**2)
        return cls(jnp.abs(quick_log(uniform)), jnp.where(left & 1, -cosine, cosine), sine)


def normals(key: Key, size: int) -> Float[Array, " size"]:
    """By Box and Muller's method. A longer vector begins with the same numbers."""
    exponential, cosine, sine = Polar.draw(key, -(-size // 2))
    radius = jnp.sqrt(2 * exponential)
    # As the parts of a complex number, both come from one pass.
    pairs = lax.complex(radius * cosine, radius * sine)
    return jnp.stack([pairs.real, pairs.imag], axis=1).ravel()[:size]


def sphere_coordinates(key: Key, dimensions: Array, squared_norms: Array) -> Float[Array, " n"]:
    """One coordinate of vectors with these norms, each in a uniform direction.

    The first two coordinates hold a share of the squared norm that is Beta(1, n/2 - 1).
    """
    exponential, cosine, _ = Polar.draw(key, len(squared_norms))
    rate = 2 / jnp.maximum(dimensions - 2, 1).astype(jnp.float32)
    share = jnp.where(dimensions > 2, -jnp.expm1(-rate * exponential), 1)
    cosine = jnp.where(dimensions > 1, cosine, jnp.copysign(1, cosine))
    return jnp.sqrt(share * squared_norms) * cosine


def chi_squares(key: Key, degrees: Array, size: int) -> Float[Array, " size"]:
    """For any whole number of degrees from 0, by Marsaglia and Tsang's method."""
    shape = jnp.maximum(degrees, 2).astype(jnp.float32) / 2 - 1 / 3

    def offer(attempt: Array) -> Array:
        """-1 where it is rejected."""
        normal = normals(subkey(key, 2 * attempt), size)
        t = normal * lax.rsqrt(9 * shape)
        # Their test is -E < 3d(log(1 + t) - t + t²/2 - t³/3), whose terms nearly cancel.
        direct = quick_log(jnp.abs(1 + t)) - t * polynomial((1 / 3, -1 / 2, 1.0), t)
        remainder = jnp.where(
            jnp.abs(t) < _SERIES_UP_TO, t**4 * polynomial(_LOG_REMAINDER, t), direct
        )
        exponential = Polar.draw(subkey(key, 2 * attempt + 1), size).exponential
        passes = (t > -1) & (-exponential < 3 * shape * remainder)
        gamma = jnp.where(passes, 2 * shape * (1 + t) ** 3, -1)
        return jnp.where(degrees < 2, degrees.astype(jnp.float32) * normal**2, gamma)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, values = state
        return attempt + 1, jnp.where(values < 0, offer(attempt), values)

    start = jnp.int32(0), jnp.full(size, -1, jnp.float32)
    return while_loop(lambda state: state[1].min() < 0, retry, start)[1]
