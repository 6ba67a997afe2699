"""Of very many candidates, the few that contend for a place: a log's working set.

The pool is renewed with those that the residual wants, until a fit takes none of them. A listed
library answers by a scan, and all coalitions by a beam search.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pcsg_jax.device.programs import program
from pcsg_jax.estimators.bayes import BAYES
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.search.rounds import MOST_ROUNDS, grow_working_set
from pcsg_jax.learning.fit import unlisted
from pcsg_jax.learning.fit.data import Data, Flags, Floats, Indices
from pcsg_jax.learning.fit.equations import NONE, residuals
from pcsg_jax.learning.fit.fitter import Estimate, Fitter, Model
from pcsg_jax.learning.fit.posed import by_row
from pcsg_jax.learning.fit.selectors import MOST_IN_POOL, Selector, selector_for
from pcsg_jax.model.storage import Design

_MOST_SCANS = 8  # one finds all that a residual wants, and a beam search only the strongest

Allowed = Callable[[Data], Flags]  # which of the library may be added
Fit = Callable[[Fitter, Indices], Estimate]  # from the pool's fitter, and the support so far


def renewed(
    data: Data,
    uses: Floats,
    fit: Fit,
    support: Indices,
    errors: Floats,
    kept: Indices,
    starts_anew: bool = False,
) -> tuple[Fitter, Estimate]:
    """The last pool, and its fit. The first is for these `errors`; each also holds those `kept`.

    The loop ends when the support repeats. A fit that `starts_anew` ignores the last support and
    may never repeat it, so there the loop also ends once the support lies within the previous pool.
    """

    def admit(working_set: tuple[Data, Indices], last: Any) -> tuple[Data, Indices]:
        (data, _), (fitter, (effects, support, _)) = working_set, last
        left = residuals(data, effects) if fitter else errors
        if not data.is_open:
            return data, _pool(support, kept, _scanned(data, uses * left))
        data, offered = unlisted.offered(data, uses, left, support)
        return data, _pool(support, kept, offered)

    def refit(working_set: tuple[Data, Indices], last: Any) -> tuple[Any, bool]:
        fitter, (before, (_, support, _)) = Fitter.among(*working_set, uses), last
        estimate = fit(fitter, support)
        is_known = starts_anew and np.isin(estimate.support, before.pool if before else NONE).all()
        return (fitter, estimate), not (is_known or np.array_equal(estimate.support, support))

    first, most = (None, (None, support, None)), MOST_ROUNDS if data.is_open else _MOST_SCANS
    _, (fitter, estimate), _, goes_on = grow_working_set(
        admit, refit, (data, NONE), first, most, on_host=True
    )
    is_cut_short = goes_on and data.is_open
    return fitter, estimate._replace(status=Status.ITERATION_LIMIT) if is_cut_short else estimate


def by_size(alpha: float, allowed: Allowed | None = None) -> Fit:
    """`alpha` is a penalty for the singles."""
    return lambda fitter, start: fitter.pursue(start, alpha, allowed and allowed(fitter.data))


def fitter_for(data: Data, selector: Selector, uses: Floats, alpha: float) -> Fitter:
    """`alpha` is a penalty for the singles, under which to look for contenders."""
    if selector.on_design:
        return Fitter.among(data, NONE, uses)
    if not data.is_open and (len(data.library) <= MOST_IN_POOL or not selector.is_sparse):
        return Fitter.among(data, np.arange(len(data.library)), uses)

    empty = Fitter.among(data, NONE, uses)
    errors = residuals(data, empty.refit(NONE, alpha).effects)
    if data.is_open:
        fitter, estimate = renewed(data, uses, by_size(alpha), NONE, errors, NONE)
        return with_rivals(fitter.data, uses, estimate)
    by_fit = _scanned(data, uses * residuals(data, empty.refit(NONE, np.inf).effects))
    singles = by_fit[np.isin(by_fit, data.singles)][: MOST_IN_POOL // 2]
    kept = np.concatenate([singles, by_fit[: MOST_IN_POOL // 8]])
    pursuit = Model(selector_for(BAYES, data), {}, alpha)
    return renewed(
        data, uses, lambda fitter, _: fitter.fit(pursuit), NONE, errors, kept, starts_anew=True
    )[0]


def with_rivals(data: Data, uses: Floats, estimate: Estimate) -> Fitter:
    """A pool among all coalitions, with what could replace each chosen one, or join them.

    Draws among only those that the last residual wants would be too sure of the chosen.
    """
    effects, support, _ = estimate
    listed = _scanned(data.listed or data, uses * residuals(data, effects))
    singles = listed[np.isin(listed, data.singles)][: MOST_IN_POOL // 4]
    data, rivals = unlisted.rivals(data, uses, effects, support, MOST_IN_POOL // 2)
    return Fitter.among(data, _pool(support, rivals, singles, listed), uses)


def _pool(*rankings: Indices) -> Indices:
    """As many as a pool holds, from the first on."""
    ranked = np.concatenate(rankings)
    return np.sort(ranked[np.sort(np.unique(ranked, return_index=True)[1])[:MOST_IN_POOL]])


@program("the contenders")
def _products(design: Design, vector: Any) -> Any:
    return design.rmatvec(vector)


def _scanned(data: Data, errors: Floats) -> Indices:
    """The candidates, from the one that would explain most of these by itself."""
    weighted = data.weights * errors
    vector = by_row(data.design, weighted / (np.abs(weighted).max() or 1))
    products = np.asarray(_products(data.design, vector), float)[: len(data.library)]
    is_centred = data.log.membership.against is not None
    squares = data.counts * (1 if is_centred else 1 - data.counts / len(data))
    return np.argsort(-np.abs(products) / np.sqrt(np.maximum(squares, 0.5)), kind="stable")
