"""The estimators that studies and `learn` know by name. To add one, list its record here."""

from collections.abc import Callable
from typing import Any

from pcsg_jax.estimators import bayes, bgcp, epc, lasso, ols, posterior, ridge
from pcsg_jax.estimators.base import Estimator

_RECORDS = (
    bayes.BAYES,
    bgcp.BGCP,
    epc.EPC,
    lasso.FISTA,
    lasso.ISTA,
    ols.OLS,
    posterior.POSTERIOR,
    ridge.RIDGE,
)
ESTIMATORS: dict[str, Estimator] = {record.name: record for record in _RECORDS}


def record_of(function: Callable[..., Any]) -> Estimator:
    """A built-in function's record; for any other function, one that declares nothing."""
    if isinstance(function, Estimator):
        return function
    known = (record for record in ESTIMATORS.values() if record.fit is function)
    return next(known, None) or Estimator(function)
