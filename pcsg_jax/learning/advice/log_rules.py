"""The rules that a log obeys: its clubs, and within each its linear rules and exclusions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import diags_array, vstack

from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.clubs import find_clubs
from pcsg_jax.learning.advice.exclusion import exact_covers, exclusive_groups
from pcsg_jax.learning.advice.linear import FALSE_ALARM, NullSpace, follows_from
from pcsg_jax.learning.fit.data import Indices, row_groups

_MOST_OVERLAP = 1.5  # rules of "one of" for each of their agents


class LogRule(NamedTuple):
    """The `weights` of the `agents` who are present add up to `total`; unless `is_exact`, or less.

    It holds in one `club`, or in all, but for the episodes `strays`.
    """

    agents: Indices
    weights: Indices
    total: int
    is_exact: bool
    strays: Indices
    club: int | None = None

    @property
    def is_count(self) -> bool:
        return bool(np.all(self.weights == 1))

    @property
    def is_exclusive(self) -> bool:
        return self.is_count and self.total == 1


class LogRules(NamedTuple):
    """`size` is the rule that every group is as large. It is among `rules` unless they imply it."""

    rules: list[LogRule]
    size: LogRule | None
    clubs: list[Indices]


def find_rules(membership: Membership) -> LogRules:
    rows = vstack(membership.sides, format="csr").astype(np.float32)
    groups = row_groups(replace(membership, against=None).with_sides([rows]))
    whole = _Part(rows, groups, np.arange(len(groups)) % membership.matrix.shape[0], None)
    levels = (np.isin(membership.agents, factor.agents) for factor in membership.layout.factors)
    factors = [whole.one_of(np.flatnonzero(each)) for each in levels if each.sum() > 1]
    if membership.coalitions is not None:
        return LogRules(factors, None, [])
    vector = NullSpace(rows, whole.distinct).size_rule()
    clubs = find_clubs(whole.distinct, np.bincount(groups))
    size, found = None if vector is None else whole.rule(vector), list(factors)
    parts = [whole.of_club(number, club) for number, club in enumerate(clubs)] or [whole]
    for part in parts:
        # Where nobody ever has company, the log says nothing of who could have.
        if np.diff(part.rows.indptr).max(initial=0) >= 2:
            found += part.rules(factors, size, clubs)
    exact = [
        _vector(each.agents, each.weights, each.total, rows) for each in found if each.is_exact
    ]
    is_implied = vector is None or (not clubs and follows_from(vector, exact))
    found.sort(key=lambda rule: (rule.club or 0, tuple(rule.agents)))
    return LogRules(found if is_implied or size is None else [size, *found], size, clubs)


class _Part(NamedTuple):
    """Some `rows`, with the number of each one's group and episode."""

    rows: Any
    groups: Indices
    episodes: Indices
    club: int | None

    @property
    def distinct(self) -> Any:
        return self.rows[np.unique(self.groups, return_index=True)[1]]

    def of_club(self, number: int, club: Indices) -> "_Part":
        own = np.flatnonzero(2 * self.rows[:, club].sum(axis=1) > self.rows.sum(axis=1))
        return _Part(self.rows[own], self.groups[own], self.episodes[own], number)

    def rule(self, vector: Indices) -> LogRule:
        agents, total = np.flatnonzero(vector[:-1]), int(-vector[-1])
        strays = self.episodes[self.rows @ vector[:-1] != total]
        return LogRule(agents, vector[agents], total, True, strays, self.club)

    def one_of(self, agents: Indices) -> LogRule:
        is_exact = self.rows[:, agents].nnz == len(self.groups)
        return LogRule(agents, np.ones_like(agents), 1, is_exact, agents[:0], self.club)

    def rules(
        self, factors: list[LogRule], size: LogRule | None, clubs: list[Indices]
    ) -> Iterator[LogRule]:
        """Beyond those of the factors and the size."""
        rows, distinct = self.rows, self.distinct
        given = [_vector(each.agents, 1, 1, rows) for each in factors if each.is_exact]
        covers = [_vector(each, 1, 1, rows) for each in exact_covers(distinct)]
        own_size = size and _vector(np.unique(rows.indices), 1, size.total, rows)
        level = FALSE_ALARM / max(len(clubs), 1)  # each club is another chance of an accident
        found = [*map(self.rule, NullSpace(rows, distinct, level).rules(given, covers, own_size))]
        exclusive = [each.agents for each in found if each.is_exclusive]
        # Settings have levels of their own. Many overlapping sets are how a balanced design, such
        # as a grid of pooled tests, happens to be laid out.
        if sum(map(len, exclusive)) > _MOST_OVERLAP * len({a for each in exclusive for a in each}):
            return
        yield from found
        if factors:  # a design's repeats say nothing more of what is possible
            rows = distinct
        if self.club is not None:  # a guest would seem to avoid most of the club
            rows = rows @ diags_array(np.isin(np.arange(rows.shape[1]), clubs[self.club]) * 1.0)
        if np.diff(rows.indptr).max() >= 2:
            known = exclusive + [each.agents for each in factors]
            yield from map(self.one_of, exclusive_groups(rows, known, level))


def _vector(agents: Indices, weights: Any, total: int, rows: Any) -> Indices:
    vector = np.zeros(rows.shape[1] + 1, np.int64)
    vector[agents], vector[-1] = weights, -total
    return vector
