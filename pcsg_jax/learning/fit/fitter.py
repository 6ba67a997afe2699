"""Fits of a log under one weighting of its episodes: all of them, a fold's, or a resample's."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.estimators.parts.evidence import log_posterior_by_size
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.learning.fit.data import Data, Effects, Flags, Floats, Indices
from pcsg_jax.learning.fit.equations import NONE, Reduced, Terms, residuals
from pcsg_jax.learning.fit.posed import Posed
from pcsg_jax.learning.fit.selectors import MOST_IN_POOL, Selector, plan_by_size
from pcsg_jax.learning.fit.unlisted import prior_of, size_totals

_SMALL_POOL = 128


class Model(NamedTuple):
    """With a finite `alpha` every single has a value, under that ridge penalty.

    The `selector`, with its `options`, adds what stands out beyond them.
    """

    selector: Selector | None
    options: dict[str, Any]
    alpha: float = math.inf


class Estimate(NamedTuple):
    """`support` has the candidates that the selector chose."""

    effects: Effects
    support: Indices
    status: Status = Status.OK


def _precisely(run: Callable[[], Fit]) -> Fit:
    if (fit := run()).status != Status.PRECISION_LIMIT:
        return fit
    with jax.enable_x64(True):
        return run()


class Fitter:
    """`uses` says how often each episode counts. The `terms` hold the `pool`, and the singles."""

    def __init__(self, terms: Terms, pool: Indices, uses: Floats) -> None:
        self.terms, self.data, self.pool, self.uses = terms, terms.data, pool, uses
        self.equations = terms.equations(uses)
        self._latest: dict[str, tuple[Any, Any]] = {}

    @classmethod
    def among(cls, data: Data, pool: Indices, uses: Floats) -> "Fitter":
        return cls(Terms(data, np.union1d(pool, data.singles)), pool, uses)

    def reduced(self, alpha: float) -> Reduced:
        given = (self.data.singles, alpha) if math.isfinite(alpha) else ()
        return self._kept("reduced", alpha, lambda: Reduced(self.equations, self.pool, *given))

    def posed(self, alpha: float, keeps_twins: bool) -> Posed:
        def pose() -> Posed:
            prior = prior_of(self.data, self.pool) if self.data.is_open else None
            return Posed.of(self.reduced(alpha), len(self.data.library), keeps_twins, prior)

        return self._kept("posed", (alpha, keeps_twins, float_type()), pose)

    def _posed_for(self, selector: Selector, alpha: float) -> Posed:
        if selector.as_matrix:
            rows = self.data, self.pool, self.uses
            return self._kept("matrix", float_type(), lambda: Posed.by_episode(*rows))
        # Among all coalitions, the prior chooses between identical columns.
        return self.posed(alpha, keeps_twins=self.data.is_open or not selector.is_sparse)

    def fit(self, model: Model) -> Estimate:
        selector, options, alpha = model
        if selector is None:
            return self.refit(NONE, alpha)
        if selector.on_design:
            return self._fit_on_design(selector, options)
        fit = _precisely(lambda: self._posed_for(selector, alpha).fit(selector.plan, options))
        support, status = self.pool[np.flatnonzero(fit.support)], Status(int(fit.status))
        if selector.is_least_squares and status.has_estimate:
            return self.refit(support, alpha)._replace(status=status)
        theta = np.asarray(fit.theta[: len(self.pool)], float)
        return Estimate(self.reduced(alpha).effects(theta), support, status)

    def pursue(self, start: Indices, alpha: float, allowed: Flags | None = None) -> Estimate:
        """Bayesian pursuit with its prior by size. Of the library, it adds only those `allowed`."""
        data, pool = self.data, self.pool
        is_start, sizes = np.isin(pool, start), data.library.sizes[pool]
        among = True if allowed is None else is_start | allowed[pool]
        # Two lengths serve all pools, since each costs a compilation.
        length = _SMALL_POOL if len(pool) < _SMALL_POOL else MOST_IN_POOL + 1
        columns = sizes.astype(np.int32), size_totals(data)[sizes], is_start

        def run() -> Fit:
            posed = Posed.of(
                self.reduced(alpha), len(data.library), data.is_open, None, among, length
            )
            sizes, totals, start = (np.pad(each, (0, length - len(pool))) for each in columns)
            options = {"sizes": sizes, "totals": totals.astype(float_type()), "start": start}
            return posed.fit(plan_by_size(data), options)

        fit = _precisely(run)
        estimate = self.refit(pool[np.flatnonzero(fit.support)], alpha)
        return estimate._replace(status=Status(int(fit.status)))

    def log_evidence(self, support: Indices) -> float:
        """The log posterior odds against the empty support, under the prior by size."""
        reduced, sizes = Reduced(self.equations, support), self.data.library.sizes[support]
        theta, total = reduced.least_squares(np.arange(len(support))), reduced.gram[-1, -1]
        rss = 1 - theta @ reduced.gram[:-1, -1] / (total or 1)
        return log_posterior_by_size(rss, reduced.degrees, sizes, size_totals(self.data)[sizes])

    def path(self, selector: Selector) -> list[Model]:
        """The models to choose among, from the simplest to the richest."""
        data = self.data
        if selector.on_design:
            posed = Posed.whole(data.design, data.payoffs, self.uses * data.weights)
        else:
            posed = self._posed_for(selector, math.inf)
        return [Model(selector, options) for options in posed.path(selector.plan)]

    def refit(self, support: Indices, alpha: float) -> Estimate:
        reduced = self.reduced(alpha)
        theta = reduced.least_squares(np.searchsorted(self.pool, support))
        return Estimate(reduced.effects(theta), support)

    def _fit_on_design(self, selector: Selector, options: dict[str, Any]) -> Estimate:
        """The controls are fitted first, beside the singles, and taken off the payoffs."""
        data = self.data
        fixed = Reduced(self.equations, NONE, data.singles).effects(np.zeros(0)).fixed
        fixed[0] = -data.controls.average[1:] @ fixed[1:]
        if not selector.plan.stages[0].intercept:  # so it wants the payoffs whole
            fixed[0] -= data.offset
        payoffs = residuals(data, Effects(NONE, np.zeros(0), fixed))
        fit = Posed.whole(data.design, payoffs, self.uses * data.weights).fit(
            selector.plan, options
        )
        fixed[0] += fit.intercept
        support = np.flatnonzero(fit.support)
        effects = Effects(support, np.asarray(fit.theta[support], float), fixed)
        return Estimate(effects, support, Status(int(fit.status)))

    def _kept(self, name: str, key: Any, make: Any) -> Any:
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, make()
        return self._latest[name][1]
