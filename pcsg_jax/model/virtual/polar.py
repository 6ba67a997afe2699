"""Normal, spherical and χ² numbers from a radius and an angle.

The largest of a million columns lies far in the tail, which a 24-bit quantile would cut into
steps. Here a radius has 39 bits. One Threefry call also gives two normal numbers, not one.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from pcsg_jax.device.loops import map_few, materialized, while_loop
from pcsg_jax.model.normal import polynomial, quick_log
from pcsg_jax.model.sampling import (
    Key,
    QuickKey,
    odd_fraction,
    plain_key,
    random_uniforms,
    subkey,
    threefry,
)

# Taylor series in the squared angle, exact in float32 up to π/2.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(5, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(6, -1, -1))
_LOG_REMAINDER = tuple((-1) ** (n + 1) / n for n in range(9, 3, -1))  # of log(1 + t), over t⁴
_SERIES_UP_TO = 0.125


def _points(key: Key, size: int) -> Complex[Array, " size"]:
    """A uniform number up to 1 with a random sign, and an angle within ±π/2.

    As the parts of a complex number, both come from one pass.
    """
    left, right = threefry(QuickKey(plain_key(key)), jnp.arange(size, dtype=jnp.uint32))
    leading, trailing = (
        part.astype(jnp.int32).astype(jnp.float32) for part in (left >> 1, right & 255)
    )
    uniform = (leading + (trailing + 0.5) / 2**8) / 2.0**31
    angle = math.pi / 2 * odd_fraction(right & ~jnp.uint32(255) | 128)
    return lax.complex(jnp.where(left & 1, -uniform, uniform), angle)


def _exponentials(points: Array) -> Array:
    return jnp.abs(quick_log(jnp.abs(points.real)))


def _cosines(points: Array) -> Array:
    return jnp.copysign(polynomial(_COSINE, points.imag**2), points.real)


def _sines(points: Array) -> Array:
    return points.imag * polynomial(_SINE, points.imag**2)


def normal_pairs(key: Key, size: int) -> Float[Array, "2 size"]:
    """By Box and Muller's method. Longer rows begin with the same numbers."""
    points = _points(key, size)
    radii = materialized(lambda some: jnp.sqrt(2 * _exponentials(some)), points, least=0)

    def row(is_first: Array) -> Array:
        return radii * jnp.where(is_first, _cosines(points), _sines(points))

    return map_few(row, jnp.array([True, False]))


def normals(key: Key, size: int) -> Float[Array, " size"]:
    return normal_pairs(key, 2 * -(-size // 4)).ravel()[:size]


def sphere_coordinates(key: Key, dimensions: Array, size: int) -> Float[Array, " size"]:
    """One coordinate of so many uniform unit vectors.

    The first two of n coordinates hold a share of the squared norm that is Beta(1, n/2 - 1).
    """
    points, rate = (
        _points(key, size + size % 2),
        2 / jnp.maximum(dimensions - 2, 1).astype(jnp.float32),
    )
    exponentials = materialized(_exponentials, points, least=0)
    radii = materialized(lambda some: jnp.sqrt(-jnp.expm1(-rate * some)), exponentials, least=0)
    cosines = _cosines(points)
    on_circle = jnp.where(dimensions > 1, cosines, jnp.copysign(1, cosines))
    return (jnp.where(dimensions > 2, radii, 1) * on_circle)[:size]


def chi_squares(key: Key, degrees: Array, size: int) -> Float[Array, " size"]:
    """For any whole number of degrees from 0, by Marsaglia and Tsang's method."""
    shape = jnp.maximum(degrees, 2).astype(jnp.float32) / 2 - 1 / 3

    def offer(attempt: Array) -> Array:
        """-1 where it is rejected."""
        normal = normals(subkey(key, 2 * attempt), size)
        t = normal * lax.rsqrt(9 * shape)
        # Their test is log U < 3d(log(1 + t) - t + t²/2 - t³/3), whose terms nearly cancel.
        direct = quick_log(jnp.abs(1 + t)) - t * polynomial((1 / 3, -1 / 2, 1.0), t)
        remainder = jnp.where(
            jnp.abs(t) < _SERIES_UP_TO, t**4 * polynomial(_LOG_REMAINDER, t), direct
        )
        uniform = random_uniforms(QuickKey(plain_key(subkey(key, 2 * attempt + 1))), (size,))
        passes = (t > -1) & (uniform < jnp.exp(3 * shape * remainder))
        gamma = jnp.where(passes, 2 * shape * (1 + t) ** 3, -1)
        return jnp.where(degrees < 2, degrees.astype(jnp.float32) * normal**2, gamma)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, values = state
        return attempt + 1, jnp.where(values < 0, offer(attempt), values)

    start = jnp.int32(0), jnp.full(size, -1, jnp.float32)
    return while_loop(lambda state: state[1].min() < 0, retry, start)[1]
