"""The best teams for some values, within what the log shows to be possible."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.errors import InputError
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.exclusion import Exclusion, find_exclusion
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Coalition, Library


@dataclass(frozen=True)
class TeamRules:
    """`sign` is -1 where payoffs are costs. `sizes` are those of the groups in the log."""

    rules: Rules
    exclusion: Exclusion
    sign: int
    agents: tuple[str, ...]
    sizes: Indices

    @classmethod
    def of(
        cls, membership: Membership, team_size: int | None, teams: int | None, minimize: bool
    ) -> "TeamRules":
        sizes = np.concatenate([np.diff(side.indptr) for side in membership.sides])
        rules, exclusion = Rules("packing", "listed", team_size, teams), find_exclusion(membership)
        if membership.coalitions is None:
            rules = Rules("packing", "contained", team_size or max(int(sizes.max()), 1), teams)
        if team_size and team_size < len(exclusion.required):
            raise InputError(
                f"Every episode has one agent from each of {len(exclusion.required)} groups, so "
                f"--team-size cannot be {team_size}."
            )
        return cls(rules, exclusion, -1 if minimize else 1, membership.agents, sizes)

    @cached_property
    def clashes(self) -> Any:
        return self.exclusion.clashes(len(self.agents))

    def collected(self, teams: list[Coalition], library: Library) -> Any:
        """A teams × coalitions matrix, with a 1 where the team earns the coalition's value."""
        listed = Library.of(teams, self.agents)
        inside = containment(listed, library).tocoo()
        if self.rules.rule == "listed":
            inside.data *= listed.sizes[inside.row] == library.sizes[inside.col]
        return inside.tocsr()

    def structure(self, library: Library, values: Floats, time_limit: float) -> Solution:
        """With required groups, as many teams as they can staff, less those worth nothing."""
        caps = [self.rules.teams or math.inf, *map(len, self.exclusion.required)]
        teams = int(min(caps)) if math.isfinite(min(caps)) else None
        best = self._solve(library, values, replace(self.rules, teams=teams), time_limit)
        kept = [place for place, value in enumerate(best.values) if self.sign * value > 0]
        earned = [best.values[place] for place in kept]
        welfare = math.fsum(earned)
        structure, bound = (
            [best.structure[place] for place in kept],
            best.bound - best.welfare + welfare,
        )
        return replace(best, structure=structure, values=earned, welfare=welfare, bound=bound)

    def best_team(self, library: Library, values: Floats, time_limit: float) -> Coalition:
        """Where all groups in the log have one size, so has this."""
        size = int(self.sizes.max())
        is_full = (
            self.rules.rule == "contained" and size == self.sizes.min() == self.rules.team_size
        )
        best = self._solve(library, values, replace(self.rules, teams=1), time_limit, is_full)
        return best.structure[0] if best.structure else ()

    def _solve(
        self, library: Library, values: Floats, rules: Rules, time_limit: float, fill: bool = False
    ) -> Solution:
        """A bonus draws in those who must play, and a larger fine keeps rivals apart."""
        gains, agents = self.sign * values, len(self.agents)
        unit = 2 * np.abs(values).sum() or 1.0
        required = np.concatenate([np.zeros(0, np.int64), *self.exclusion.required])
        bonuses = unit * (fill + (1 + fill) * np.bincount(required, minlength=agents))
        bonused = np.flatnonzero(bonuses)
        may_play = np.isin(
            np.arange(agents), [*bonused, *library.members[gains[library.owners] > 0]]
        )
        pairs = np.column_stack(self.clashes.nonzero())
        pairs = pairs[may_play[pairs].all(axis=1) & (pairs[:, 0] < pairs[:, 1])]
        sizes = [*library.sizes, *[1] * len(bonused), *[2] * len(pairs)]
        members = np.concatenate([library.members, bonused, pairs.ravel()])
        worth = np.concatenate(
            [gains, bonuses[bonused], np.full(len(pairs), -2 * (unit + bonuses.max()))]
        )
        game = Library.from_sizes(self.agents, sizes, members)
        best = solve(game, worth, time_limit=time_limit, **vars(rules))

        groups = [{self.agents[agent] for agent in group} for group in self.exclusion.required]
        structure = [team for team in best.structure if all(g.intersection(team) for g in groups)]
        earned = (self.collected(structure, library) @ values).tolist()
        welfare, slack = math.fsum(earned), self.sign * (best.bound - best.welfare)
        return replace(
            best, structure=structure, values=earned, welfare=welfare, bound=welfare + slack
        )

    def baselines(
        self, library: Library, support: Indices, values: Floats
    ) -> tuple[Indices, Indices]:
        """Singles to hold at 0, and the support that gives the same fit without them.

        The log tells a required group's values from each other, but not from the intercept. Where
        all of them differ, the worst is taken to be worth 0.
        """
        singles, baselines = np.flatnonzero(library.sizes == 1), []
        single_of = dict(zip(library.members[library.starts[singles]], singles, strict=True))
        worth = dict(zip(support, self.sign * values, strict=True))
        for group in self.exclusion.required:
            options = np.array([single_of.get(agent, -1) for agent in group])
            if options.min() >= 0 and len(np.setdiff1d(options, support)) == 1:
                baselines.append(min(options, key=lambda option: worth.get(option, 0)))
                support = np.setdiff1d(np.union1d(support, options), baselines)
        return np.array(baselines, np.int64), support
