"""The chosen model's fit to the whole log, with its uncertainty."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcsg_jax.common.errors import InputError
from pcsg_jax.estimators.base import Estimator
from pcsg_jax.estimators.bayes import BAYES
from pcsg_jax.estimators.posterior import POSTERIOR
from pcsg_jax.estimators.result import Status
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit import draws as drawing
from pcsg_jax.learning.fit.choice import Choice
from pcsg_jax.learning.fit.coding import as_coalitions, expansion
from pcsg_jax.learning.fit.data import Effects, Floats, Indices
from pcsg_jax.learning.fit.equations import Reduced
from pcsg_jax.learning.fit.fitter import Fitter
from pcsg_jax.learning.fit.models import Fitted

_RESAMPLES = 200
_POSTERIOR_RUNS = 5
_WORTH_SHOWING = 0.05
_CAVEATS = {
    Status.CAPACITY_REACHED: (
        "The search stopped at the most coalitions that it takes from this log."
    ),
    Status.ITERATION_LIMIT: (
        "The method stopped at its iteration limit: the selection is approximate."
    ),
    Status.CHAINS_DISAGREE: "The posterior's chains disagree, so its probabilities are rough.",
}


@dataclass(frozen=True)
class Findings:
    """`effects` predict, and `shown` are those worth listing. `held_out` are residuals.

    `reduced` and `covariance`, of the fixed terms and the effects, are those of least squares.
    `source` says where the `draws` came from. All is in the fit's own coding; once `restated`, only
    `support` and `reduced` are.
    """

    fitted: Fitted
    effects: Effects
    shown: Effects
    support: Indices
    held_out: Floats
    offset_ratio: float
    sigma: float = math.nan
    reduced: Reduced | None = None
    covariance: Floats | None = None
    draws: Effects | None = None
    source: str | None = None
    probability: Effects | None = None
    notes: list[str] = field(default_factory=list)

    def selected(self, indices: Indices) -> Floats:
        """The probability that each matters.

        Every draw holds the singles that have a ridge prior. For those it comes from the
        Savage-Dickey ratio, at even odds: how much the log has raised the density at 0.
        """
        shares, alpha = self.included(indices), self.fitted.model.alpha
        if self.draws is None or math.isinf(alpha):
            return shares
        values = self.draws.over(indices).values
        spread = np.maximum(values.std(axis=0), 1e-12 * np.abs(values).max(initial=1e-280))
        at_zero = np.exp(-((values.mean(axis=0) / spread) ** 2) / 2) / spread
        chances = 1 / (1 + at_zero * self.sigma / math.sqrt(alpha))
        return np.where(np.isin(indices, self.fitted.fitter.data.singles), chances, shares)

    def included(self, indices: Indices) -> Floats:
        """The share of draws that hold each. NaN without draws, or under hierarchical ridge."""
        if self.probability is not None:
            return self.probability.over(indices).values
        if self.draws is None or self.fitted.hierarchy:
            return np.full(len(indices), np.nan)
        return np.mean(self.draws.over(indices).values != 0, axis=0)

    def credible(self, indices: Indices) -> dict[str, Any]:
        """Under the posterior, each one's probability and 95% interval."""
        if self.probability is None or self.draws is None:
            return {}
        low, high = np.quantile(self.draws.over(indices).values, [0.025, 0.975], axis=0)
        return {"probability": self.selected(indices), "low": low, "high": high}

    @property
    def standard_errors(self) -> Floats:
        if self.covariance is not None:
            errors = np.sqrt(np.abs(np.diag(self.covariance)[len(self.effects.fixed) :]))
            return self.effects._replace(values=errors).over(self.shown.indices).values
        if self.draws is None:
            return np.full(len(self.shown.indices), np.nan)
        return self.draws.over(self.shown.indices).values.std(axis=0)

    @property
    def fixed_covariance(self) -> Floats:
        count = len(self.effects.fixed)
        if self.covariance is not None:
            return self.covariance[:count, :count]
        if self.draws is None:
            return np.full((count, count), np.nan)
        return np.cov(self.draws.fixed.T, ddof=0).reshape(count, count)


