"""The groups among which the next episodes are chosen: random ones, or the user's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pcsg_jax.common.errors import InputError
from pcsg_jax.csg.clock import Clock
from pcsg_jax.io.log import Reading, read_alike
from pcsg_jax.io.members.layout import Layout
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Indices, row_groups
from pcsg_jax.model.library import Library

MAX_OFFERS = 100_000

_MOST_MENDED, _SECONDS_TO_MEND = 256, 1  # where each takes an integer programme


@dataclass(frozen=True)
class Limits:
    """What a group may be. Its items are `agents`, or the `coalitions` that a log lists.

    It has one of `sizes` items, at most one of each `exclusive` set and one of each `required`.
    The `constant` agents are in every group, and count for no size. With `clubs`, a random
    group comes from one of them. The log's other `rules` are kept by mending such a group.
    """

    layout: Layout
    agents: tuple[str, ...]
    coalitions: Library | None
    sizes: Indices
    team_size: int | None
    exclusive: list[set[str]]
    required: list[set[str]]
    constant: set[str]
    sides: int = 1
    clubs: Sequence[set[str]] = ()
    rules: TeamRules | None = None

    def random(self, count: int, random: np.random.Generator) -> Membership:
        items = (
            [{agent} for agent in self.agents]
            if self.coalitions is None
            else list(map(set, self.coalitions))
        )
        # Items clash where they share an agent, or an exclusive set.
        claims: list[set[Any]] = [
            item | {place for place, group in enumerate(self.exclusive) if item & group}
            for item in items
        ]
        first = [[j for j, item in enumerate(items) if item <= group] for group in self.required]
        constant = [j for j, item in enumerate(items) if item <= self.constant]
        free = [
            j
            for j, item in enumerate(items)
            if j not in constant and len(item) <= (self.team_size or np.inf)
        ]

        pools = [[j for j in free if items[j] <= club] for club in self.clubs] or [free]
        chances = np.array([len(pool) * (len(pool) >= self.sizes.min()) for pool in pools]) + 1e-9

        def episode() -> list[list[int]]:
            busy, groups = set[Any](), list[list[int]]()
            for size in random.choice(self.sizes, self.sides):
                group, claimed = list[int](), set(busy)
                pool = (
                    pools[random.choice(len(pools), p=chances / chances.sum())]
                    if self.clubs
                    else free
                )
                wanted = [j for options in first for j in random.permutation(options)]
                wanted = [j for j in wanted if not self.clubs or j in pool]
                for j in [
                    *wanted,
                    *random.choice(pool, min(len(pool), 4 * size + 8), replace=False),
                ]:
                    if len(group) < max(size, len(first)) and not claims[j] & claimed:
                        group.append(j)
                        claimed |= claims[j]
                busy |= {agent for j in group for agent in items[j]}
                groups.append(sorted(group + constant * (not groups)))
            return groups

        drawn = [episode() for _ in range(count)]
        is_kept = self.keep_rules(rows := self._membership(drawn))
        if self.rules is None or is_kept.all():
            return rows
        is_listed = all(each.listed is not None for each in self.rules.constraints)
        for row in np.flatnonzero(~is_kept)[: None if is_listed else _MOST_MENDED]:
            sides = self._mended(drawn[row], self.rules, random)
            drawn[row] = [sorted(sides[0] + constant), *sides[1:]]
        rows = self._membership(drawn)
        return rows.with_sides([side[self.keep_rules(rows)] for side in rows.sides])

    def _membership(self, episodes: list[list[list[int]]]) -> Membership:
        shape = len(episodes), len(self.coalitions or self.agents)

        def matrix(rows: Any) -> csr_array:
            starts, members = np.cumsum([0, *map(len, rows)]), [j for row in rows for j in row]
            return csr_array((np.ones(len(members), bool), members, starts), shape)

        sides = list(map(matrix, zip(*episodes, strict=True)))
        rows = Membership(self.agents, sides[0], None, self.coalitions, self.layout)
        return rows.with_sides(sides)

    def _mended(
        self, sides: list[list[int]], rules: TeamRules, random: np.random.Generator
    ) -> list[list[int]]:
        """For each side a group nearby that keeps the rules, and avoids the other side."""
        places, mended = pd.Index(self.agents).get_indexer(rules.agents), list[list[int]]()
        for side in sides:
            is_in, is_busy = np.isin(places, side), np.isin(places, mended[:1])
            wishes = random.normal(2 * is_in - 1 - 2 * len(places) * is_busy)
            club = max(rules.constraints, key=lambda each: is_in[each.agents].sum())
            mended.append(places[club.best_for(wishes, Clock(_SECONDS_TO_MEND))].tolist())
        return mended

    def keep_rules(self, rows: Membership) -> Any:
        """Of an agent whom the log has never seen, the rules say nothing."""
        keeps = np.ones(rows.matrix.shape[0], bool)
        for side in rows.sides if rows.coalitions is None else ():
            for group in self.exclusive:
                keeps &= side @ np.array([agent in group for agent in rows.agents], int) <= 1
            if self.rules is not None:
                places = pd.Index(self.rules.agents).get_indexer(rows.agents)
                known = csr_array(places[:, None] == np.arange(len(self.rules.agents)), dtype=int)
                is_new = (places < 0) & [agent not in self.constant for agent in rows.agents]
                keeps &= self.rules.keep_rules(side @ known) | (side @ is_new > 0)
        return keeps

    def fit_size(self, rows: Membership) -> Any:
        if rows.coalitions is not None or not self.team_size:
            return np.ones(rows.matrix.shape[0], bool)
        counts = np.array([agent not in self.constant for agent in rows.agents], int)
        return np.all([side @ counts <= self.team_size for side in rows.sides], axis=0)


def read_offers(
    source: Any, reading: Reading, limits: Limits, report: Callable[[str], None]
) -> tuple[Membership, Indices]:
    """The episodes of a file, and which of them may be chosen."""
    try:
        rows = read_alike(source, reading, members_only=True).membership
    except InputError as error:
        raise InputError(f"In the groups to choose from: {error}") from None
    if rows.matrix.shape[0] > MAX_OFFERS:
        raise InputError(
            f"There are {rows.matrix.shape[0]:,} groups to choose from; "
            f"the limit is {MAX_OFFERS:,}."
        )
    allowed, keeps = limits.fit_size(rows), limits.keep_rules(rows)
    if not allowed.any():
        raise InputError("Every group to choose from is too large for --team-size.")
    if (allowed & keeps).any():
        allowed &= keeps
    else:
        report("No group to choose from keeps the log's rules, so they are set aside.")
    if not allowed.all():
        report(f"Left out {np.sum(~allowed):,} group(s): too large, or against the log's rules.")
    return rows, np.intersect1d(distinct(rows), np.flatnonzero(allowed))


def distinct(rows: Membership) -> Indices:
    return np.sort(np.unique(row_groups(rows), return_index=True)[1])
