"""Complete games in plain NumPy: exactly for a few agents, and by local search for any number."""

import itertools
from collections.abc import Iterator

import numpy as np

from pcsg_jax.csg.game import Indices, Values
from pcsg_jax.csg.record import Record

MOST_AGENTS = 16


def additive_table(per_agent: Values) -> Values:
    """For every mask, the sum over its agents."""
    table = np.zeros(1 << len(per_agent))
    for agent, amount in enumerate(per_agent):
        table[1 << agent : 2 << agent] = table[: 1 << agent] + amount
    return table


def best_partition(table: Values) -> Indices:
    """Its masks. Each set, from the smallest on, takes the best of its splits in two."""
    best, splits, masks = table.copy(), np.zeros(len(table), np.int64), np.arange(len(table))
    for size in range(2, len(table).bit_length()):
        sets = masks[np.bitwise_count(masks) == size]
        parts, rest = np.zeros((1, len(sets)), np.int64), sets
        for _ in range(size - 1):
            parts, rest = np.concatenate([parts, parts | (rest & -rest)]), rest & (rest - 1)
        totals = best[parts] + best[sets ^ parts]
        totals[0] = best[sets]
        splits[sets], best[sets] = (
            parts[totals.argmax(axis=0), np.arange(len(sets))],
            totals.max(axis=0),
        )
    teams, pending = [], [len(table) - 1]
    while pending:
        mask = pending.pop()
        if splits[mask]:
            pending += [splits[mask], mask ^ splits[mask]]
        else:
            teams.append(mask)
    return np.array(teams, np.int64)


def simple_bound(table: Values) -> float:
    """Everyone gets the best value per head."""
    agents = len(table).bit_length() - 1
    width = 1 << min(agents, MOST_AGENTS)
    sizes = np.bitwise_count(np.arange(width))
    rows = enumerate(table.reshape(-1, width))
    return agents * max(np.max(row[not n :] / (sizes[not n :] + n.bit_count())) for n, row in rows)


def improve(table: Values, record: Record) -> Iterator[None]:
    """From random partitions, move, swap and merge while that gains."""
    agents, random = len(table).bit_length() - 1, np.random.default_rng(0)
    bits = 1 << np.arange(agents)
    while True:
        labels = random.integers(random.integers(1, agents + 1), size=agents)
        teams = np.bincount(labels, bits, agents + 1).astype(np.int64)
        while True:
            best_gain, best = 0.0, teams
            used = [*np.flatnonzero(teams), np.argmin(teams)]
            for pair in map(list, itertools.combinations(used, 2)):
                first, second = teams[pair]
                ours, theirs = (
                    np.append(bits[bits & team > 0], [0, team]) for team in (first, second)
                )
                options = np.array([first, second])[:, None] ^ (ours[:, None] | theirs).ravel()
                totals = np.where(options > 0, table[options], 0).sum(axis=0)
                if (
                    gain := totals.max() - table[teams[pair]] @ (teams[pair] > 0)
                ) > best_gain + 1e-12 * abs(totals.max()):
                    best_gain, best = gain, teams.copy()
                    best[pair] = options[:, totals.argmax()]
            record.offer(best[best > 0], "local search")
            yield None
            if best is teams:
                break
            teams = best
