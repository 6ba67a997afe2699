"""What a team may be: what the user asks for, within what the log shows to be possible."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.contained.constrained import Constraints
from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.csg.game import Rules
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.log_rules import LogRule, find_rules
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Coalition, Library

_SECONDS_TO_FIND_A_TEAM = 5


@dataclass(frozen=True)
class TeamRules:
    """`sign` is -1 where payoffs are costs. `sizes` are those of the log's `groups`.

    `log_rules` are those that the log obeys, and `binding` those that teams keep, beside any
    `exact_size`. The agents who are `always` there join every team, and count in none of the sizes.
    """

    rules: Rules
    log_rules: list[LogRule]
    binding: list[LogRule]
    clubs: list[Indices]
    sign: int
    agents: tuple[str, ...]
    always: tuple[str, ...]
    groups: Any
    exact_size: int | None
    notes: list[str]

    @classmethod
    def of(
        cls,
        membership: Membership,
        team_size: int | None,
        teams: int | None,
        minimize: bool,
        always: tuple[str, ...] = (),
    ) -> "TeamRules":
        """Refuses a `team_size` that no team can have within the rules."""
        (found, size, clubs), notes = find_rules(membership), []
        binding = [rule for rule in found if rule is not size]
        strays = [stray for rule in [*found, *filter(None, [size])] for stray in rule.strays]
        kept = np.setdiff1d(np.arange(membership.matrix.shape[0]), strays)
        groups = vstack([side[kept] for side in membership.sides], format="csr").astype(np.int32)
        largest = max(int(np.diff(groups.indptr).max(initial=0)), 1)
        cap, exact = team_size - len(always) if team_size else largest, size and size.total
        if exact and cap != exact and len(binding) < len(found):
            notes.append(
                f"Every episode has {exact + len(always)} members, but --team-size asks for up to "
                f"{team_size}. The advice follows the flag, and so breaks that rule."
            )
            exact = None
        if always and (teams or 1) > 1:
            notes.append(f"Only one team can have {listing(always)}, whom every episode has.")
        if always or (membership.layout.factors and any(rule.is_exact for rule in binding)):
            # A level is not used up, so a second team would avoid it for nothing.
            teams = 1 if always else teams or 1
        rules = Rules("packing", "contained", max(min(cap, exact or cap), 1), teams)
        if membership.coalitions is not None:
            rules = Rules("packing", "listed", team_size, teams)
        names, sign = membership.agents, -1 if minimize else 1
        made = cls(rules, found, binding, clubs, sign, names, always, groups, exact, notes)
        if membership.coalitions is None and cap < largest and (cap < 1 or not made._has_a_team()):
            raise InputError(
                f"No team can keep the log's rules with --team-size {team_size}. The smallest "
                f"group that keeps them in the log has {made.sizes.min() + len(always)} members."
            )
        return made

    def _has_a_team(self) -> bool:
        worth, clock = np.ones(len(self.agents)), Clock(_SECONDS_TO_FIND_A_TEAM)
        return not self.are_complete or any(len(c.best_for(worth, clock)) for c in self.constraints)

    @property
    def sizes(self) -> Indices:
        return np.diff(self.groups.indptr)

    @property
    def miscounted(self) -> Indices:
        """The strays that have too many or too few of some agents.

        They alone would tell those agents' level from the intercept, and so could bend a whole fit.
        """
        strays = (stray for rule in self.log_rules if rule.total for stray in rule.strays)
        return np.unique(np.fromiter(strays, np.int64))

    def rules_of(self, club: int) -> list[LogRule]:
        return [rule for rule in self.binding if rule.club in (None, club)]

    @cached_property
    def constraints(self) -> list[Constraints]:
        """For each club. Without clubs, everyone is in one."""
        return list(self._constraints())

    def _constraints(self) -> Iterator[Constraints]:
        everyone, size = np.arange(len(self.agents)), self.rules.team_size or len(self.agents)
        for club, agents in enumerate(self.clubs or [everyone]):
            rules = self.rules_of(club)
            rows = [np.bincount(each.agents, each.weights, len(everyone)) for each in rules]
            matrix = np.array([*rows, np.ones(len(everyone))], np.int64)
            lower = np.array(
                [*(each.total * each.is_exact for each in rules), self.exact_size or 1]
            )
            upper = np.array([*(each.total for each in rules), size])
            yield Constraints(self.agents, agents, matrix, lower, upper, self.groups)

    @cached_property
    def clashes(self) -> Any:
        """Whether each two agents exclude each other, as a sparse matrix."""
        pairs = [(a, b) for group in self.exclusive for a in group for b in group if a != b]
        rows, columns = np.array(pairs, np.int64).reshape(-1, 2).T
        return csr_array((np.ones(len(rows), bool), (rows, columns)), (len(self.agents),) * 2)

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
        if groups.coalitions is not None:
            return (sizes == 1) & (groups.matrix @ groups.coalitions.sizes <= most)
        return self.keep_rules(groups.matrix.astype(np.int32))

    def keep_rules(self, teams: Any) -> Any:
        """Which rows of a teams × agents matrix do."""
        is_nobody = (np.diff(teams.indptr) == 0) & (not self.are_complete)
        return np.any([is_nobody, *(each.allow(teams) for each in self.constraints)], axis=0)

    @property
    def are_complete(self) -> bool:
        """Whether teams have places that must be filled."""
        return bool(self.exact_size) or any(rule.is_exact and rule.total for rule in self.binding)

    @property
    def exclusive(self) -> list[Indices]:
        """The groups of which no episode has two agents."""
        return [rule.agents for rule in self.binding if rule.is_exclusive]

    @property
    def one_of_each(self) -> list[Indices]:
        """The groups of which every episode has one agent."""
        everywhere = (rule for rule in self.binding if rule.club is None)
        return [rule.agents for rule in everywhere if rule.is_exact and rule.is_exclusive]

    def baselines(
        self, library: Library, support: Indices, values: Floats
    ) -> tuple[Indices, Indices]:
        """Singles to hold at 0, and the support that gives the same fit without them.

        Of agents of whom every episode has as many, the log tells the values from each other, but
        not from the intercept. Where all of them differ, the worst is taken to be worth 0.
        """
        singles, baselines = np.flatnonzero(library.sizes == 1), []
        single_of = dict(zip(library.members[library.starts[singles]], singles, strict=True))
        worth = dict(zip(support, self.sign * values, strict=True))
        for rule in (r for r in self.log_rules if r.is_exact and r.is_count and r.club is None):
            options = np.array([single_of.get(agent, -1) for agent in rule.agents])
            if options.min() >= 0 and len(np.setdiff1d(options, support)) == 1:
                baselines.append(min(options, key=lambda option: worth.get(option, 0)))
                support = np.setdiff1d(np.union1d(support, options), baselines)
        return np.array(baselines, np.int64), support
