"""The estimators that studies and `learn` know by name.

To add one, write its file in `estimators/` and list it here. Its keyword arguments are its options
in a spec. Like the others, it opens with `Problem.pose(*checked_data(X, y), intercept)`.
"""

from collections.abc import Callable
from typing import Any

from pcsg_jax.estimators import bayes, bgcp, epc, lasso, ols, posterior, ridge

ESTIMATORS: dict[str, Callable[..., Any]] = {
    "bayes": bayes.bayes_pursuit,
    "bgcp": bgcp.bgcp,
    "epc": epc.epc,
    "fista": lasso.fista,
    "ista": lasso.ista,
    "ols": ols.ols,
    "posterior": posterior.posterior,
    "ridge": ridge.ridge,
}


def name_of(estimator: Callable[..., Any]) -> str | None:
    """None for a function from outside the package."""
    return next((name for name, known in ESTIMATORS.items() if known is estimator), None)