def find(
    choice: Choice, method: Estimator, team_rules: TeamRules, bootstrap: int | None, seed: int
) -> Findings:
    fitted, ratio = choice.fitted, choice.weighting.ratio
    if not (status := fitted.estimate.status).has_estimate:
        raise InputError(f"{method.name} gives no estimate on this log. {status.advice}")
    pool, notes = fitted.fitter.pool, []
    if 0 < len(pool) < len(fitted.fitter.data.library) and not fitted.fitter.data.is_open:
        notes.append(f"The fit chose among the {len(pool):,} strongest contenders.")
    fitted = _with_baselines(fitted, team_rules)
    effects, support, _ = fitted.estimate
    found = Findings(fitted, effects, effects, support, choice.held_out, ratio, notes=notes)
    if method is POSTERIOR:
        return _averaged(found, seed)
    _note_status(found, status)
    selector = fitted.model.selector
    if fitted.has_equations and (selector is None or selector.is_least_squares):
        found = _least_squares(found)
    return _with_draws(found, bootstrap is None and method is BAYES, bootstrap, seed)


def _with_baselines(fitted: Fitted, team_rules: TeamRules) -> Fitted:
    """The same fit, with the values of agents who fill the same places measured from the worst."""
    fitter, (selector, _, alpha), estimate = fitted[:3]
    if not (selector and selector.is_sparse) or alpha < math.inf or fitter.data.candidates.parity:
        return fitted
    values = estimate.effects.over(estimate.support).values
    baselines, support = team_rules.baselines(fitter.data.library, estimate.support, values)
    if not (len(baselines) and np.isin(support, fitter.pool).all()):
        return fitted
    fitter = Fitter(fitter.terms, np.setdiff1d(fitter.pool, baselines), fitter.uses)
    return fitted._replace(fitter=fitter, estimate=fitter.refit(support, alpha))


def _note_status(found: Findings, status: Status) -> None:
    if status != Status.OK and (note := _CAVEATS.get(status, status.advice)) not in found.notes:
        found.notes.append(note)


def _least_squares(found: Findings) -> Findings:
    """The standard errors take the support as given, and the noise as even."""
    reduced = found.fitted.reduced
    places = np.searchsorted(reduced.pool, found.support)
    theta = reduced.least_squares(places)
    effects, variance = reduced.effects(theta), reduced.variance(theta, len(places))
    return replace(
        found,
        effects=effects,
        shown=effects,
        sigma=math.sqrt(variance),
        reduced=reduced,
        covariance=variance * reduced.covariance(places, effects.indices),
    )


def _with_draws(
    found: Findings, from_posterior: bool, bootstrap: int | None, seed: int
) -> Findings:
    if from_posterior:
        sampled = drawing.sample(found.fitted, seed)
        _note_status(found, sampled.status)
        sigma = found.sigma if found.fitted.has_equations else sampled.sigma
        return replace(found, draws=sampled.draws, sigma=sigma, source="posterior")
    count, data = _RESAMPLES if bootstrap is None else bootstrap, found.fitted.fitter.data
    units = data.groups if found.offset_ratio else np.arange(len(data))
    draws = drawing.bootstrap(found.fitted, units, count, seed)
    if lost := count - (len(draws.values) if draws else 0):
        found.notes.append(f"{lost} resamples gave no estimate, and are left out.")
    return replace(found, draws=draws, source="bootstrap" if draws else None)


def _averaged(found: Findings, seed: int) -> Findings:
    sampled = drawing.sample(found.fitted, seed, _POSTERIOR_RUNS)
    _note_status(found, sampled.status)
    data, probability, support = found.fitted.fitter.data, sampled.probability, sampled.support
    if data.candidates.parity:
        indices, values, _ = as_coalitions(data, sampled.draws)
        probability = Effects(indices, np.mean(values != 0, axis=0), np.zeros(0))
        support = expansion(data, support)[0]
    is_shown = (probability.values >= _WORTH_SHOWING) | np.isin(probability.indices, support)
    return replace(
        found,
        effects=sampled.mean,
        shown=sampled.mean.over(probability.indices[is_shown]),
        support=sampled.support,
        sigma=sampled.sigma,
        reduced=found.fitted.reduced,
        draws=sampled.draws,
        source="posterior",
        probability=probability,
    )
