"""Good structures without a proof: a greedy one, and a tabu search from it."""

from collections import defaultdict
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.contained.teams import earned, pair_values, welfare_of, with_everyone
from pcsg_jax.csg.game import IDLE, Game, Indices, Values, incidence
from pcsg_jax.csg.record import Record

_MOST_AT_ONCE = 1000  # agents; a larger game is improved a neighbourhood at a time
_NEIGHBOURHOOD = 60
_MOVES_PER_STEP = 50
_ANNEALS_FROM, _MOST_ANNEALED_TEAMS = 40, 16
_REPLICAS, _BLOCKS, _SWEEPS = 16, 12, 160
_GREEDY_UP_TO = 200_000  # coalitions


def greedy_teams(game: Game, team_size: int) -> Indices:
    """From the most valuable coalition on, merge its members' teams wherever that pays."""
    order = np.argsort(-game.values, kind="stable")
    team_of, members_of = list(range(game.agents)), {agent: [agent] for agent in range(game.agents)}
    groups, values = game.library.take(order).as_lists(), game.values[order].tolist()
    if len(groups) <= _GREEDY_UP_TO:
        # For each team, the coalitions that it shares with others.
        shared: defaultdict[int, set[int]] = defaultdict(set)
        for index, group in enumerate(groups):
            for agent in group if len(group) > 1 else ():
                shared[agent].add(index)
        refused = set[frozenset[int]]()
        for group in groups[: np.count_nonzero(game.values > 0)]:
            teams = frozenset(team_of[agent] for agent in group)
            if (
                len(teams) == 1
                or teams in refused
                or sum(len(members_of[t]) for t in teams) > team_size
            ):
                continue
            *others, largest = sorted(teams, key=lambda team: len(shared[team]))
            crossing = {
                j
                for t in others
                for j in shared[t]
                if teams.issuperset(map(team_of.__getitem__, groups[j]))
            }
            if sum(values[j] for j in crossing) <= 0:
                refused.add(teams)
                continue
            for team in others:
                shared[largest] |= shared.pop(team)
                members_of[largest] += members_of[team]
                for agent in members_of.pop(team):
                    team_of[agent] = largest
            shared[largest] -= crossing
    return _within_the_rules(game, np.array(team_of), team_size)


def _within_the_rules(game: Game, team_of: Indices, team_size: int) -> Indices:
    """The most valuable of these teams."""
    inside, library = earned(game.library, team_of), game.library
    leaders = team_of[library.members[library.starts[:-1]]]
    worth = np.bincount(leaders[inside], game.values[inside], game.agents)
    is_kept = np.argsort(np.argsort(-worth, kind="stable")) < (game.teams or game.agents)
    team_of = np.where((is_kept & (game.partition | (worth > 0)))[team_of], team_of, IDLE)
    return with_everyone(team_of, team_size, game.teams) if game.partition else team_of


