"""Empirical payoff per coalition: the baseline that ignores who else was active."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcsg_jax.device.arrays import divide_or_zero
from pcsg_jax.estimators.parts.checks import checked_data
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.model.storage import Design


def epc(X: Any, y: Any) -> Fit:
    """θ̂_j is the mean of y_t / X_tj over the episodes where X_tj ≠ 0, or 0 if there are none.

    `X` is (T, m), and `y` (T,).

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
