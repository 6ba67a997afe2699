"""The `contained` rule, where every team must keep some linear constraints."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import bmat, csr_array, eye_array, kron

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.contained.mip import earning_rows
from pcsg_jax.csg.contained.teams import earnings
from pcsg_jax.csg.game import Indices, Solution, Values, incidence
from pcsg_jax.csg.highs import Programme, solve_integral
from pcsg_jax.model.library import Library

_MOST_LISTED = 20_000
_MOST_VARIABLES = 5000  # for all teams in one programme
_LEAST_SECONDS = 0.02
_ROUNDING = 1e-9  # of the sum of all values


@dataclass(frozen=True, eq=False)
class Constraints:
    """A team x, among some `agents`, has `lower` ≤ `matrix` x ≤ `upper`.

    The matrix has whole numbers, and a column for each of the `names`. Of the `examples`, those
    that keep the constraints are the fallback when time runs out.
    """

    names: tuple[Any, ...]
    agents: Indices
    matrix: Indices
    lower: Indices
    upper: Indices
    examples: csr_array

    def allow(self, teams: Any) -> Any:
        """Which rows of a teams × names matrix keep them."""
        sums = teams @ self.matrix.T
        strangers = teams @ np.isin(np.arange(len(self.names)), self.agents, invert=True)
        return np.all((sums >= self.lower) & (sums <= self.upper), axis=1) & (strangers == 0)

    @cached_property
    def listed(self) -> Library | None:
        """Every such team, or None if they are too many. Each agent in turn is in or out."""
        columns = self.matrix[:, self.agents].T
        least, most = self.lower - columns.clip(0).sum(axis=0), self.upper.copy()
        most -= columns.clip(max=0).sum(axis=0)
        sums, teams = np.zeros((1, len(least)), np.int16), csr_array((1, len(self.names)))
        for agent, column in zip(self.agents, columns, strict=True):
            least, most = least + column.clip(0), most + column.clip(max=0)
            sums = np.vstack([sums, sums + column.astype(np.int16)])
            kept = np.flatnonzero(np.all((sums >= least) & (sums <= most), axis=1))
            if len(kept) > _MOST_LISTED:
                return None
            joins, parents = np.divmod(kept, teams.shape[0])
            joiner = csr_array(joins[:, None]) @ eye_array(1, len(self.names), k=agent)
            sums, teams = sums[kept], teams[parents] + joiner
        return self._allowed(teams)

    def best_for(self, worth: Values, clock: Clock) -> Indices:
        """The agents of the best team, where each is worth so much alone; none if there is none."""
        if self.listed:
            return self.listed.numbers(int(self.listed.totals(worth).argmax()))
        singles = Library.up_to_size(self.names, 1)
        return next(iter(self._by_highs(singles, worth, 1, self.agents, clock)[0]), self.agents[:0])

    def best(self, library: Library, values: Values, most: int, clock: Clock) -> Solution:
        """Up to so many disjoint teams. If `most` is 1, the best even if it earns nothing."""
        if self.listed is not None:
            return _best_among(self.listed, library, values, most, clock)
        teams, bound = self._by_highs(library, values, 1, self.agents, clock)
        if most > 1:  # one after another, and then all at once
            bound, latest = min(most * max(bound, 0), values.clip(0).sum()), teams
            while latest and len(teams) < most:
                free = np.setdiff1d(self.agents, np.concatenate(teams))
                latest = self._by_highs(library, values, 1, free, clock)[0]
                teams = teams + latest
        rivals = [teams]
        if 1 < most <= _MOST_VARIABLES / (len(self.agents) + np.sum(library.sizes > 1)):
            together, ceiling = self._by_highs(library, values, most, self.agents, clock)
            rivals, bound = [teams, together], min(bound, ceiling)
        found = [self._library(each) for each in rivals if each] or [self._allowed(self.examples)]
        solutions = (_best_among(each, library, values, most, clock) for each in found)
        best = max(solutions, key=lambda each: each.welfare)
        is_best = best.welfare >= bound - 1e3 * _ROUNDING * np.abs(values).sum()
        bound = best.welfare if is_best else bound
        return Solution(best.structure, best.values, best.welfare, bool(is_best), bound, "highs")

    def _by_highs(
        self, library: Library, values: Values, teams: int, agents: Indices, clock: Clock
    ) -> tuple[list[Indices], float]:
        """Teams among these agents, and a bound.

        A team has a variable for each agent, for each larger coalition, and for being formed.
        """
        count, is_free = len(self.names), np.isin(np.arange(len(self.names)), agents)
        is_single, is_inside = library.sizes == 1, library.totals(~is_free) == 0
        larger = np.flatnonzero(~is_single & is_inside & (values != 0))
        alone = incidence(library).T @ (values * is_single)
        alone -= _ROUNDING * np.abs(values).sum()
        links, link_upper = earning_rows(library.take(larger), values[larger])
        rules = csr_array(np.vstack([self.matrix, -self.matrix]))
        rules.resize(rules.shape[0], count + len(larger))
        limits = csr_array(np.append(-self.upper, self.lower)[:, None])
        one_team = bmat([[links, None], [rules, limits]])
        placed_once = kron(np.ones((1, teams)), eye_array(count, one_team.shape[1]))
        is_formed = eye_array(1, teams * one_team.shape[1], k=one_team.shape[1] - 1)
        matrix = bmat([[kron(eye_array(teams), one_team)], [placed_once], [-is_formed]], "csc")
        one_upper = np.append(link_upper, np.zeros(rules.shape[0]))
        upper = np.concatenate([np.tile(one_upper, teams), is_free, [-1.0]])
        gains = np.tile(np.concatenate([alone, values[larger], [0]]), teams)
        outcome = solve_integral(Programme(gains, matrix, upper - math.inf, upper), clock)
        if outcome.point is None:
            return [], min(outcome.bound, values.clip(0).sum())
        chosen = outcome.point.reshape(teams, -1)[:, :count] > 0.5
        return [np.flatnonzero(team) for team in chosen[self.allow(chosen * 1)]], outcome.bound

    def _library(self, teams: list[Indices]) -> Library:
        return Library.from_sizes(self.names, list(map(len, teams)), np.concatenate(teams))

    def _allowed(self, teams: csr_array) -> Library:
        teams = teams[self.allow(teams)].sorted_indices()
        return Library(self.names, teams.indptr.astype(np.int64), teams.indices.astype(np.int64))


def _best_among(
    teams: Library, library: Library, values: Values, most: int, clock: Clock
) -> Solution:
    earned = earnings(teams, library, values)
    # Of equals the smaller wins, so that nobody joins for nothing.
    scores = earned - _ROUNDING * np.abs(values).sum() * teams.sizes
    chosen = np.argsort(-scores, kind="stable")[:1]
    if most == 1 or np.sum(scores > 0) < 2:
        return Solution.of(teams.take(chosen), earned[chosen], 0, True, "search")
    seconds, useful = max(clock.remaining, _LEAST_SECONDS), np.flatnonzero(scores > 0)
    best = solve(teams.take(useful), scores[useful], teams=most, time_limit=seconds)
    teams = Library.of(best.structure, teams.agents)
    return Solution.of(teams, earnings(teams, library, values), best.bound, best.optimal, "search")
