"""Agents that the log shows to exclude each other, such as the options of one setting."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.advice.clubs import find_clubs
from pcsg_jax.learning.fit.data import Floats, Indices, row_groups

_MOST_AGENTS = 2000  # those seen most; the others say too little
_FALSE_ALARM = 0.02  # for a log in which agents come independently
_STEPS_PER_AGENT = 20
_MOST_OVERLAP = 1.5  # required groups for each of their agents


class Exclusion(NamedTuple):
    """No episode has two of a group's agents. Of a `required` group, every episode has one.

    Where there are `clubs`, a team comes from one of them.
    """

    groups: list[Indices]
    required: list[Indices]
    clubs: list[Indices]

    def clashes(self, agents: int) -> Any:
        """Whether each two agents exclude each other, as a sparse matrix."""
        pairs = [(a, b) for group in self.groups for a in group for b in group if a != b]
        rows, columns = np.array(pairs, np.int64).reshape(-1, 2).T
        return csr_array((np.ones(len(rows), bool), (rows, columns)), (agents, agents))


def find_exclusion(membership: Membership) -> Exclusion:
    """The levels of each factor; and agents who, coming independently, would hardly ever have kept
    so apart."""
    matrix = vstack(membership.sides, format="csr").astype(np.float32)
    rows = replace(membership, against=None).with_sides([matrix])
    distinct = matrix[np.unique(row_groups(rows), return_index=True)[1]]
    if membership.layout.factors:  # a design's repeats say nothing more of what is possible
        matrix = distinct
    levels = [
        np.flatnonzero([agent in factor.agents for agent in membership.agents])
        for factor in membership.layout.factors
    ]
    groups = [group for group in levels if len(group) > 1]
    required = [group for group in groups if matrix[:, group].nnz == matrix.shape[0]]
    clubs: list[Indices] = []
    # Where nobody ever has company, the log says nothing of who could have.
    if membership.coalitions is None and matrix.sum(axis=1).max() >= 2:
        covers = _Company(matrix).required(groups)
        # Settings have levels of their own. Many overlapping covers are how a balanced design,
        # such as a grid of pooled tests, happens to be laid out.
        if sum(map(len, covers)) > _MOST_OVERLAP * len({a for cover in covers for a in cover}):
            return Exclusion(groups, required, clubs)
        groups, required = groups + covers, required + covers
        clubs = find_clubs(distinct)
        for club in clubs or [np.arange(matrix.shape[1])]:
            own = matrix * np.isin(np.arange(matrix.shape[1]), club)
            own = csr_array(own)[2 * own.sum(axis=1) >= matrix.sum(axis=1)]
            own.eliminate_zeros()
            if own.shape[0] and own.sum(axis=1).max() >= 2:
                groups = groups + _Company(own).exclusive(groups)
    return Exclusion(sorted(groups, key=tuple), sorted(required, key=tuple), clubs)


class _Company:
    """Who has met whom. Within, the agents are numbered from the one seen most."""

    def __init__(self, rows: Any) -> None:
        counts = np.bincount(rows.indices, minlength=rows.shape[1])
        most = min(_MOST_AGENTS, np.count_nonzero(counts))
        self._agents = np.argsort(-counts, kind="stable")[:most]
        matrix = rows.tocsc()[:, self._agents]
        self._columns, self._rows = matrix, matrix.tocsr()
        self._episodes, self._counts = matrix.shape[0], np.diff(matrix.indptr)
        self._are_apart = _meetings(self._rows) == 0
        self._log_factorials = np.append(0, np.cumsum(np.log(np.arange(1, self._episodes + 1))))
        # Teams of a fixed size meet less often than independent agents would.
        sizes = np.diff(self._rows.indptr).astype(float)
        expected = (self._counts.sum() ** 2.0 - np.sum(self._counts**2.0)) / self._episodes
        self._crowding = min(np.sum(sizes * (sizes - 1)) / expected, 1) ** 0.5

    def required(self, known: list[Indices]) -> list[Indices]:
        """Groups with one agent in each episode, beyond those `known`."""
        covers = self._exact_covers(self._renumbered(known))
        return [np.sort(self._agents[group]) for group in covers if self._is_evident(group)]

    def exclusive(self, known: list[Indices]) -> list[Indices]:
        """Groups with at most one agent in any episode, beyond those `known`."""
        return [np.sort(self._agents[group]) for group in self._cliques(self._renumbered(known))]

    def _renumbered(self, groups: list[Indices]) -> list[Indices]:
        return [np.flatnonzero(np.isin(self._agents, group)) for group in groups]

    def _surprise(self, counts: Any, taken: Any) -> Floats:
        """-log P(an agent seen so often misses so many episodes)."""
        logs, total = self._log_factorials, self._episodes
        left = np.maximum(total - taken - counts, 0)
        return self._crowding * (
            logs[total] - logs[total - counts] - logs[total - taken] + logs[left]
        )

    def _is_evident(self, group: Indices) -> bool:
        counts = self._counts[group]
        surprise = self._surprise(counts, np.cumsum(counts) - counts).sum()
        sets = math.log(math.comb(len(self._counts), len(group)) * math.comb(len(group), 2))
        return bool(surprise > sets - math.log(_FALSE_ALARM))

    def _exact_covers(self, known: list[Indices]) -> Iterator[Indices]:
        """By backtracking over the agents who have not met."""
        is_free = np.ones(len(self._counts), bool)
        for members in known:
            is_free[members] = False
        for seed in range(len(is_free)):
            stack = [([seed], self._are_apart[seed])] if is_free[seed] else []
            for step in range(len(is_free) + _STEPS_PER_AGENT):
                if not stack:
                    break
                group, allowed = stack.pop()
                missing = self._episodes - self._counts[group].sum()
                if not missing:
                    is_free[group] = False
                    yield from [np.array(group)] * (len(group) > 1)
                    break
                if self._counts[allowed].sum() < missing or step > len(group) + _STEPS_PER_AGENT:
                    continue
                uncovered = np.ones(self._episodes, bool)
                uncovered[self._columns[:, group].indices] = False
                options = self._rows @ allowed.astype(np.float32)
                row = np.argmin(np.where(uncovered, options, np.inf))
                for agent in self._rows.indices[slice(*self._rows.indptr[row : row + 2])][::-1]:
                    if allowed[agent]:
                        stack.append(([*group, agent], allowed & self._are_apart[agent]))

    def _cliques(self, known: list[Indices]) -> Iterator[Indices]:
        """Of agents whose keeping away from the rest is no accident."""
        is_new = self._are_apart.copy()
        for members in known:
            is_new[np.ix_(members, members)] = False
        least = math.log(len(self._counts) / _FALSE_ALARM)
        for seed in range(len(is_new)):
            while is_new[seed].any():
                group = [seed, int(np.argmax(is_new[seed]))]
                while (allowed := self._are_apart[group].all(axis=0)).any():
                    group.append(int(np.argmax(allowed)))
                members, counts = np.array(group), self._counts[group]
                members = members[self._surprise(counts, counts.sum() - counts) > least]
                if not ({*group[:2]} <= {*members} and self._is_evident(members)):
                    break
                is_new[np.ix_(members, members)] = False
                yield members


def _meetings(rows: Any) -> Any:
    if rows.nnz < 0.04 * rows.shape[0] * rows.shape[1]:
        return (rows.T @ rows).toarray()
    blocks = (rows[first : first + 4096].toarray() for first in range(0, rows.shape[0], 4096))
    return sum(block.T @ block for block in blocks)
