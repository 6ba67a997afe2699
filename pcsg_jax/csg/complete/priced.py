"""The best partitions of a complete game, with the compiled kernels.

Prices come first, by column generation. Only coalitions with less slack than the best known
structure can improve on it, and mostly these are few enough to search. Where they are not, the
subset programme finishes the job in its guaranteed O(3ⁿ).
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pcsg_jax.common.host import core_count
from pcsg_jax.csg.bits import UNLIMITED, kernel
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.complete.small import additive_table
from pcsg_jax.csg.game import Answer, Indices, Values
from pcsg_jax.csg.listed.prices import find_prices
from pcsg_jax.csg.listed.search import search, signatures
from pcsg_jax.csg.subsets import best_partition

_MOST_PRICING_ROUNDS = 60
_OFFERS_PER_ROUND = 512
_MOST_CONTENDERS = 1 << 21
_PARALLEL_FROM = 1 << 19
_POOL_STEPS = 100_000
_SPLITS_PER_STEP = 100  # the search may take about a tenth of the subset programme's time


class PricedGame:
    def __init__(self, table: Values, clock: Clock) -> None:
        self.table, self.clock = table, clock
        self.agents = len(table).bit_length() - 1
        self.pool = np.union1d(1 << np.arange(self.agents), len(table) - 1)
        for _ in range(_MOST_PRICING_ROUNDS):
            self.prices = find_prices(
                self.pool, table[self.pool], self.agents, True, self.agents, clock.stop
            )
            per_piece = max(len(table) // _OFFERS_PER_ROUND, 1)
            offers, surpluses = map(
                np.concatenate, zip(*self._scan(_offers, per_piece), strict=True)
            )
            grown = np.union1d(self.pool, offers[surpluses > 1e-13 * np.abs(self.prices).sum()])
            if len(grown) == len(self.pool) or clock.expired:
                break
            self.pool = grown
        self.prices[:-1] += max(surpluses.max(), 0)
        self.bound = math.fsum(self.prices)

    def best(self, excluded: list[Indices], method: str) -> Answer:
        known = self._search(self.pool, excluded, math.inf, _POOL_STEPS).chosen
        if known is None and not excluded:
            known = max(1 << np.arange(self.agents), self.pool[-1:], key=self._welfare)
        gap = self.bound - self._welfare(known) - 4e-15 * np.abs(self.prices).sum()
        if gap <= 0:
            return Answer(known, self.bound, True, "search")

        bound = self.bound
        if method != "dp":
            contenders, cutoff = self._contenders(gap)
            patient = method == "search" or excluded
            steps = UNLIMITED if patient else 3**self.agents // _SPLITS_PER_STEP + _POOL_STEPS
            answer = self._search(contenders, excluded, cutoff, steps)
            proved = answer.proved and (answer.chosen is not None or cutoff == gap)
            known, bound = max(known, answer.chosen, key=self._welfare), answer.bound
            if proved or patient or self.clock.expired:
                return Answer(known, bound, proved, "search")
        # Net of prices nothing is worth more than 0, which makes the bounds by size bite.
        net = additive_table(self.prices[:-1])
        better, proved = best_partition(np.subtract(self.table, net, out=net), -gap, self.clock)
        return Answer(max(known, better, key=self._welfare), bound, proved, "dp")

    def _welfare(self, masks: Indices | None) -> float:
        return -math.inf if masks is None else math.fsum(self.table[masks])

    def _search(
        self, masks: Indices, excluded: list[Indices], ceiling: float, steps: int
    ) -> Answer:
        values, hashes, stop = self.table[masks], signatures(excluded), self.clock.stop
        job = partial(
            search, masks, values, self.prices, True, self.agents, hashes, ceiling, steps, stop
        )
        chosen, found, proved, bound = job() if steps <= 10 * _POOL_STEPS else self.clock.run(job)
        return Answer(masks[chosen] if found else None, bound, proved, "search")

    def _contenders(self, cutoff: float) -> tuple[Indices, float]:
        """The coalitions with less slack than the cutoff, which is lowered until they are few."""
        while True:
            parts = self._scan(_tighter_than, cutoff)
            if all(len(part) < _MOST_CONTENDERS for part in parts) or cutoff == 0:
                return np.concatenate(parts), cutoff
            highest = self.bound - self.agents * min(self.table.min(), 0)
            cutoff = min(cutoff, highest) / 2 if cutoff > 1e-15 * highest else 0.0

    def _scan(self, function: Any, argument: float) -> list[Any]:
        """Apply a kernel to the whole table, a piece to a core. A mask's price is two look-ups."""
        half = self.agents // 2
        low, high = additive_table(self.prices[:half]), additive_table(self.prices[half:-1])
        if len(self.table) < _PARALLEL_FROM:
            return [function(self.table, low, high, argument, 0, len(high))]
        edges = np.linspace(0, len(high), core_count() + 1).astype(np.int64)
        jobs = [
            partial(function, self.table, low, high, argument, *ends) for ends in pairwise(edges)
        ]
        return self.clock.run_all(jobs, core_count())


@kernel
def _offers(
    table: Values, low: Values, high: Values, per_piece: int, start: int, stop: int
) -> tuple[Indices, Values]:
    """From each piece of the table, the coalition worth most above its price."""
    pieces = len(table) // per_piece
    masks, surpluses = np.ones(pieces, np.int64), np.full(pieces, -np.inf)
    for upper in range(start, stop):
        for first in range(0, len(low), per_piece):
            base = upper * len(low)
            piece = (base + first) // per_piece
            for lower in range(max(first, int(upper == 0)), min(first + per_piece, len(low))):
                surplus = table[base + lower] - high[upper] - low[lower]
                if surplus > surpluses[piece]:
                    masks[piece], surpluses[piece] = base + lower, surplus
    return masks, surpluses


@kernel
def _tighter_than(
    table: Values, low: Values, high: Values, cutoff: float, start: int, stop: int
) -> Indices:
    masks, count = np.empty(min(len(table), _MOST_CONTENDERS), np.int64), 0
    for upper in range(start, stop):
        base = upper * len(low)
        for lower in range(int(upper == 0), len(low)):
            if high[upper] + low[lower] - table[base + lower] < cutoff:
                masks[count] = base + lower
                count += 1
                if count == len(masks):
                    return masks
    return masks[:count]
