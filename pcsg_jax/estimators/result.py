"""The one result type of every estimator."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.common.markup import html_table


class Status(IntEnum):
    """How a fit ended. `Status(int(fit.status)).advice` says what to do about it."""

    OK = 0
    ITERATION_LIMIT = 1
    CAPACITY_REACHED = 2
    NOT_APPLICABLE = 3
    NON_FINITE = 4
    INVALID_OPTION = 5
    RAISED = 6
    CHAINS_DISAGREE = 7
    PRECISION_LIMIT = 8
    PATH_EDGE = 9
    DIVERGED = 10

    @property
    def advice(self) -> str:
        """What it means, and what to do."""
        return _ADVICE[self]

    @property
    def has_estimate(self) -> bool:
        """Whether θ̂ is there to use. Otherwise it is NaN."""
        return bool(has_estimate(self))


def has_estimate(status: Any) -> Any:
    """`Status.has_estimate`, for a JAX or NumPy array of statuses."""
    return (status < Status.NOT_APPLICABLE) | (status > Status.RAISED)


_ADVICE = {
    Status.OK: "The fit is complete.",
    Status.ITERATION_LIMIT: "The last iterate is returned. Raise max_iter.",
    Status.CAPACITY_REACHED: "The support filled its capacity, and may be cut short. Raise k_max.",
    Status.NOT_APPLICABLE: "X lacks full column rank at this precision. Add episodes or a penalty.",
    Status.NON_FINITE: "X or y holds NaN or infinity, or overflows. Remove or rescale those rows.",
    Status.INVALID_OPTION: "An option is NaN or outside its range, such as a negative penalty.",
    Status.RAISED: "An estimator on the host raised an exception. A replay has its traceback.",
    Status.CHAINS_DISAGREE: "The probabilities are rough. Raise sweeps, or add episodes.",
    Status.PRECISION_LIMIT: "Rounding errors may have decided the fit. Use float64.",
    Status.PATH_EDGE: "The tuning criterion was still falling where the path ended. Extend it.",
    Status.DIVERGED: "The iteration diverged, so θ̂ is the best iterate seen. Try another method.",
}


class Fit(NamedTuple):
    """An estimate, in the caller's units.

    Attributes:
        theta: θ̂. It is NaN if the status has no estimate.
        support: The chosen columns.
        intercept: The fitted intercept, or 0.
        status: A `Status`, as an integer.
        iterations: The steps or moves taken.
        gap: The Lasso's relative duality gap, and NaN for other methods.
        log_posterior: A Bayesian method's score against the empty support, and NaN for others.
    """

    theta: Float[Array, " m"]
    support: Bool[Array, " m"]
    intercept: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    gap: Float[Array, ""]
    log_posterior: Float[Array, ""]

    def _repr_html_(self) -> str:
        theta, support, intercept, status, iterations = map(np.asarray, self[:5])
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            rows = (
                (Status(c).name, n, Status(c).advice) for c, n in zip(codes, counts, strict=True)
            )
            caption = f"{status.size:,} fits of {theta.shape[-1]:,} columns."
            return html_table(caption, ("status", "fits", ""), rows)
        caption = (
            f"{Status(int(status)).advice} {support.sum():,} of {len(theta):,} columns, after "
            f"{iterations:,} steps; the intercept is {intercept:.4g}."
        )
        columns = sorted(np.flatnonzero(support), key=lambda column: -abs(theta[column]))
        return html_table(caption, ("column", "θ̂"), ((j, float(theta[j])) for j in columns))


def make_fit(
    theta: Array,
    intercept: ArrayLike = 0.0,
    status: ArrayLike = Status.OK,
    *,
    iterations: ArrayLike = 0,
    gap: ArrayLike = jnp.nan,
    log_posterior: ArrayLike = jnp.nan,
) -> Fit:
    """A `Fit` from θ̂. Its numbers are NaN if the status has no estimate, or if θ̂ is not finite."""
    status = jnp.asarray(status, jnp.int32)
    overflowed = has_estimate(status) & ~jnp.isfinite(jnp.sum(0 * theta))
    status = jnp.where(overflowed, jnp.int32(Status.NON_FINITE), status)
    failed = ~has_estimate(status)

    def unless_failed(value: ArrayLike) -> Array:
        return jnp.where(failed, jnp.nan, jnp.asarray(value, theta.dtype))

    return Fit(
        theta=unless_failed(theta),
        support=(theta != 0) & ~failed,
        intercept=unless_failed(intercept),
        status=status,
        iterations=jnp.asarray(iterations, jnp.int32),
        gap=unless_failed(gap),
        log_posterior=unless_failed(log_posterior),
    )
