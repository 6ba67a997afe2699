"""The inverse of the normal distribution function, which is half the cost of a Gaussian design.

It is Giles's approximation ("Approximating the erfinv function", 2011), as XLA's `erf_inv` is, and
agrees with that to rounding. XLA's spends most of its time on a logarithm that is exact near 1,
which is not needed here.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pcsg_jax.device.loops import materialized

# fmt: off
_CENTRE = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
    -0.00125372503, -0.00417768164, 0.246640727, 1.50140941,
)
_TAILS = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
    -0.0076224613, 0.00943887047, 1.00167406, 2.83297682,
)
# fmt: on
_ROOT_HALF_BITS = np.float32(math.sqrt(0.5)).view(np.int32)
_ATANH_SERIES = 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0


def normal_quantile(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """√2 erf⁻¹(x), for float32 numbers strictly between -1 and 1."""
    # The minimum rounds the square before the subtraction, as it was for stored studies.
    w = materialized(lambda x: -quick_log(1 - jnp.minimum(x * x, 1)), x)
    centre, tails = polynomial(_CENTRE, w - 2.5), polynomial(_TAILS, jnp.sqrt(jnp.abs(w)) - 3)
    return math.sqrt(2) * (jnp.where(w < 5, centre, tails) * x)


def quick_log(value: Array) -> Array:
    """For value = 2ᵉf with f between √½ and √2, it is e log 2 + 2 atanh((f - 1) / (f + 1))."""
    bits = lax.bitcast_convert_type(value, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    fraction = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    ratio = (fraction - 1) / (fraction + 1)
    return exponent.astype(jnp.float32) * math.log(2) + ratio * polynomial(_ATANH_SERIES, ratio**2)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
