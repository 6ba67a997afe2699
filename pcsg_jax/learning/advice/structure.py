"""The best teams for some values, within the rules that the log shows."""

import math
import time
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.csg.game import Solution
from pcsg_jax.learning.advice.filling import full_teams
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Coalition, Library

_EXACT_UP_TO = 16  # agents, for several teams of one size
_LEAST_SECONDS = 0.02
_ROUNDING = 1e-9  # of the sum of all values


def best_structure(
    rules: TeamRules, library: Library, values: Floats, time_limit: float
) -> Solution:
    """The best teams, less those worth nothing.

    Where teams must be complete a value of 0 is arbitrary, so there the best one always stays.
    """
    clubs, cap = _clubs(rules, library, rules.sign * values, time_limit), rules.rules.teams
    best = (
        _best_one(clubs) if cap == 1 else _joined([club.best() for club in clubs], rules, library)
    )
    least = _ROUNDING * np.abs(values).sum()
    kept = [place for place, gain in enumerate(best.values) if gain > least]
    if not kept and rules.are_complete:
        best = best if cap == 1 else _best_one(clubs)
        kept = list(range(len(best.values)))
    best = _with_teams(best, [best.structure[j] for j in kept], [best.values[j] for j in kept])
    earned, bound = [rules.sign * gain for gain in best.values], rules.sign * best.bound
    return replace(best, values=earned, welfare=math.fsum(earned), bound=bound)


def best_team(rules: TeamRules, library: Library, values: Floats, time_limit: float) -> Coalition:
    best = _best_one(_clubs(rules, library, rules.sign * values, time_limit))
    return best.structure[0] if best.structure else ()


def _clubs(rules: TeamRules, library: Library, gains: Floats, time_limit: float) -> list["_Club"]:
    """Without clubs, everyone is in one."""
    everyone, deadline, clubs = np.arange(len(rules.agents)), time.monotonic() + time_limit, []
    for agents in rules.exclusion.clubs or [everyone]:
        inside = np.flatnonzero(library.totals(~np.isin(everyone, agents)) == 0)
        clubs.append(_Club(rules, agents, library.take(inside), gains[inside], deadline))
    return clubs


def _best_one(clubs: list["_Club"]) -> Solution:
    found = [club.best_one() for club in clubs]
    staffed = [each for each in found if each.structure] if clubs[0].rules.are_complete else []
    return _best_of(staffed or found)


def _best_of(rivals: list[Solution]) -> Solution:
    best, bound = max(rivals, key=lambda each: each.welfare), max(each.bound for each in rivals)
    return replace(best, bound=bound, optimal=all(each.optimal for each in rivals))


def _joined(parts: list[Solution], rules: TeamRules, library: Library) -> Solution:
    """The clubs' teams together; under a cap, the best of them."""
    if len(parts) == 1:
        return parts[0]
    teams = [team for part in parts for team in part.structure]
    gains = np.array([gain for part in parts for gain in part.values])
    kept = np.sort(np.argsort(-gains, kind="stable")[: rules.rules.teams])
    # A club that loses a team to the cap might do better with fewer, unless it only had to sort.
    is_sorted = rules.exact_size and not rules.exclusion.groups and np.all(library.sizes == 1)
    is_best = all(part.optimal for part in parts) and bool(len(kept) == len(teams) or is_sorted)
    welfare = math.fsum(gains[kept])
    bound = welfare if is_best else math.fsum(part.bound for part in parts)
    structure = [teams[j] for j in kept]
    return Solution(structure, gains[kept].tolist(), welfare, is_best, bound, parts[0].method)


def _with_teams(best: Solution, teams: list[Coalition], gains: list[float]) -> Solution:
    """With the same gap to the bound."""
    welfare = math.fsum(gains)
    bound = welfare + (best.bound - best.welfare)
    return replace(best, structure=teams, values=gains, welfare=welfare, bound=bound)


