"""The chosen model's fit to the whole log, with its uncertainty."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcsg_jax.errors import InputError
from pcsg_jax.estimators.result import Status
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit import draws as drawing
from pcsg_jax.learning.fit.choice import Choice
from pcsg_jax.learning.fit.data import Effects, Floats, Indices
from pcsg_jax.learning.fit.equations import Reduced
from pcsg_jax.learning.fit.fitter import Fitter, Model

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
    """`effects` predict, and `shown` are those worth listing. `errors` are held-out ones.

    `reduced` and `covariance`, of the fixed terms and the effects, are those of least squares.
    `source` says where the `draws` came from.
    """

    model: Model
    effects: Effects
    shown: Effects
    support: Indices
    errors: Floats
    sigma: float = math.nan
    reduced: Reduced | None = None
    covariance: Floats | None = None
    draws: Effects | None = None
    source: str | None = None
    probability: Effects | None = None
    notes: list[str] = field(default_factory=list)

    def selected(self, indices: Indices) -> Floats:
        if self.probability is not None:
            return self.probability.over(indices).values
        if self.draws is None:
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
            return np.sqrt(np.abs(np.diag(self.covariance)[len(self.effects.fixed) :]))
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
    choice: Choice, method: str, team_rules: TeamRules, bootstrap: int | None, seed: int
) -> Findings:
    model, errors, fitter, _, alphas = choice
    estimate = fitter.fit(model)
    if not estimate.status.has_estimate:
        raise InputError(f"{method} gives no estimate on this log. {estimate.status.advice}")
    found = Findings(model, estimate.effects, estimate.effects, estimate.support, errors)
    if 0 < len(fitter.pool) < len(fitter.data.library):
        found.notes.append(f"The fit chose among the {len(fitter.pool):,} strongest contenders.")
    if model.selector and model.selector.is_sparse and math.isinf(model.alpha):
        values = estimate.effects.over(estimate.support).values
        baselines, support = team_rules.baselines(fitter.data.library, estimate.support, values)
        if len(baselines) and np.isin(support, fitter.pool).all():
            fitter = Fitter(fitter.terms, np.setdiff1d(fitter.pool, baselines), fitter.uses)
            choice, found = choice._replace(fitter=fitter), replace(found, support=support)
    if method == "posterior":
        return _averaged(found, choice, seed)
    _note_status(found, estimate.status)
    if model.selector is None or model.selector.is_least_squares:
        found = _least_squares(found, fitter)
    if bootstrap is None and method == "bayes":
        sampled = drawing.sample(fitter, alphas, len(estimate.support), seed)
        _note_status(found, sampled.status)
        return replace(found, draws=sampled.draws, source="posterior")
    count = _RESAMPLES if bootstrap is None else bootstrap
    draws = drawing.bootstrap(fitter, model, count, seed)
    if lost := count - (len(draws.values) if draws else 0):
        found.notes.append(f"{lost} resamples gave no estimate, and are left out.")
    return replace(found, draws=draws, source="bootstrap" if draws else None)


def _note_status(found: Findings, status: Status) -> None:
    if status != Status.OK and _CAVEATS[status] not in found.notes:
        found.notes.append(_CAVEATS[status])


def _least_squares(found: Findings, fitter: Fitter) -> Findings:
    """The standard errors take the support as given, and the noise as even."""
    reduced, places = fitter.reduced(found.model.alpha), np.searchsorted(fitter.pool, found.support)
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


def _averaged(found: Findings, choice: Choice, seed: int) -> Findings:
    model, _, fitter, folds, alphas = choice
    size = len(found.support)
    sampled = drawing.sample(fitter, alphas, size, seed, _POSTERIOR_RUNS)
    _note_status(found, sampled.status)
    probability = sampled.probability
    is_shown = (probability.values >= _WORTH_SHOWING) | np.isin(
        probability.indices, sampled.support
    )
    return replace(
        found,
        effects=sampled.mean,
        shown=sampled.mean.over(probability.indices[is_shown]),
        support=sampled.support,
        errors=folds.errors(lambda each: drawing.sample(each, alphas, size, seed).mean),
        sigma=sampled.sigma,
        reduced=fitter.reduced(model.alpha),
        draws=sampled.draws,
        source="posterior",
        probability=probability,
    )
