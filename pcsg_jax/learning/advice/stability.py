"""How the recommended teams fare under other values that the log would allow."""

import math
import time
from typing import NamedTuple

import numpy as np

from pcsg_jax.csg.game import Solution
from pcsg_jax.learning.advice.structure import best_structure
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Effects
from pcsg_jax.model.library import Library

_SECONDS_PER_SOLVE = 0.25
_SECONDS_IN_ALL = 12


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
            rival = best_structure(team_rules, library.take(used), values[used], _SECONDS_PER_SOLVE)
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
