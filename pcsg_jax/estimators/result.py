"""The one result type of every estimator."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.markup import html_table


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

    @property
    def advice(self) -> str:
        """What it means, and what to do."""
        return _ADVICE[self]

    @property
    def has_estimate(self) -> bool:
        """Whether θ̂ is there to use. Otherwise it is NaN."""
        return bool(has_estimate(self))


def has_estimate(status: Any) -> Any:
    """For an array of statuses."""
    return (status < Status.NOT_APPLICABLE) | (status == Status.CHAINS_DISAGREE)


_ADVICE = {
    Status.OK: "The fit is complete.",
    Status.ITERATION_LIMIT: "The last iterate is returned. Raise max_iter or tol, or use float64.",
    Status.CAPACITY_REACHED: "The support filled its capacity, and may be cut short. Raise k_max.",
    Status.NOT_APPLICABLE: "X lacks full column rank at this precision. Add episodes or a penalty.",
    Status.NON_FINITE: "X or y holds NaN or infinity, or overflows. Remove or rescale those rows.",
    Status.INVALID_OPTION: "An option is NaN or outside its range, such as a negative penalty.",
    Status.RAISED: "An estimator on the host raised an exception. A replay has its traceback.",
    Status.CHAINS_DISAGREE: "The probabilities are rough. Raise sweeps, or add episodes.",
}


class Fit(NamedTuple):
    """An estimate, in the caller's units.

    `iterations` counts steps or moves. `gap` is the Lasso's relative duality gap, and
    `log_posterior` Bayesian pursuit's score against the empty support; both are NaN elsewhere.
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
    """A `Fit` that never passes off a failure as an estimate."""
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
