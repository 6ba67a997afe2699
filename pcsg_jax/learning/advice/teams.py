"""What a team may be: what the user asks for, within what the log shows to be possible."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.csg.game import Rules
from pcsg_jax.errors import InputError
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.exclusion import Exclusion, find_exclusion
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Coalition, Library


@dataclass(frozen=True)
class TeamRules:
    """`sign` is -1 where payoffs are costs. `sizes` are those of the groups in the log.

    Where those are all alike, and the user asks for no other, every team has `exact_size` agents.
    """

    rules: Rules
    exclusion: Exclusion
    sign: int
    agents: tuple[str, ...]
    sizes: Indices
    exact_size: int | None

    @classmethod
    def of(
        cls, membership: Membership, team_size: int | None, teams: int | None, minimize: bool
    ) -> "TeamRules":
        sizes = np.concatenate([np.diff(side.indptr) for side in membership.sides])
        rules, exclusion = Rules("packing", "listed", team_size, teams), find_exclusion(membership)
        if membership.layout.factors and exclusion.required:
            teams = (
                teams or 1
            )  # a level is not used up, so a second team would avoid it for nothing
        if membership.coalitions is None:
            rules = Rules("packing", "contained", team_size or max(int(sizes.max()), 1), teams)
        if team_size and team_size < len(exclusion.required):
            raise InputError(
                f"Every episode has one agent from each of {len(exclusion.required)} groups, so "
                f"--team-size cannot be {team_size}."
            )
        is_exact = rules.rule == "contained" and sizes.min() == sizes.max() == rules.team_size
        size = rules.team_size if is_exact else None
        return cls(rules, exclusion, -1 if minimize else 1, membership.agents, sizes, size)

    @cached_property
    def clashes(self) -> Any:
        return self.exclusion.clashes(len(self.agents))

    @cached_property
    def rivals(self) -> set[tuple[int, int]]:
        return set(zip(*self.clashes.nonzero(), strict=True))

    def collected(self, teams: list[Coalition], library: Library) -> Any:
        """A teams × coalitions matrix, with a 1 where the team earns the coalition's value."""
        listed = Library.of(teams, self.agents)
        inside = containment(listed, library).tocoo()
        if self.rules.rule == "listed":
            inside.data *= listed.sizes[inside.row] == library.sizes[inside.col]
        return inside.tocsr()

    def allows(self, groups: Membership) -> Any:
        """Which of the log's own groups could be a team."""
        sizes, most = np.diff(groups.matrix.indptr), self.rules.team_size or np.inf
        if groups.coalitions is None:
            return sizes <= most
        return (sizes == 1) & (groups.matrix @ groups.coalitions.sizes <= most)

    @property
    def are_complete(self) -> bool:
        """Whether teams have places that must be filled."""
        return bool(self.exact_size or self.exclusion.required)

    def is_complete(self, team: Coalition) -> bool:
        groups = ({self.agents[agent] for agent in group} for group in self.exclusion.required)
        return len(team) >= (self.exact_size or 0) and all(g.intersection(team) for g in groups)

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
