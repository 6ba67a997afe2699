"""Games of singles and pairs, which is clique partitioning, by branch and cut.

There is a variable for each pair, 1 if it shares a team, and one for each agent, 1 if it is placed.
The relaxation starts without the rule that sharing is transitive, and gains the cuts that it needs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.contained import cuts
from pcsg_jax.csg.contained.cuts import Cut
from pcsg_jax.csg.contained.teams import pair_values
from pcsg_jax.csg.game import IDLE, Answer, Game, Indices, Values
from pcsg_jax.csg.highs import Relaxation
from pcsg_jax.csg.record import Record

MOST_AGENTS = 600

_WHOLE_WITHIN = 1e-6
_CUTS_PER_AGENT = 5
_PROGRESS = 0.02  # of the gap; a round of cuts that closes less has stalled


def merge_inseparables(pairs: Values) -> tuple[Values, Indices]:
    """The pair values between groups that some best structure keeps whole, and each agent's group.

    If 2 w_ab ≥ Σ_c |w_ac - w_bc|, then moving one of them to the other's team never loses. Nor does
    moving a to b, if w_ab ≥ Σ_c |w_ac|.
    """
    pairs, group_of, is_left = pairs.copy(), np.arange(len(pairs)), np.ones(len(pairs), bool)
    has_changed = True
    while has_changed:
        has_changed = False
        for agent in np.flatnonzero(is_left):
            row = pairs[agent]
            while len(friends := np.flatnonzero(row > 0)):
                apart = np.abs(pairs[friends] - row).sum(axis=1) / 2 - row[friends]
                margins = row[friends] - np.minimum(apart, np.abs(row).sum() - row[friends])
                if margins.max() < 0:
                    break
                other = friends[margins.argmax()]
                row += pairs[other]
                row[[agent, other]] = pairs[other] = pairs[:, other] = 0
                pairs[:, agent], group_of[group_of == other] = row, agent
                is_left[other], has_changed = False, True
    return pairs[np.ix_(is_left, is_left)], np.cumsum(is_left)[group_of] - 1


class _Node(NamedTuple):
    low: Values
    high: Values
    bound: float


class PairGame:
    def __init__(self, game: Game, team_size: int, record: Record) -> None:
        singles, pairs = pair_values(game)
        self._teams, self._team_size, self._record = game.teams, team_size, record
        self._may_idle = not game.partition and bool(game.teams or singles.min() < 0)
        self._group_of, self._constant = np.arange(game.agents), 0.0
        if team_size >= game.agents and not self._may_idle:
            pairs, self._group_of = merge_inseparables(whole := pairs)
            self._constant = whole[self._group_of[:, None] == self._group_of].sum() / 2
            singles = np.bincount(self._group_of, singles).astype(float)
        self._pairs, count = pairs, len(pairs)
        # Pair (a, b) has the variable number[a, b], and agent a has number[a, a].
        self._upper = np.triu_indices(count)
        self._number = np.zeros((count, count), np.int64)
        self._number[self._upper] = self._number.T[self._upper] = np.arange(len(self._upper[0]))
        self._values = (pairs + np.diag(singles))[self._upper]
        self._random = np.random.default_rng(0)

    def solve(self, clock: Clock) -> None:
        """Depth first, since the local search has usually found the best structure already."""
        record, low = self._record, np.zeros(len(self._values))
        low[np.diag(self._number)] = not self._may_idle
        self._relaxation, unsettled = self._first_relaxation(), -math.inf
        stack = [_Node(low, np.ones(len(low)), math.inf)]
        while stack:
            node = stack.pop()
            elsewhere = max([unsettled, *(other.bound for other in stack)])
            point, node = self._cut(node, elsewhere, clock)
            if record.rules_out(node.bound):
                continue
            if clock.expired:
                return
            is_free = node.low < node.high
            if point is None or not is_free.any():  # HiGHS has failed, so this bound must stand
                unsettled = max(unsettled, node.bound)
                continue
            stack += self._branches(node, point, is_free)
        record.take(Answer(None, unsettled, unsettled == -math.inf, "cuts"))

    def _first_relaxation(self) -> Relaxation:
        relaxation, number, count = Relaxation(self._values), self._number, len(self._number)
        if self._team_size < count:  # a placed agent has at most so many team mates
            entries = np.where(np.eye(count), 1 - self._team_size, 1).ravel()
            parts = entries, number.ravel(), np.arange(count + 1) * count
            relaxation.add(csr_array(parts, (count, len(self._values))), np.zeros(count), True)
        if self._teams and self._teams * self._team_size < count:
            everyone = Cut(np.diag(number), (), self._teams * self._team_size)
            relaxation.add(*cuts.as_rows([everyone], len(self._values)), True)
        return relaxation

    def _cut(self, node: _Node, elsewhere: float, clock: Clock) -> tuple[Values | None, _Node]:
        """Add cuts until the node is ruled out, or they stall at a fractional point."""
        record, relaxation, stalled, point = self._record, self._relaxation, 0, None
        patience = 6 if node.bound == math.inf else 1
        while not record.rules_out(node.bound):
            relaxation.confine(node.low, node.high)
            point, bound, reduced = relaxation.solve(clock)
            bound += self._constant
            is_slow = node.bound - bound < _PROGRESS * (bound - record.welfare)
            # A variable stays where it is, if moving it would cost more than the gap.
            is_fixed = record.rules_out(bound - np.abs(reduced)) & (node.low < node.high)
            low, high = (
                np.where(is_fixed & (reduced > 0), 1, node.low),
                np.where(is_fixed & (reduced < 0), 0, node.high),
            )
            node, stalled = _Node(low, high, min(node.bound, bound)), stalled + 1 if is_slow else 0
            record.tighten(max(node.bound, elsewhere))
            if point is None or record.rules_out(node.bound):
                break
            self._offer_rounded(point)
            is_whole = np.abs(point - np.rint(point)).max() < _WHOLE_WITHIN
            found = self._broken(point, is_slow) if is_whole or stalled <= patience else []
            if not found:
                break
            if not is_slow:  # or the same cuts could come and go for ever
                relaxation.drop_idle_rows(point, 2)
            relaxation.add(*cuts.as_rows(found, len(point)))
        return point, node

    def _broken(self, point: Values, is_slow: bool) -> list[Cut]:
        number, random, count = self._number, self._random, len(self._number)
        together = point[number]
        placed = np.diag(together).copy()
        np.fill_diagonal(together, 0)
        found = cuts.triangles(
            together, placed, self._pairs, number, _CUTS_PER_AGENT * count, random
        )
        if is_slow or len(found) < 2 * count:
            found += cuts.stars(together, placed, number, random)
        for agent, other in np.argwhere(together > placed[:, None] + _WHOLE_WITHIN):
            found.append(Cut((number[agent, other],), (number[agent, agent],), 0))
        if self._team_size < count:
            found += cuts.overfull(together, number, self._team_size)
        if self._teams:
            found += cuts.crowds(together, placed, number, self._teams, random)
        return found

    def _offer_rounded(self, point: Values) -> None:
        is_together = point[self._number] > 0.5
        team_of = connected_components(csr_array(is_together), directed=False)[1]
        team_of = np.where(np.diag(is_together), team_of, IDLE)[self._group_of]
        sizes = np.unique(team_of[team_of != IDLE], return_counts=True)[1]
        if sizes.max(initial=0) <= self._team_size and len(sizes) <= (self._teams or len(sizes)):
            self._record.offer(team_of.astype(np.int64), "cuts")

    def _branches(self, node: _Node, point: Values, is_free: np.ndarray) -> list[_Node]:
        doubt = np.minimum(point, 1 - point).clip(1e-9)
        influence = np.abs(self._pairs).sum(axis=1)
        weight = np.abs(self._values) + np.minimum(*(influence[end] for end in self._upper)) / 8
        variable = np.argmax(np.where(is_free, doubt * (weight + weight.mean()), -1))
        low, high = node.low.copy(), node.high.copy()
        low[variable], high[variable] = 1, 0
        branches = [node._replace(high=high), node._replace(low=low)]
        return branches if point[variable] > 0.5 else branches[::-1]
