"""A fit restated for its reader: as values of coalitions, from a fixed level, without rounding."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, eye_array

from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.findings import Findings
from pcsg_jax.learning.fit.coding import as_coalitions, expansion
from pcsg_jax.learning.fit.data import Effects, Floats

_ROUNDING = 1e-7  # of the largest value


def restated(found: Findings, team_rules: TeamRules) -> Findings:
    """No prediction changes for a group that keeps the log's rules."""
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
    """With ridge's singles as differences, such as from their mean where all groups are as large.

    The log cannot tell a multiple of a rule from the intercept, and its doubt would swamp theirs.
    """
    fitted, effects, covariance = found.fitted, found.effects, found.covariance
    data, names = fitted.fitter.data, team_rules.agents
    singles = np.intersect1d(data.singles, effects.indices)
    agents = data.library.members[data.library.starts[singles]]
    exact = [rule for rule in team_rules.log_rules if rule.is_exact and rule.club is None]
    rules = [rule for rule in exact if np.isin(rule.agents, agents).all()]
    is_ridge = math.isfinite(fitted.model.alpha) or (
        fitted.hierarchy and not data.candidates.parity
    )
    if not (is_ridge and rules) or data.log.membership.against is not None:
        return found
    weights = np.array([np.bincount(r.agents, r.weights, len(names))[agents] for r in rules])
    moves = np.column_stack([[-rule.total for rule in rules], weights])

    def move_of(of: Effects) -> tuple[Floats, Floats]:
        """The multiple of each rule that some coefficients hold, and what that is in them."""
        places = np.append(0, of.fixed.shape[-1] + np.searchsorted(of.indices, singles))
        held, move = np.zeros((2, len(rules), of.fixed.shape[-1] + len(of.indices)))
        held[:, places[1:]], move[:, places] = np.linalg.pinv(weights).T, moves
        return held, move

    def centred(of: Effects) -> Effects:
        of = of.over(np.union1d(of.indices, singles))
        held, move = move_of(of)
        both = np.concatenate([of.fixed, of.values], axis=-1)
        fixed, values = np.split(both - both @ held.T @ move, [of.fixed.shape[-1]], axis=-1)
        return Effects(of.indices, values, fixed)

    if covariance is not None:
        held, move = move_of(effects)
        shift = np.eye(len(covariance)) - move.T @ held
        covariance = shift @ covariance @ shift.T
    effects, draws = centred(effects), found.draws and centred(found.draws)
    shown = effects.over(found.shown.indices)
    return replace(found, effects=effects, shown=shown, draws=draws, covariance=covariance)


def _without_rounding(found: Findings) -> Findings:
    """An exact fit leaves values such as 1e-15, which are no reason to form a team."""
    spread = found.fitted.fitter.data.payoffs.std()
    least = _ROUNDING * max(np.abs(found.effects.values).max(initial=0), 1e-2 * spread)

    def cleaned(effects: Effects) -> Effects:
        values = np.where(np.abs(effects.values) > least, effects.values, 0)
        return effects._replace(values=values).without_zeros()

    return replace(found, shown=cleaned(found.shown), draws=found.draws and cleaned(found.draws))
