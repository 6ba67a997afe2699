"""Of very many candidates, the few that contend for a place.

The pool is renewed with those most correlated with the residual, until a fit wants none of them.
"""

from typing import Any

import numpy as np

from pcsg_jax.device.programs import program
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.equations import NONE, residuals
from pcsg_jax.learning.fit.fitter import Fitter, Model
from pcsg_jax.learning.fit.posed import by_row
from pcsg_jax.learning.fit.selectors import MOST_IN_POOL, Selector, selector_for
from pcsg_jax.model.storage import Design

_MOST_ROUNDS = 8


@program("the contenders")
def _products(design: Design, vector: Any) -> Any:
    return design.rmatvec(vector)


def fitter_for(data: Data, selector: Selector, uses: Floats, alpha: float) -> Fitter:
    """`alpha` is a penalty for the singles, under which to look for contenders."""
    if selector.on_design:
        return Fitter.among(data, NONE, uses)
    if len(data.library) <= MOST_IN_POOL or not selector.is_sparse:
        return Fitter.among(data, np.arange(len(data.library)), uses)

    fitter, pursuit = Fitter.among(data, NONE, uses), Model(selector_for("bayes", data), {}, alpha)
    by_fit = _ranked(data, uses * residuals(data, fitter.refit(NONE, np.inf).effects))
    singles = by_fit[np.isin(by_fit, data.singles)][: MOST_IN_POOL // 2]
    estimate, earlier = fitter.refit(NONE, alpha), by_fit[: MOST_IN_POOL // 8]
    for _ in range(_MOST_ROUNDS):
        wanted = np.concatenate([estimate.support, singles, earlier])
        pool = contenders(data, uses * residuals(data, estimate.effects), wanted)
        before, fitter = fitter.pool, Fitter.among(data, pool, uses)
        estimate = fitter.fit(pursuit)
        if np.isin(estimate.support, before).all():
            break
    return fitter


def contenders(data: Data, errors: Floats, wanted: Indices) -> Indices:
    """A full pool: the candidates `wanted`, and then those that would explain most of `errors`."""
    ranked = np.concatenate([wanted, _ranked(data, errors)])
    return np.sort(ranked[np.sort(np.unique(ranked, return_index=True)[1])[:MOST_IN_POOL]])


def _ranked(data: Data, errors: Floats) -> Indices:
    """The candidates, from the one that would explain most of these by itself."""
    weighted = data.weights * errors
    vector = by_row(data.design, weighted / (np.abs(weighted).max() or 1))
    products = np.asarray(_products(data.design, vector), float)[: len(data.library)]
    is_centred = data.log.membership.against is not None
    squares = data.counts * (1 if is_centred else 1 - data.counts / len(data))
    return np.argsort(-np.abs(products) / np.sqrt(np.maximum(squares, 0.5)), kind="stable")
