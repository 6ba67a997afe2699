"""The best teams for some values, within what the log shows to be possible."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice
from typing import Any

import numpy as np

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.errors import InputError
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.exclusion import Exclusion, find_exclusion
from pcsg_jax.learning.advice.filling import full_teams
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Coalition, Library

_EXACT_UP_TO = 16  # agents, for several teams of one size
_LEAST_SECONDS = 0.02
_ROUNDING = 1e-9  # of the sum of all values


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
    def _rivals(self) -> set[tuple[int, int]]:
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

    def structure(self, library: Library, values: Floats, time_limit: float) -> Solution:
        """The best teams, less those worth nothing."""
        if self.rules.teams == 1:
            best = self._best_one(library, values, time_limit)
        else:
            deadline = time.monotonic() + time_limit
            parts = [self._in_club(*club, deadline) for club in self._clubs(library, values)]
            best = self._joined(parts, library, values)
        least = _ROUNDING * np.abs(values).sum()
        kept = [
            t for t, v in zip(best.structure, best.values, strict=True) if self.sign * v > least
        ]
        # Where no episode goes without members, a value of 0 is arbitrary, and one team must run.
        if not kept and (self.exact_size or self.exclusion.required):
            return best if self.rules.teams == 1 else self._best_one(library, values, time_limit)
        return self._revalued(best, kept, library, values)

    def best_team(self, library: Library, values: Floats, time_limit: float) -> Coalition:
        best = self._best_one(library, values, time_limit)
        return best.structure[0] if best.structure else ()

    def _clubs(self, library: Library, values: Floats) -> list[tuple[Indices, Library, Floats]]:
        """Each one's agents, with the coalitions among them; or everyone, as one club."""
        clubs = []
        for club in self.exclusion.clubs or [np.arange(len(self.agents))]:
            strangers = library.totals(~np.isin(np.arange(len(self.agents)), club))
            inside = np.flatnonzero(strangers == 0)
            clubs.append((club, library.take(inside), values[inside]))
        return clubs

    def _best_one(self, library: Library, values: Floats, time_limit: float) -> Solution:
        deadline = time.monotonic() + time_limit
        found = [self._one_in_club(*club, deadline) for club in self._clubs(library, values)]
        if self.exact_size or self.exclusion.required:
            found = [each for each in found if each.structure] or found
        return self._best_of(found)

    def _one_in_club(
        self, club: Indices, library: Library, values: Floats, deadline: float
    ) -> Solution:
        if self.exact_size and self.exact_size <= len(club) and not self.exclusion.required:
            best = self._filled(club, library, values, 1, deadline)
            if best.optimal and best.structure:
                return best
        return self._solve(club, library, values, 1, deadline)

    def _in_club(
        self, club: Indices, library: Library, values: Floats, deadline: float
    ) -> Solution:
        caps = [self.rules.teams or math.inf]
        caps += [np.isin(group, club).sum() for group in self.exclusion.required]
        caps += [len(club) // self.exact_size] if self.exact_size else []
        most = int(min(caps)) if math.isfinite(min(caps)) else None
        if most == 0:
            return Solution([], [], 0.0, True, 0.0, "none")
        if not (self.exact_size and most):
            return self._solve(club, library, values, most, deadline)
        best = self._filled(club, library, values, most, deadline)
        if best.optimal or len(club) > _EXACT_UP_TO:
            return best
        counts = range(1, most + 1)
        return self._best_of([self._solve(club, library, values, n, deadline) for n in counts])

    def _filled(
        self, club: Indices, library: Library, values: Floats, most: int, deadline: float
    ) -> Solution:
        """Teams of the exact size, from the best of any smaller size. Those give the bound."""
        size, gains = self.exact_size or 1, self.sign * values
        if library.sizes.max(initial=0) > 1:
            cap = 1 if most == 1 else None  # without a cap, the game falls into parts
            loose = self._solve(club, library, values, cap, deadline, is_complete=False)
            rows, bound = (
                self._greedy(club, loose.structure, library, gains, most),
                self.sign * loose.bound,
            )
            earned = containment(self._as_library(rows), library) @ gains
        else:
            worth = np.bincount(library.members, gains, len(self.agents))
            rows = club[np.argsort(-worth[club], kind="stable")][: most * size].reshape(most, size)
            sums = worth[rows].sum(axis=1)
            rows, bound = rows[sums > 0], sums.clip(0).sum()
            if self.exclusion.required or any(
                self._rivals.intersection(combinations(sorted(row), 2)) for row in rows.tolist()
            ):
                rows = self._greedy(club, [], library, gains, most)
            earned = worth[rows].sum(axis=1)
        teams = [tuple(self.agents[agent] for agent in sorted(row)) for row in rows.tolist()]
        kept = [j for j in np.argsort(-earned, kind="stable") if earned[j] > 0]
        welfare = math.fsum(earned[kept])
        is_best = bool(welfare >= bound - _ROUNDING * np.abs(values).sum())
        figures = self.sign * welfare, is_best, self.sign * (welfare if is_best else bound)
        return Solution(
            [teams[j] for j in kept], (self.sign * earned[kept]).tolist(), *figures, "fill"
        )

    def _greedy(
        self, club: Indices, parts: list[Coalition], library: Library, gains: Floats, most: int
    ) -> Indices:
        """A row of agents for each team. The `parts` stay whole."""
        taken, size = {agent for part in parts for agent in part}, self.exact_size or 1
        parts = parts + [(self.agents[a],) for a in club if self.agents[a] not in taken]
        rules = size, self.clashes, self.exclusion.required
        teams = full_teams(Library.of(parts, self.agents), library, gains, *rules)
        return np.array(list(islice(teams, most)), np.int64).reshape(-1, size)

    def _as_library(self, rows: Indices) -> Library:
        return Library.from_sizes(self.agents, [rows.shape[1]] * len(rows), rows.ravel())

    def _best_of(self, rivals: list[Solution]) -> Solution:
        best = max(rivals, key=lambda each: self.sign * each.welfare)
        bound = self.sign * max(self.sign * each.bound for each in rivals)
        return replace(best, bound=bound, optimal=all(each.optimal for each in rivals))

    def _joined(self, parts: list[Solution], library: Library, values: Floats) -> Solution:
        """The clubs' teams together; under a cap, the best of them."""
        if len(parts) == 1:
            return parts[0]
        teams = [team for part in parts for team in part.structure]
        earned = np.array([value for part in parts for value in part.values])
        kept = np.sort(np.argsort(-self.sign * earned, kind="stable")[: self.rules.teams])
        bound, welfare = math.fsum(part.bound for part in parts), math.fsum(earned[kept])
        # A club that loses a team to the cap might have done better with fewer, unless it sorted.
        is_sorted = self.exact_size and not self.exclusion.groups and np.all(library.sizes == 1)
        is_best = all(part.optimal for part in parts) and bool(len(kept) == len(teams) or is_sorted)
        figures = welfare, is_best, welfare if is_best else bound
        return Solution([teams[j] for j in kept], earned[kept].tolist(), *figures, parts[0].method)

    def _revalued(
        self, best: Solution, teams: list[Coalition], library: Library, values: Floats
    ) -> Solution:
        """With these teams, and the same gap to the bound."""
        earned = (self.collected(teams, library) @ values).tolist()
        welfare = math.fsum(earned)
        bound = welfare + best.bound - best.welfare
        return replace(best, structure=teams, values=earned, welfare=welfare, bound=bound)

    def _solve(
        self,
        club: Indices,
        library: Library,
        values: Floats,
        teams: int | None,
        deadline: float,
        is_complete: bool = True,
    ) -> Solution:
        """A bonus draws in those who must play, and a larger fine keeps rivals apart.

        Unless `is_complete`, a team may be short of the exact size, or of a required group.
        """
        gains, agents = self.sign * values, len(self.agents)
        unit, fill = 2 * np.abs(values).sum() or 1.0, bool(self.exact_size)
        required = np.concatenate([np.zeros(0, np.int64), *self.exclusion.required])
        bonuses = unit * (fill + (1 + fill) * np.bincount(required, minlength=agents))
        bonuses *= is_complete & np.isin(np.arange(agents), club)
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
        game, rules = (
            Library.from_sizes(self.agents, sizes, members),
            replace(self.rules, teams=teams),
        )
        seconds = max(deadline - time.monotonic(), _LEAST_SECONDS)
        best = solve(game, worth, time_limit=seconds, **vars(rules))

        groups = [{self.agents[agent] for agent in group} for group in self.exclusion.required]
        structure = [
            team
            for team in best.structure
            if not is_complete
            or (all(g.intersection(team) for g in groups) and len(team) >= (self.exact_size or 0))
        ]
        best = replace(best, welfare=self.sign * best.welfare, bound=self.sign * best.bound)
        return self._revalued(best, structure, library, values)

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
