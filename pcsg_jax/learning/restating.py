"""A fit restated for its reader: as values of coalitions, from a fixed level, without rounding."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag, eye_array

from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.findings import Findings
from pcsg_jax.learning.fit.coding import as_coalitions, expansion
from pcsg_jax.learning.fit.data import Effects, Indices

_ROUNDING = 1e-7  # of the largest value


def restated(found: Findings, team_rules: TeamRules) -> Findings:
    """No prediction changes."""
    return _without_rounding(_centred(_in_presence_coding(found), team_rules))


def _in_presence_coding(found: Findings) -> Findings:
    data, covariance = found.fitted.fitter.data, found.covariance
    if not data.candidates.parity:
        return found
    effects = as_coalitions(data, found.effects)
    if covariance is not None:
        shares = expansion(data, found.effects.indices)[1]
        spread = block_diag([eye_array(len(effects.fixed)), shares], format="csr")
        covariance = spread.T @ covariance @ spread
    shown = effects if found.probability is None else effects.over(found.shown.indices)
    draws = found.draws and as_coalitions(data, found.draws)
    return replace(found, effects=effects, shown=shown, covariance=covariance, draws=draws)


def _centred(found: Findings, team_rules: TeamRules) -> Findings:
    """With dense singles as differences from their mean, where every episode has as many of them.

    The log cannot tell that mean from the intercept, and its doubt would swamp theirs.
    """
    data, effects, draws, covariance = (
        found.fitted.fitter.data,
        found.effects,
        found.draws,
        found.covariance,
    )
    if math.isinf(found.fitted.model.alpha) or data.log.membership.against is not None:
        return found
    groups = [(group, 1) for group in team_rules.exclusion.required]
    if (
        not groups
        and team_rules.sizes.min() == team_rules.sizes.max()
        and not data.log.membership.coalitions
    ):
        groups = [(np.arange(len(team_rules.agents)), team_rules.sizes[0])]
    agent_of = data.library.members[data.library.starts[data.singles]]
    for group, present in groups:
        singles = data.singles[np.isin(agent_of, group)]
        if len(singles) < len(group) or not np.isin(singles, effects.indices).all():
            continue
        if covariance is not None:
            is_single: Any = np.pad(np.isin(effects.indices, singles), (len(effects.fixed), 0))
            move = np.eye(1, len(is_single))[0] * present - is_single
            shift = np.eye(len(move)) + np.outer(move, is_single) / len(singles)
            covariance = shift @ covariance @ shift.T
        effects = _less_mean(effects, singles, present)
        draws = draws and _less_mean(draws, singles, present)
    shown = effects.over(found.shown.indices)
    return replace(found, effects=effects, shown=shown, draws=draws, covariance=covariance)


def _less_mean(effects: Effects, singles: Indices, present: int) -> Effects:
    is_single = np.isin(effects.indices, singles)
    mean = effects.values[..., is_single].mean(axis=-1, keepdims=True)
    intercept = np.eye(1, effects.fixed.shape[-1])[0]
    return Effects(
        effects.indices,
        effects.values - mean * is_single,
        effects.fixed + present * mean * intercept,
    )


def _without_rounding(found: Findings) -> Findings:
    """An exact fit leaves values such as 1e-15, which are no reason to form a team."""
    spread = found.fitted.fitter.data.payoffs.std()
    least = _ROUNDING * max(np.abs(found.effects.values).max(initial=0), 1e-2 * spread)

    def cleaned(effects: Effects) -> Effects:
        values = np.where(np.abs(effects.values) > least, effects.values, 0)
        return effects._replace(values=values).without_zeros()

    return replace(found, shown=cleaned(found.shown), draws=found.draws and cleaned(found.draws))
