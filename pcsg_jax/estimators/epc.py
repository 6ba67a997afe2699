"""Empirical payoff per coalition: the baseline that ignores who else was active."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcsg_jax.device.arrays import divide_or_zero
from pcsg_jax.estimators.base import Estimator
from pcsg_jax.estimators.parts.checks import Matrix, Vector, checked_data
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.model.storage import Design


def epc(X: Matrix, y: Vector) -> Fit:
    """θ̂_j is the mean of y_t / X_tj over the episodes where X_tj ≠ 0, or 0 if there are none.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).

    Returns:
        The fit, with no intercept.

    >>> epc([[1, 0, 0], [1, 2, 0]], [1.0, 3.0]).theta.tolist()
    [2.0, 1.5, 0.0]
    """
    return _epc(*checked_data(X, y))


@jax.jit
def _epc(design: Design, y: Array) -> Fit:
    totals = design.map_nonzero(jnp.reciprocal).rmatvec(y * design.row_scale)
    counts = design.map_nonzero(lambda entries: entries / entries).column_sums()
    finite = jnp.isfinite(jnp.sum(0 * y) + jnp.sum(0 * counts))
    status = jnp.where(finite, Status.OK, Status.NON_FINITE)
    return make_fit(divide_or_zero(totals, counts), status=status)


EPC = Estimator(epc, takes="design", colour="#555555")
