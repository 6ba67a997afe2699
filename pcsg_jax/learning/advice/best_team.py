"""The one team to run, and what to expect from it: by the model, and by its own episodes."""

import math
from typing import Any, NamedTuple

import numpy as np

from pcsg_jax.csg.game import incidence
from pcsg_jax.learning.advice.measured import Measured
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.findings import Findings
from pcsg_jax.learning.fit.data import Data, Effects, Floats
from pcsg_jax.model.library import Coalition

_ONE_SWAP = 2
_Z = 1.959964
_AT_THE_END = 0.1  # of the model's error
_PILED_UP, _FEWEST_PILED_UP = 0.05, 3  # of the groups


class BestTeam(NamedTuple):
    """The payoff to expect from it, with average controls and no other side, and a 95% interval.

    `distance` counts the agents in which it differs from the nearest group in the log. `far` says
    that this is more than one swap, or that no group has paid nearly as well. `measured` is the
    mean payoff of its own `episodes`, if it has any.
    """

    members: Coalition
    predicted: float
    low: float
    high: float
    distance: int
    far: bool
    measured: float | None = None
    episodes: int = 0


def advise_team(
    team: Coalition, rules: TeamRules, data: Data, found: Findings, seen: Measured
) -> BestTeam:
    """`team` is the model's choice. The measurements may overrule it."""
    sign, error = rules.sign, seen.model_variance(rules.sign)
    ends, limits = _ends_of_scale(data, found.held_out)
    team = _overruled(team, _by_model(team, rules, data, found)[0], rules, seen, found, ends)
    predicted, variance = _by_model(team, rules, data, found)
    record = sign * np.max(sign * seen.adjusted[seen.is_sound])
    group, is_beyond = seen.find(team), False
    if group is not None and seen.is_sound[group]:
        share, noise = (each[group] for each in _credibility(seen, error))
        predicted += share * seen.misfit[group]
        reach = _Z * math.sqrt((1 - share) ** 2 * variance + share * noise)
        bounds = [predicted - reach, predicted + reach]
    else:
        # Past the best payoff seen, the log cannot say whether the gains go on.
        reach, excess = _Z * math.sqrt(variance + error), sign * (predicted - record)
        bounds = [predicted + sign * reach, predicted - sign * (max(excess, 0) + reach)]
        margin = np.clip(math.sqrt(error + variance), *np.array([1e-6, 1]) * data.payoffs.std())
        is_beyond = sign * (np.clip(predicted, *ends) - record) > margin
    predicted, (low, high) = (
        float(np.clip(predicted, *ends)),
        np.clip(sorted(bounds), *limits).tolist(),
    )
    distance = _distance(team, data)
    own = () if group is None else (float(seen.means[group]), int(seen.episodes[group]))
    return BestTeam(
        team, predicted, low, high, distance, bool(distance > _ONE_SWAP or is_beyond), *own
    )


def _by_model(
    team: Coalition, rules: TeamRules, data: Data, found: Findings
) -> tuple[float, float]:
    """The prediction, and its variance if the model is right. Held-out groups show the rest."""

    def weights(of: Effects) -> Any:
        collected = rules.collected([team] * bool(team), data.library.take(of.indices))
        return np.append(data.controls.average, collected.sum(axis=0))

    def predict(of: Effects) -> Any:
        return data.offset + np.concatenate([of.fixed, of.values], axis=-1) @ weights(of)

    predicted, variance = float(predict(found.effects)), 0.0
    if found.covariance is not None:
        variance = np.fmax(0, weights(found.effects) @ found.covariance @ weights(found.effects))
    elif found.draws is not None:
        variance = float(np.mean((predict(found.draws) - predicted) ** 2))
    return predicted, float(variance)


def _credibility(seen: Measured, error: float) -> tuple[Floats, Floats]:
    """The share that each group's measurement has in its estimate, and the variance of its noise.

    Without repeats, the held-out `error` may be all noise or all misfit, so it stands for both. A
    measurement that is further from the model than they allow shows a larger misfit.
    """
    noise = (error if math.isnan(seen.noise) else seen.noise) / seen.weights
    misfit = np.maximum(error, seen.misfit**2 - _Z**2 * noise)
    return np.divide(misfit, misfit + noise, where=misfit > 0, out=np.zeros(len(noise))), noise


def _overruled(
    team: Coalition,
    predicted: float,
    rules: TeamRules,
    seen: Measured,
    found: Findings,
    ends: tuple[float, float],
) -> Coalition:
    """A group that was seen, if it promises more.

    The luckiest of many measurements is no reason to change. So one counts in a group's favour only
    as far as repeats have shown offsets, and against it where it refutes the model.
    """
    share, noise = _credibility(seen, seen.model_variance(rules.sign))
    is_refuted = rules.sign * seen.misfit < -_Z * np.sqrt(noise)
    by_offsets = found.offset_ratio * seen.weights / (1 + found.offset_ratio * seen.weights)
    estimates = seen.modelled + np.where(is_refuted, share, by_offsets) * seen.misfit
    scores = rules.sign * np.clip(estimates, *ends)
    own = seen.find(team)
    to_beat = rules.sign * np.clip(predicted, *ends) if own is None else scores[own]
    if not (found.offset_ratio or (own is not None and is_refuted[own])):
        return team
    scores = np.where(rules.allows(seen.groups) & seen.is_sound, scores, -np.inf)
    best = np.lexsort([rules.sign * seen.adjusted, scores])[-1]
    return seen.members(best) if scores[best] > to_beat + 1e-9 * np.ptp(seen.adjusted) else team


def _ends_of_scale(data: Data, held_out: Floats) -> tuple[tuple[float, float], ...]:
    """The lowest and the highest payoff, where many groups pile up there; else ∓∞.

    And how far the scale may reach beyond each: twice the width of the pile.
    """
    reach = _AT_THE_END * math.sqrt(np.mean(held_out**2))
    count = int(max(_PILED_UP * (data.groups.max() + 1), _FEWEST_PILED_UP))
    starts = np.unique(data.groups, return_index=True)[1]

    def end(sign: int) -> tuple[float, float]:
        top = np.sort(np.maximum.reduceat(sign * data.rates, starts))[-count:]
        if len(top) < count or np.ptp(top) > reach or reach <= 1e-6 * data.rates.std():
            return sign * math.inf, sign * math.inf
        return sign * top[-1], sign * (top[-1] + 2 * np.ptp(top))

    return tuple(zip(end(-1), end(1), strict=True))


def _distance(team: Coalition, data: Data) -> int:
    membership = data.log.membership
    is_member = np.array([agent in team for agent in membership.agents], np.int32)
    seen = membership.sides if membership.coalitions is None else [incidence(membership.coalitions)]
    return int(min(np.min(np.diff(s.indptr) + len(team) - 2 * (s @ is_member)) for s in seen))