@dataclass(frozen=True)
class _Club:
    """Some `agents`, and the `gains` of the coalitions among them, which are to be maximised."""

    rules: TeamRules
    agents: Indices
    library: Library
    gains: Floats
    deadline: float

    def best_one(self) -> Solution:
        size = self.rules.exact_size
        if size and size <= len(self.agents) and not self.rules.exclusion.required:
            best = self._filled(size, 1)
            if best.optimal and best.structure:
                return best
        return self._solved(1)

    def best(self) -> Solution:
        size = self.rules.exact_size
        caps = [int(np.isin(group, self.agents).sum()) for group in self.rules.exclusion.required]
        caps += [len(self.agents) // size] if size else []
        most = min([*caps, *filter(None, [self.rules.rules.teams])], default=None)
        if most == 0:
            return Solution([], [], 0.0, True, 0.0, "none")
        if not (size and most):
            return self._solved(most)
        best = self._filled(size, most)
        if best.optimal or len(self.agents) > _EXACT_UP_TO:
            return best
        return _best_of([self._solved(count) for count in range(1, most + 1)])

    def _filled(self, size: int, most: int) -> Solution:
        """Teams of this very size, from the best of any smaller size, which give the bound."""
        names, library = self.rules.agents, self.library
        if library.sizes.max(initial=0) > 1:
            # Without a cap, the game falls into parts.
            loose = self._solved(1 if most == 1 else None, is_complete=False)
            rows, bound = self._greedy(loose.structure, size, most), loose.bound
            teams = Library.from_sizes(names, [size] * len(rows), rows.ravel())
            earned = containment(teams, library) @ self.gains
        else:
            worth = np.bincount(library.members, self.gains, len(names))
            ranked = self.agents[np.argsort(-worth[self.agents], kind="stable")]
            rows = np.sort(ranked[: most * size].reshape(most, size))
            rows = rows[worth[rows].sum(axis=1) > 0]
            bound, pairs = worth[rows].sum(), (p for r in rows.tolist() for p in combinations(r, 2))
            if self.rules.exclusion.required or not self.rules.rivals.isdisjoint(pairs):
                rows = self._greedy([], size, most)
            earned = worth[rows].sum(axis=1)
        kept = [j for j in np.argsort(-earned, kind="stable") if earned[j] > 0]
        structure = [tuple(names[agent] for agent in rows[j]) for j in kept]
        welfare = math.fsum(earned[kept])
        is_best = bool(welfare >= bound - _ROUNDING * np.abs(self.gains).sum())
        bound = welfare if is_best else bound
        return Solution(structure, earned[kept].tolist(), welfare, is_best, bound, "greedy")

    def _greedy(self, parts: list[Coalition], size: int, most: int) -> Indices:
        """A row of agents for each team. The `parts` stay whole."""
        names, taken = self.rules.agents, {agent for part in parts for agent in part}
        parts = parts + [(names[agent],) for agent in self.agents if names[agent] not in taken]
        limits = size, self.rules.clashes, self.rules.exclusion.required
        teams = full_teams(Library.of(parts, names), self.library, self.gains, *limits)
        return np.array(list(islice(teams, most)), np.int64).reshape(-1, size)

    def _solved(self, teams: int | None, is_complete: bool = True) -> Solution:
        """A bonus draws in those who must play, and a larger fine keeps rivals apart.

        Unless `is_complete`, a team may be short of the exact size, or of a required group.
        """
        rules, library, gains = self.rules, self.library, self.gains
        everyone = np.arange(len(rules.agents))
        unit, fill = 2 * np.abs(gains).sum() or 1.0, bool(rules.exact_size)
        required = np.concatenate([np.zeros(0, np.int64), *rules.exclusion.required])
        bonuses = unit * (fill + (1 + fill) * np.bincount(required, minlength=len(everyone)))
        bonuses *= is_complete & np.isin(everyone, self.agents)
        bonused = np.flatnonzero(bonuses)
        may_play = np.isin(everyone, [*bonused, *library.members[gains[library.owners] > 0]])
        pairs = np.column_stack(rules.clashes.nonzero())
        pairs = pairs[may_play[pairs].all(axis=1) & (pairs[:, 0] < pairs[:, 1])]
        sizes = [*library.sizes, *[1] * len(bonused), *[2] * len(pairs)]
        members = np.concatenate([library.members, bonused, pairs.ravel()])
        fines = np.full(len(pairs), -2 * (unit + bonuses.max()))
        best = solve(
            Library.from_sizes(rules.agents, sizes, members),
            np.concatenate([gains, bonuses[bonused], fines]),
            time_limit=max(self.deadline - time.monotonic(), _LEAST_SECONDS),
            **vars(replace(rules.rules, teams=teams)),
        )
        kept = [team for team in best.structure if not is_complete or rules.is_complete(team)]
        return _with_teams(best, kept, (rules.collected(kept, library) @ gains).tolist())
