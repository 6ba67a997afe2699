"""Dynamic programming over all subsets of agents, on every core.

This is ODP (Michalak, Rahwan, Elkind, Wooldridge and Jennings 2016): below the grand coalition,
a set of s agents needs only its splits into parts of at most n - s, so sets above 2n/3 need none.
Splits are also skipped by size, wherever the best parts of those sizes and the best conceivable
rest could not beat a structure already known.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pcsg_jax.common.host import core_count
from pcsg_jax.csg.bits import bit_count, kernel
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Answer, Game, Indices, Values
from pcsg_jax.csg.limits import check_fits

_PIECES_PER_CORE = 8
_SERIAL_UP_TO = 1 << 12


def solve_by_subsets(game: Game, clock: Clock) -> Answer:
    """A listed game, as a complete one in which most coalitions are worth minus infinity."""
    check_fits(game.agents)
    masks = game.masks()
    table = np.full(1 << game.agents, -np.inf)
    if not game.partition:
        table[1 << np.arange(game.agents)] = 0
    np.maximum.at(table, masks, game.values)
    parts, proved = best_partition(table.copy(), -np.inf, clock)
    if parts is None:
        return Answer(None, np.inf, proved, "dp")
    index_of = {masks[index]: index for index in np.flatnonzero(game.values == table[masks])}
    chosen = np.array([index_of[part] for part in parts if part in index_of], np.int64)
    return Answer(chosen, game.welfare(chosen), proved, "dp")


def best_partition(table: Values, to_beat: float, clock: Clock) -> tuple[Indices | None, bool]:
    """The masks of the best partition worth over `to_beat`, if any, and whether the sweep ended.

    `table` holds each mask's value, and is overwritten.
    """
    agents = len(table).bit_length() - 1
    splits = np.zeros(len(table), np.int32)
    best_of_size = _best_by_size(table, agents)
    conceivable = np.append(0.0, best_of_size[1:])
    for size in range(2, agents + 1):
        conceivable[size] = max(conceivable[1 : size + 1] + conceivable[size - 1 :: -1])

    threads = 1 if len(table) <= _SERIAL_UP_TO else core_count()
    edges = np.linspace(0, len(table), threads * _PIECES_PER_CORE + 1).astype(np.int64)
    for size in sorted({*range(2, 2 * agents // 3 + 1), agents}):
        part = np.arange(size + 1)
        largest = agents - size if size < agents else size - 1
        hope = best_of_size[part] + best_of_size[size - part] + conceivable[agents - size]
        wanted = (np.maximum(part, size - part) <= min(largest, size - 1)) & (hope > to_beat)
        if not wanted.any():
            continue
        sweep = partial(_sweep, table, splits, size, wanted, clock.stop)
        pieces = [partial(sweep, start, stop) for start, stop in pairwise(edges)]
        bests = [piece() for piece in pieces] if threads == 1 else clock.run_all(pieces, threads)
        if clock.stop[0]:
            return None, False
        best_of_size[size] = max(bests)

    if not table[-1] > to_beat:
        return None, True
    parts, pending = [], [len(table) - 1]
    while pending:
        mask = pending.pop()
        if splits[mask]:
            pending += [int(splits[mask]), mask ^ int(splits[mask])]
        else:
            parts.append(mask)
    return np.array(parts, np.int64), True


@kernel
def _best_by_size(table: Values, agents: int) -> Values:
    best = np.full(agents + 1, -np.inf)
    for mask in range(1, len(table)):
        best[bit_count(mask)] = max(best[bit_count(mask)], table[mask])
    return best


@kernel
def _sweep(
    table: Values, splits: Any, size: int, wanted: Any, stop: Any, start: int, end: int
) -> float:
    """Improve each set of this size by its wanted splits; return the best of them."""
    low_bits = size // 2
    lows, low_starts = np.zeros(1 << low_bits, np.int64), np.zeros(low_bits + 3, np.int64)
    best_overall = -np.inf
    for mask in range(start, end):
        if bit_count(mask) != size:
            continue
        if stop[0]:
            break
        high = mask
        for _ in range(low_bits):
            high &= high - 1
        _group_subsets(mask ^ high, lows, low_starts)
        high &= high - 1  # one agent stays on the far side, so each split is met once

        best, best_part, upper = table[mask], 0, high
        while True:
            for low_size in range(low_bits + 1):
                if wanted[low_size + bit_count(upper)]:
                    for place in range(low_starts[low_size], low_starts[low_size + 1]):
                        part = upper | lows[place]
                        value = table[part] + table[mask ^ part]
                        if value > best:
                            best, best_part = value, part
            if upper == 0:
                break
            upper = (upper - 1) & high
        table[mask], splits[mask] = best, best_part
        best_overall = max(best_overall, best)
    return best_overall


@kernel
def _group_subsets(mask: int, subsets: Indices, starts: Indices) -> None:
    """List the subsets of a mask by size: those of size s lie from starts[s] to starts[s + 1]."""
    bits, ways = bit_count(mask), 1
    starts[1] = 0
    for size in range(bits + 1):
        starts[size + 2] = starts[size + 1] + ways
        ways = ways * (bits - size) // (size + 1)
    subset = mask
    for _ in range(1 << bits):
        subsets[starts[bit_count(subset) + 1]] = subset
        starts[bit_count(subset) + 1] += 1
        subset = (subset - 1) & mask
