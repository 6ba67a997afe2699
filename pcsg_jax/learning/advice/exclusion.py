"""Sets of agents who never meet."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcsg_jax.learning.advice.linear import MOST_AGENTS, meetings
from pcsg_jax.learning.fit.data import Floats, Indices

_STEPS_PER_AGENT = 20


def exact_covers(rows: Any) -> Iterator[Indices]:
    """Sets with one agent in each row, by backtracking.

    They are linear rules, but in a short log the null space is too full of accidents to show them.
    """
    agents, rows, counts = _seen_most(rows)
    are_apart, is_free = meetings(rows).toarray() == 0, np.ones(len(agents), bool)
    rows_of = np.split(rows.tocsc().indices, np.cumsum(counts))
    for seed in range(len(agents)):
        stack = [([seed], are_apart[seed])] if is_free[seed] else []
        for step in range(len(agents) + _STEPS_PER_AGENT):
            if not stack:
                break
            group, allowed = stack.pop()
            if not (missing := rows.shape[0] - counts[group].sum()):
                is_free[group] = False
                yield agents[group]
                break
            if counts[allowed].sum() < missing or step > len(group) + _STEPS_PER_AGENT:
                continue
            options = rows @ allowed.astype(np.float32)
            options[np.concatenate([rows_of[agent] for agent in group])] = np.inf
            row = np.argmin(options)
            for agent in rows.indices[slice(*rows.indptr[row : row + 2])][::-1]:
                if allowed[agent]:
                    stack.append(([*group, agent], allowed & are_apart[agent]))


def _seen_most(rows: Any) -> tuple[Indices, Any, Indices]:
    """The agents from the one seen most, their columns, and their counts."""
    counts = np.bincount(rows.indices, minlength=rows.shape[1])
    agents = np.argsort(-counts, kind="stable")[: min(MOST_AGENTS, np.count_nonzero(counts))]
    return agents, rows[:, agents].sorted_indices(), counts[agents]


def exclusive_groups(rows: Any, known: list[Indices], level: float) -> Iterator[Indices]:
    """Beyond those `known`: agents who, coming independently, would hardly have kept so apart."""
    (agents, rows, counts), episodes = _seen_most(rows), rows.shape[0]
    log_factorials = np.append(0, np.cumsum(np.log(np.arange(1, episodes + 1))))
    # Teams of a fixed size meet less often than independent agents would.
    sizes = np.diff(rows.indptr).astype(float)
    expected = (counts.sum() ** 2.0 - np.sum(counts**2.0)) / episodes
    crowding = min(np.sum(sizes * (sizes - 1)) / expected, 1)

    def surprise(seen: Indices, taken: Indices) -> Floats:
        """-log P(an agent seen so often misses so many episodes)."""
        logs, left = log_factorials, np.maximum(episodes - taken - seen, 0)
        missed = logs[episodes] - logs[episodes - seen] - logs[episodes - taken] + logs[left]
        return crowding * missed

    def is_evident(seen: Indices) -> bool:
        sets = math.log(math.comb(len(agents), len(seen)) * math.comb(len(seen), 2))
        return bool(surprise(seen, np.cumsum(seen) - seen).sum() > sets - math.log(level))

    are_apart = meetings(rows).toarray() == 0
    is_new, least = are_apart.copy(), math.log(len(agents) / level)
    for group in known:
        is_new[np.ix_(*[np.isin(agents, group)] * 2)] = False
    for seed in range(len(agents)):
        while is_new[seed].any():
            clique = [seed, int(np.argmax(is_new[seed]))]
            while (allowed := are_apart[clique].all(axis=0)).any():
                clique.append(int(np.argmax(allowed)))
            seen = counts[clique]
            members = np.array(clique)[surprise(seen, seen.sum() - seen) > least]
            if not ({*clique[:2]} <= {*members} and is_evident(counts[members])):
                break
            is_new[np.ix_(members, members)] = False
            yield np.sort(agents[members])
