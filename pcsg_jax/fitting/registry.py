"""The estimators that studies and `learn` know by name. To add one, list its record here."""

from collections.abc import Callable
from typing import Any

from pcsg_jax.estimators import (
    amp,
    basis_pursuit,
    bayes,
    bgcp,
    cosamp,
    epc,
    htp,
    lars,
    lasso,
    niht,
    nonconvex,
    ols,
    posterior,
    ridge,
    stepwise,
    subspace_pursuit,
)
from pcsg_jax.estimators.base import Estimator

_RECORDS = (
    amp.AMP,
    basis_pursuit.BASIS_PURSUIT,
    bayes.BAYES,
    bgcp.BGCP,
    cosamp.COSAMP,
    epc.EPC,
    lasso.FISTA,
    htp.HTP,
    lasso.ISTA,
    lars.LARS,
    nonconvex.MCP_RECORD,
    niht.NIHT,
    ols.OLS,
    posterior.POSTERIOR,
    ridge.RIDGE,
    nonconvex.SCAD_RECORD,
    stepwise.STEPWISE,
    subspace_pursuit.SUBSPACE_PURSUIT,
)
ESTIMATORS: dict[str, Estimator] = {record.name: record for record in _RECORDS}
ALIASES = {"omp": "bgcp", "lasso": "fista"}


def record_of(function: Callable[..., Any]) -> Estimator:
    """A built-in function's record; for any other function, one that declares nothing."""
    if isinstance(function, Estimator):
        return function
    known = (record for record in ESTIMATORS.values() if record.fit is function)
    return next(known, None) or Estimator(function)
