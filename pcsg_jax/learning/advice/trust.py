"""How the advice fares under other values that the log would allow."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from pcsg_jax.csg.game import Solution, incidence
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Data, Effects, Floats
from pcsg_jax.model.library import Coalition, Library

_SECONDS_PER_SOLVE = 0.25
_SECONDS_IN_ALL = 12
_ONE_SWAP = 2
_Z = 1.959964


class Stability(NamedTuple):
    """Over the draws: how often the structure is best, and each of its teams in the best one."""

    stays_best: float = math.nan
    expected_loss: float = math.nan
    team_probabilities: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()


def stability(best: Solution, team_rules: TeamRules, library: Library, draws: Effects) -> Stability:
    """`library` has all candidates."""
    library, sign = library.take(draws.indices), team_rules.sign
    is_earned = team_rules.collected(best.structure, library).sum(axis=0) > 0
    ours, end = [set(team) for team in best.structure], time.monotonic() + _SECONDS_IN_ALL
    losses, kept, undecided = [], np.zeros(len(ours)), 0
    for values in draws.values:
        earned, margin = sign * values[is_earned].sum(), 1e-9 * np.abs(values).sum()
        loss, rivals = 0.0, ours
        if (sign * values).clip(0).sum() > earned + margin:  # else it has every gain, and no loss
            used = np.flatnonzero(values)
            rival = team_rules.structure(library.take(used), values[used], _SECONDS_PER_SOLVE)
            if sign * rival.welfare > earned + margin:
                loss, rivals = sign * rival.welfare - earned, list(map(set, rival.structure))
            elif sign * rival.bound > earned + margin:
                undecided += 1
        losses.append(loss)
        found = set(map(frozenset, rivals))
        kept += [frozenset(team) in found for team in ours]
        if time.monotonic() > end:
            break
    count = len(losses)
    notes = [f"{undecided} draws were not solved in time, and count against the structure."] * bool(
        undecided
    )
    notes += [f"There was time to solve only {count} of the draws."] * (count < len(draws.values))
    share = (losses.count(0) - undecided) / count
    return Stability(share, float(np.mean(losses)), tuple((kept / count).tolist()), tuple(notes))


class BestTeam(NamedTuple):
    """The payoff to expect from it, with average controls and no other side, and a 95% interval.

    `distance` counts the agents in which it differs from the nearest group in the log. `far` says
    that this is more than one swap, or that no episode has paid nearly as well.
    """

    members: Coalition
    predicted: float
    low: float
    high: float
    distance: int
    far: bool


def judge_team(
    team: Coalition,
    team_rules: TeamRules,
    data: Data,
    effects: Effects,
    draws: Effects | None,
    covariance: Floats | None,
) -> BestTeam:
    def weights(of: Effects) -> Any:
        collected = team_rules.collected([team] * bool(team), data.library.take(of.indices))
        return np.append(data.controls.average, collected.sum(axis=0))

    def predict(of: Effects) -> Any:
        return data.offset + np.concatenate([of.fixed, of.values], axis=-1) @ weights(of)

    predicted, variance = float(predict(effects)), math.nan
    if covariance is not None:
        variance = weights(effects) @ covariance @ weights(effects)
    if draws is not None:
        variance = np.fmax(variance, np.mean((predict(draws) - predicted) ** 2))
    reach, distance = _Z * math.sqrt(abs(variance)), _distance(team, data)
    record = np.max(team_rules.sign * (data.payoffs + data.offset))
    is_unheard_of = distance > 0 and team_rules.sign * predicted > record + data.payoffs.std()
    is_far = bool(distance > _ONE_SWAP or is_unheard_of)
    return BestTeam(team, predicted, predicted - reach, predicted + reach, distance, is_far)


def _distance(team: Coalition, data: Data) -> int:
    membership = data.log.membership
    is_member = np.array([agent in team for agent in membership.agents], np.int32)
    seen = membership.sides if membership.coalitions is None else [incidence(membership.coalitions)]
    return int(min(np.min(np.diff(s.indptr) + len(team) - 2 * (s @ is_member)) for s in seen))
