"""Checks of an estimator's arguments. A traced value cannot be checked here, and gets a status."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import float_type
from pcsg_jax.estimators.parts.problem import Payoffs, PayoffsAhead, Problem, Standardized
from pcsg_jax.model.sampling import plain_key
from pcsg_jax.model.storage import Design, as_design, as_real_array

Matrix = Any  # a (T, m) array, list, data frame, SciPy matrix, `Design` or `Standardized`
Vector = Any  # a (T,) array, list or series, or `Payoffs`
Data = tuple[Design | Standardized, Array | Payoffs | PayoffsAhead]


def checked_data(X: Matrix, y: Vector) -> Data:
    """The design and payoffs, in the working precision and of matching length."""
    design = X if isinstance(X, Standardized) else as_design(X)
    if isinstance(y, Payoffs | PayoffsAhead):
        return design, y
    payoffs = as_real_array("y", y)
    if payoffs.shape != design.shape[:1]:
        raise InputError(
            f"X has {design.shape[0]} episodes, so y must have shape ({design.shape[0]},), "
            f"not {payoffs.shape}." + (" Use fit_many for a batch." if payoffs.ndim > 1 else "")
        )
    return design, payoffs.astype(float_type())


def pose(X: Matrix, y: Vector, intercept: bool = False) -> Problem:
    """The problem with unit columns and unit payoffs, centred if there is an intercept."""
    return Problem.pose(*checked_data(X, y), bool(intercept))


def checked_key(key: Any) -> Any:
    """A key of JAX's default generator, from one of any kind."""
    key = plain_key(key)
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if getattr(key, "shape", None) != () or not jax.dtypes.issubdtype(
        key.dtype, jax.dtypes.prng_key
    ):
        raise InputError("key must be one JAX key, such as jax.random.key(0).")
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return checked_key(jax.random.bits(key, (2,), np.uint32))


def checked_count(name: str, value: Any) -> int:
    """A whole number that fixes array shapes."""
    if isinstance(value, jax.core.Tracer):
        raise InputError(f"{name} fixes array shapes: pass it to jit in static_argnames.")
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise InputError(f"{name} must be a whole number of at least 0, not {value!r}.")
    return int(value)


def checked_prior(prior: Any, coalitions: int) -> Any:
    """One probability, or one for each column. None passes."""
    if np.shape(prior) not in ((), (coalitions,)):
        raise InputError(f"prior must be one probability, or one per coalition ({coalitions}).")
    if prior is None or isinstance(prior, jax.core.Tracer):
        return prior
    chances = np.asarray(prior, float)
    if not np.all((chances >= 0) & (chances <= 1)):
        raise InputError("prior must hold probabilities, from 0 to 1.")
    return chances


def check_at_least_zero(**options: Any) -> None:
    """Refuse options that are not single numbers of at least 0. None passes."""
    for name, value in options.items():
        if value is None or isinstance(value, jax.core.Tracer):
            continue
        number = np.asarray(value)
        if number.shape or number.dtype.kind not in "iuf" or not number >= 0:
            raise InputError(f"{name} must be one number of at least 0, not {value!r}.")
        if number.dtype.kind != "f" and number > np.iinfo(jnp.result_type(int)).max:
            raise InputError(
                f"{name} = {value:,} is too large a whole number. Write it as a float."
            )
