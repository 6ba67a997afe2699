"""The groups that the log has seen, with what each earned and what the model says of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import vstack

from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.basis import activity
from pcsg_jax.learning.fit.choice import Choice
from pcsg_jax.learning.fit.data import Data, Effects, Floats, Indices, row_groups
from pcsg_jax.learning.fit.equations import residuals
from pcsg_jax.model.library import Coalition

_FEWEST_REPEATS = 5
_TOP_SHARE, _FEWEST_AT_THE_TOP = 0.2, 10


class BestSeen(NamedTuple):
    """The group that did best. `measured` is its mean payoff, over so many `episodes`.

    `adjusted` allows for the controls and the other side, and decides which group is best.
    """

    members: Coalition
    measured: float
    episodes: int
    adjusted: float


@dataclass(frozen=True)
class Measured:
    """Each array has an entry for each of the distinct `groups`, on whichever side it played.

    `weights` are totals, and `misfit` and `held_out` mean residuals. A group `is_sound` if it has
    no outlier. `noise` is the variance of a row of weight 1 about its group's mean; NaN without
    enough repeats.
    """

    groups: Membership
    episodes: Indices
    means: Floats
    weights: Floats
    is_sound: NDArray[np.bool_]
    modelled: Floats
    misfit: Floats
    held_out: Floats
    noise: float
    repeats: int

    @classmethod
    def of(cls, data: Data, choice: Choice, effects: Effects) -> "Measured":
        sides = data.log.membership.sides
        rows = replace(data.log.membership, against=None).with_sides([vstack(sides, format="csr")])
        numbers, signs = row_groups(rows), np.repeat([1, -1][: len(sides)], len(data))
        groups = rows.with_sides([rows.matrix[np.unique(numbers, return_index=True)[1]]])
        weights = np.tile(data.weights, len(sides))
        totals = np.bincount(numbers, weights).astype(float)
        is_sound = np.bincount(numbers, np.tile(choice.weighting.uses == 0, len(sides))) == 0
        kept = weights * is_sound[numbers]

        def mean(values: Floats) -> Floats:
            return np.bincount(numbers, weights * signs * np.tile(values, len(sides))) / totals

        errors = residuals(data, effects)
        misfit, repeats = mean(errors), np.count_nonzero(kept) - np.count_nonzero(is_sound)
        within = kept @ (signs * np.tile(errors, len(sides)) - misfit[numbers]) ** 2
        active = activity(groups, data.library.take(effects.indices))
        return cls(
            groups=groups,
            episodes=np.bincount(numbers),
            means=mean(data.rates),
            weights=totals,
            is_sound=is_sound,
            modelled=data.offset + data.controls.average @ effects.fixed + active @ effects.values,
            misfit=misfit,
            held_out=mean(choice.held_out),
            noise=within / repeats if repeats >= _FEWEST_REPEATS else math.nan,
            repeats=int(repeats),
        )

    @cached_property
    def adjusted(self) -> Floats:
        """The measurements, as with average controls and no other side."""
        return self.modelled + self.misfit

    def members(self, group: int) -> Coalition:
        """Where the log lists active coalitions, the agents in any of them."""
        items = self.groups.matrix[[group]].indices
        if self.groups.coalitions is not None:
            items = np.unique(self.groups.coalitions.take(items).members)
        return tuple(self.groups.agents[agent] for agent in items)

    def find(self, team: Coalition) -> int | None:
        """The group that is just this team."""
        items: Any = self.groups.coalitions or self.groups.agents
        wanted = {team} if team and self.groups.coalitions else set(team)
        shared = self.groups.matrix @ np.array([item in wanted for item in items], np.int32)
        is_same = (shared == len(wanted)) & (np.diff(self.groups.matrix.indptr) == len(wanted))
        return int(is_same.argmax()) if is_same.any() else None

    def best(self, sign: int) -> BestSeen:
        """Of equals, the one seen most."""
        scores = sign * self.adjusted
        is_top = scores >= scores.max() - 1e-9 * np.ptp(scores)
        best = int(np.argmax(self.episodes * is_top))
        mean, adjusted = float(self.means[best]), float(self.adjusted[best])
        return BestSeen(self.members(best), mean, int(self.episodes[best]), adjusted)

    def model_variance(self, sign: int) -> float:
        """The model's mean squared error on held-out groups: all, or if larger those it rates best.

        The noise in their means is taken off, as far as repeats are sure of it.
        """
        used = np.argsort(-sign * (self.adjusted - self.held_out), kind="stable")
        noise = 0 if math.isnan(self.noise) else self.noise * (1 - math.sqrt(2 / self.repeats))
        excess = self.held_out[used] ** 2 - noise / self.weights[used]
        # A brief episode says little, but a group with many repeats is still one group.
        votes = np.minimum(self.weights[used], np.quantile(self.weights[used], 0.75))
        top = max(int(_TOP_SHARE * len(used)), _FEWEST_AT_THE_TOP)
        parts = (np.average(excess[:count], weights=votes[:count]) for count in (top, len(used)))
        return float(max(*parts, 0))