class _Board:
    """A structure, and what each agent would earn in each team. Row 0 is for the idle."""

    def __init__(self, game: Game, team_size: int) -> None:
        self.game, self.team_size, count = game, team_size, game.agents
        self.singles, self.pairs = pair_values(game)
        larger = game.take(np.flatnonzero(game.library.sizes > 2))
        table, holders = larger.library.member_table().T, incidence(larger.library).tocsc()
        is_member = np.arange(table.shape[1]) < larger.library.sizes[:, None]
        self._larger = [
            (table[held], is_member[held] & (table[held] != agent), larger.values[held, None])
            for agent, held in enumerate(np.split(holders.indices, holders.indptr[1:-1]))
        ]
        self.rows = min(game.teams or count, count) + 1
        self.gains = np.tile(self.singles, (self.rows, 1))
        self.gains[0] = 0
        self.row_of, self.sizes = np.zeros(count, np.int64), np.zeros(self.rows, np.int64)
        self.welfare, self.top, self._agents = 0.0, min(2, self.rows), np.arange(count)

    def move(self, agent: int, row: int) -> None:
        old = self.row_of[agent]
        self.welfare += self.gains[row, agent] - self.gains[old, agent]
        self.row_of[agent] = row
        members, are_others, values = self._larger[agent]
        for team, sign in ((old, -1), (row, 1)):
            if team:
                self.sizes[team] += sign
                self.gains[team] += sign * self.pairs[agent]
            if team and len(values):
                is_missing = are_others & (self.row_of[members] != team)
                completes = are_others & (is_missing.sum(axis=1, keepdims=True) == is_missing)
                self.gains[team] += sign * np.bincount(
                    members.ravel(), (values * completes).ravel(), len(self.row_of)
                )
        self.top = min(max(self.top, row + 2), self.rows)
        while self.top > 2 and not self.sizes[self.top - 1] and not self.sizes[self.top - 2]:
            self.top -= 1

    def set(self, team_of: Indices) -> None:
        rows = np.unique(np.append(team_of, IDLE), return_inverse=True)[1][:-1]
        for agent in np.flatnonzero(rows != self.row_of).tolist():
            self.move(agent, rows[agent])

    def take_best_step(self, barred: np.ndarray) -> tuple[int, ...]:
        """The best move or swap, even if it loses; `barred` is ∞ for agents who must stay."""
        gains, sizes = self.gains[: self.top], self.sizes[: self.top]
        changes = gains - (gains[self.row_of, self._agents] + barred)
        changes[self.row_of, self._agents] = -np.inf
        swap, swap_gain = (0, 0), -np.inf
        if self.team_size < len(barred) and (is_full := sizes >= self.team_size).any():
            one_way = changes[self.row_of] - self.pairs * (self.row_of > 0)[:, None]
            both = one_way + one_way.T
            swap = divmod(int(both.argmax()), len(barred))
            swap_gain, changes[is_full] = both[swap], -np.inf
        lone = changes[sizes == 0]  # between idling and empty teams, a gain of 0 is no change
        changes[sizes == 0] = np.where(lone == 0, -np.inf, lone)
        if self.game.partition:
            changes[0] = -np.inf
        row, agent = divmod(int(changes.argmax()), len(barred))
        if swap_gain > changes[row, agent]:
            first, second = self.row_of[list(swap)]
            self.move(swap[0], second)
            self.move(swap[1], first)
            return swap
        if changes[row, agent] == -np.inf:
            return ()
        self.move(agent, row)
        return (agent,)

    def shake(self, random: np.random.Generator) -> None:
        """Merge two teams, bring a coalition together, and scatter a few agents."""
        game, count = self.game, len(self.row_of)
        source, target = random.integers(1, self.top, size=2)
        merged = np.flatnonzero((self.row_of == source) & (random.random() < 0.3))
        together = game.library.numbers(
            max(random.integers(len(game.values), size=4), key=game.values.item)
        )
        moves = [(agent, target) for agent in (*merged, *together)]
        scattered = random.integers(count, size=random.integers(count // 3 + 2))
        for agent, row in moves + [(agent, random.integers(1, self.top)) for agent in scattered]:
            if self.sizes[row] >= self.team_size:
                self.move(random.choice(np.flatnonzero(self.row_of == row)), self.row_of[agent])
            if self.sizes[row] < self.team_size:
                self.move(agent, row)


def improve(game: Game, team_size: int, record: Record, seed: int = 0) -> Iterator[None]:
    """An agent who has moved must stay for some turns. A search that stalls starts again."""
    if game.agents > _MOST_AT_ONCE:
        yield from _improve_in_parts(game, team_size, record)
    board, random, count = _Board(game, team_size), np.random.default_rng(seed), game.agents
    assert record.best is not None
    board.set(record.best)
    while True:
        barred, freed = np.zeros(count), defaultdict[int, list[int]](list)
        turn, best_turn, best, kept = 0, 0, board.welfare, board.row_of - 1
        tenures = (2 + random.integers(min(count // 3, 15) + 1, size=1024)).tolist()
        while turn < best_turn + 2 * count:
            turn += 1
            barred[freed.pop(turn, [])] = 0
            for agent in board.take_best_step(barred):
                barred[agent] = np.inf
                freed[turn + tenures[turn % 1024]].append(agent)
            if board.welfare > best + record.tolerance:
                best_turn, best, kept = turn, board.welfare, board.row_of - 1
            if turn % _MOVES_PER_STEP == 0 or turn == best_turn + 2 * count:
                if best > record.welfare + record.tolerance:
                    record.offer(kept, "local search")
                yield None
        if team_size >= count >= _ANNEALS_FROM and board.pairs.any() and random.random() < 0.5:
            board.set(
                (yield from _annealed(board.pairs, min(board.top + 1, board.rows - 1), random))
            )
        else:
            board.set(kept if random.random() < 0.8 else record.best)
            board.shake(random)


def _annealed(
    pairs: Values, teams: int, random: np.random.Generator
) -> Generator[None, None, Indices]:
    """The best of several simulated annealings on the pairs, all run at once.

    A block of agents at a time takes the teams with the most value plus Gumbel noise.
    """
    count, teams, order = (
        len(pairs),
        min(teams, _MOST_ANNEALED_TEAMS),
        random.permutation(len(pairs)),
    )
    pairs = pairs[np.ix_(order, order)] / np.abs(pairs).max()
    pairs = (pairs / np.sqrt(np.sum(pairs**2) / count)).astype(np.float32)
    inside = random.integers(teams, size=(count, 1, _REPLICAS)) == np.arange(teams)[:, None]
    inside, size = inside.astype(np.float32), count // _BLOCKS + 1
    noise = random.gumbel(size=2 * inside.size).astype(np.float32)
    for heat in np.geomspace(0.2, 0.04, _SWEEPS, dtype=np.float32):
        jitter = heat * noise[random.integers(inside.size) :][: inside.size].reshape(inside.shape)
        for block in (slice(first, first + size) for first in range(0, count, size)):
            worth = (pairs[block] @ inside.reshape(count, -1)).reshape(
                jitter[block].shape
            ) + jitter[block]
            inside[block] = worth == worth.max(axis=1, keepdims=True)
        if random.random() < 0.1:
            yield None
    welfares = np.sum(
        inside * (pairs @ inside.reshape(count, -1)).reshape(inside.shape), axis=(0, 1)
    )
    return inside[np.argsort(order), :, welfares.argmax()].argmax(axis=1)


def _improve_in_parts(game: Game, team_size: int, record: Record) -> Iterator[None]:
    random, library = np.random.default_rng(0), game.library
    profitable = incidence(library.take(np.flatnonzero(game.values > 0)))
    neighbours = profitable.T @ profitable
    while record.best is not None:
        team_of = record.best.copy()
        near = breadth_first_order(neighbours, random.integers(game.agents))[0][:_NEIGHBOURHOOD]
        inside = np.isin(team_of, team_of[near]) & (team_of != IDLE)
        inside[near] = True
        others = len(np.setdiff1d(team_of[~inside], [IDLE]))
        part = game.take(np.flatnonzero(library.totals(~inside) == 0))
        agents = np.flatnonzero(inside)
        if len(part.values) and len(agents) <= _MOST_AT_ONCE and others != game.teams:
            members = np.searchsorted(agents, part.library.members)
            sublibrary = replace(part.library, agents=tuple(agents), members=members)
            part = replace(part, library=sublibrary, teams=game.teams and game.teams - others)
            local = Record(partial(welfare_of, part), part.values, np.inf, Clock())
            local.offer(team_of[agents], "")
            yield from islice(improve(part, team_size, local, int(random.integers(1 << 30))), 3)
            found = np.asarray(local.best)
            team_of[agents] = np.where(found == IDLE, IDLE, found + team_of.max() + 1)
            record.offer(
                np.unique(np.append(team_of, IDLE), return_inverse=True)[1][:-1] - 1, "local search"
            )
        yield None
