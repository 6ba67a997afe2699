"""The best teams for some values, within the rules that the log shows."""

import math
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np
from scipy.sparse import csr_array, triu

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.contained.constrained import Constraints
from pcsg_jax.csg.contained.teams import containment
from pcsg_jax.csg.game import Solution, incidence
from pcsg_jax.learning.advice.filling import full_teams
from pcsg_jax.learning.advice.log_rules import LogRule
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Coalition, Library

_LEAST_SECONDS = 0.02
_ROUNDING = 1e-9  # of the sum of all values


def best_structure(
    rules: TeamRules, library: Library, values: Floats, time_limit: float
) -> Solution:
    """The best teams, less those worth nothing.

    Where teams must be complete a value of 0 is arbitrary, so there the best one always stays.
    """
    clubs, cap = _clubs(rules, library, rules.sign * values, time_limit), rules.rules.teams
    best = _best_one(clubs) if cap == 1 else _joined([c.best(cap) for c in clubs], rules, library)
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
    everyone, clock, clubs = np.arange(len(rules.agents)), Clock(time_limit), []
    for number, limits in enumerate(rules.constraints):
        inside = np.flatnonzero(library.totals(~np.isin(everyone, limits.agents)) == 0)
        own = library.take(inside), gains[inside]
        clubs.append(_Club(rules, rules.rules_of(number), limits, *own, clock))
    return clubs


def _best_one(clubs: list["_Club"]) -> Solution:
    found = [club.best(1) for club in clubs]
    staffed = [each for each in found if each.structure] if clubs[0].rules.are_complete else []
    best = max(staffed or found, key=lambda each: each.welfare)
    bound = max(each.bound for each in staffed or found)
    return replace(best, bound=bound, optimal=all(each.optimal for each in found))


def _joined(parts: list[Solution], rules: TeamRules, library: Library) -> Solution:
    """The clubs' teams together; under a cap, the best of them."""
    if len(parts) == 1:
        return parts[0]
    teams = [team for part in parts for team in part.structure]
    gains = np.array([gain for part in parts for gain in part.values])
    kept = np.sort(np.argsort(-gains, kind="stable")[: rules.rules.teams])
    # A club that loses a team to the cap might do better with fewer, unless it only had to sort.
    is_sorted = rules.exact_size and not rules.binding and np.all(library.sizes == 1)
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
    """The `gains` of the coalitions within one, which are to be maximised under its `own` rules."""

    rules: TeamRules
    own: list[LogRule]
    limits: Constraints
    library: Library
    gains: Floats
    clock: Clock

    def best(self, most: int | None) -> Solution:
        size, agents = self.rules.exact_size, self.limits.agents
        exact = [rule for rule in self.own if rule.is_exact]
        if not (size or any(rule.total for rule in exact)):
            return self._solved(most)
        caps = [most or len(agents), len(agents) // (size or 1)]
        caps += [r.weights.clip(0) @ np.isin(r.agents, agents) // r.total for r in exact if r.total]
        if not (most := int(min(caps))):
            return Solution([], [], 0.0, True, 0.0, "none")
        is_dense = np.sum(self.library.sizes > 1) > len(agents)
        if size and not exact and not (is_dense and self.limits.listed is not None):
            best = self._filled(size, most)
            if best.structure and (best.optimal or (most > 1 and self.limits.listed is None)):
                return best
        return self.limits.best(self.library, self.gains, most, self.clock.part(self._seconds))

    @property
    def _seconds(self) -> float:
        return max(self.clock.remaining, _LEAST_SECONDS)

    def _filled(self, size: int, most: int) -> Solution:
        """Teams of this very size, from the best of any smaller size, which give the bound."""
        names, library, agents = self.rules.agents, self.library, self.limits.agents
        if library.sizes.max(initial=0) > 1:
            # Without a cap, the game falls into parts.
            loose = self._solved(1 if most == 1 else None)
            rows, bound = self._greedy(loose.structure, size, most), loose.bound
            teams = Library.from_sizes(names, [size] * len(rows), rows.ravel())
            earned = containment(teams, library) @ self.gains
        else:
            worth = np.bincount(library.members, self.gains, len(names))
            ranked = agents[np.argsort(-worth[agents], kind="stable")]
            rows = np.sort(ranked[: most * size].reshape(most, size))
            rows = rows[(worth[rows].sum(axis=1) > 0) | (np.arange(most) == 0)]
            bound = worth[rows].sum()
            if any(np.isin(rows, rule.agents).sum(axis=1).max() > 1 for rule in self.own):
                rows = self._greedy([], size, most)
            earned = worth[rows].sum(axis=1)
        kept = np.argsort(-earned, kind="stable")[: max(np.sum(earned > 0), 1)]
        structure = [tuple(names[agent] for agent in rows[j]) for j in kept]
        welfare = math.fsum(earned[kept])
        is_best = bool(welfare >= bound - _ROUNDING * np.abs(self.gains).sum())
        bound = welfare if is_best else bound
        return Solution(structure, earned[kept].tolist(), welfare, is_best, bound, "greedy")

    def _greedy(self, parts: list[Coalition], size: int, most: int) -> Indices:
        """A row of agents for each team. The `parts` stay whole."""
        names, taken = self.rules.agents, {agent for part in parts for agent in part}
        parts = parts + [(names[j],) for j in self.limits.agents if names[j] not in taken]
        library, clashes = Library.of(parts, names), self.rules.clashes
        teams = full_teams(library, self.library, self.gains, size, clashes)
        return np.array(list(islice(teams, most)), np.int64).reshape(-1, size)

    def _solved(self, teams: int | None) -> Solution:
        """With no place that must be filled. A broken rule is fined by more than any team gains.

        Rivals are fined for meeting, and a rule c·x = 0 by (c·x)².
        """
        rules, library, gains = self.rules, self.library, self.gains
        weights = self.limits.matrix[:-1][[rule.is_exact for rule in self.own]]
        may_play = np.isin(np.arange(len(rules.agents)), library.members[gains[library.owners] > 0])
        may_play = (may_play | weights.any(axis=0)) & np.isin(
            np.arange(len(rules.agents)), self.limits.agents
        )
        weights = csr_array(weights * may_play)
        fines = triu(weights.T @ weights + rules.clashes * may_play * may_play[:, None]).tocoo()
        fines.eliminate_zeros()
        sizes = 1 + (fines.row != fines.col)
        members = np.column_stack([fines.row, fines.col])[np.arange(2) < sizes[:, None]]
        best = solve(
            Library.from_sizes(
                rules.agents, [*library.sizes, *sizes], [*library.members, *members]
            ),
            np.append(gains, -(2 * np.abs(gains).sum() or 1.0) * sizes * fines.data),
            time_limit=self._seconds,
            **vars(replace(rules.rules, teams=teams)),
        )
        kept = best.structure
        if weights.shape[0]:  # a search that was cut short may have paid a fine
            kept = list(
                compress(kept, self.limits.allow(incidence(Library.of(kept, rules.agents))))
            )
        return _with_teams(best, kept, (rules.collected(kept, library) @ gains).tolist())
