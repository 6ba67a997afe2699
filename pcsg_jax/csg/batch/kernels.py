"""Compiled loops over many value vectors on one library. What they leave unsolved is flagged."""

from typing import Any

import numpy as np

from pcsg_jax.csg.bits import first_bits, kernel, lowest_bit
from pcsg_jax.csg.contained.search import assign
from pcsg_jax.csg.game import MASK_BITS, Indices, Values
from pcsg_jax.csg.listed.prices import find_prices
from pcsg_jax.csg.listed.search import search

FEW = 28
_STEPS: Any = np.int64(2_000_000)  # a plain int would compile the callee again, for that literal


@kernel
def solve_few(
    starts: Indices,
    members: Indices,
    agents: int,
    rows: Any,
    columns: Any,
    earned: Any,
    solved: Any,
) -> None:
    """Packings where few coalitions are profitable, for any number of agents.

    `columns` says which coalition each entry of `rows` is for; without rows, they are in order.
    """
    holders = np.zeros(agents, np.int64)
    entry_of, index_of = np.zeros(FEW + 1, np.int64), np.zeros(FEW, np.int64)
    values = np.zeros(FEW + 1)
    rivals, stack, totals = (
        np.zeros(FEW, np.int64),
        np.zeros((2, FEW + 1), np.int64),
        np.zeros(FEW + 1),
    )
    for row in range(len(rows)):
        count = _profitable_by_value(rows[row], entry_of, values)
        if count > FEW:
            continue
        for slot in range(count):
            index_of[slot] = columns[row, entry_of[slot]] if len(columns) else entry_of[slot]
            for place in range(starts[index_of[slot]], starts[index_of[slot] + 1]):
                holders[members[place]] |= 1 << slot
        for slot in range(count):
            rivals[slot] = 0
            for place in range(starts[index_of[slot]], starts[index_of[slot] + 1]):
                rivals[slot] |= holders[members[place]]
        chosen = _heaviest_independent_set(count, values, rivals, stack, totals)
        for slot in range(count):
            earned[row, entry_of[slot]] = chosen >> slot & 1
            for place in range(starts[index_of[slot]], starts[index_of[slot] + 1]):
                holders[members[place]] = 0
        solved[row] = True


@kernel
def _profitable_by_value(row: Any, index_of: Indices, values: Values) -> int:
    """Insert the positive entries, largest first; stop once they are more than few."""
    count = 0
    for index in range(len(row)):  # without a branch, which would be mispredicted
        index_of[count] = index
        count += row[index] > 0
        if count > FEW:
            return count
    for slot in range(count):
        index, place = index_of[slot], slot
        while place and values[place - 1] < row[index]:
            index_of[place], values[place] = index_of[place - 1], values[place - 1]
            place -= 1
        index_of[place], values[place] = index, row[index]
    return count


@kernel
def _heaviest_independent_set(
    count: int, values: Values, rivals: Indices, stack: Any, totals: Values
) -> int:
    best, best_set, depth = 0.0, 0, 1
    stack[0, 0], stack[1, 0], totals[0] = first_bits(count), 0, 0.0
    while depth:
        depth -= 1
        available, taken, total = stack[0, depth], stack[1, depth], totals[depth]
        while available:
            slot = lowest_bit(available)
            available &= available - 1
            if available & rivals[slot]:  # otherwise leaving it out could gain nothing
                hope, rest = total, available
                while rest:
                    hope += values[lowest_bit(rest)]
                    rest &= rest - 1
                if hope + values[slot] <= best:
                    break
                stack[0, depth], stack[1, depth], totals[depth] = available, taken, total
                depth += hope > best
            available &= ~rivals[slot]
            taken, total = taken | 1 << slot, total + values[slot]
        if total > best:
            best, best_set = total, taken
    return best_set


@kernel
def _as_masks(
    starts: Indices, members: Indices, chosen: Indices, bit_of: Indices
) -> tuple[Indices, int]:
    """Masks for these coalitions over only the agents in them, and how many agents that is."""
    masks, used = np.zeros(len(chosen), np.int64), 0
    for slot in range(len(chosen)):
        for place in range(starts[chosen[slot]], starts[chosen[slot] + 1]):
            if bit_of[members[place]] == 0:
                used += 1
                bit_of[members[place]] = used
            masks[slot] |= 1 << (bit_of[members[place]] - 1 & 63)
    for index in chosen:
        for place in range(starts[index], starts[index + 1]):
            bit_of[members[place]] = 0
    return masks, used


@kernel
def solve_listed_rows(
    starts: Indices,
    members: Indices,
    agents: int,
    partition: bool,
    teams: int,
    rows: Any,
    earned: Any,
    solved: Any,
) -> None:
    """Dense values, partitions and capped teams, where at most 64 agents are involved."""
    bit_of, alone = np.zeros(agents, np.int64), np.zeros(agents)
    kept, values = np.zeros(rows.shape[1], np.int64), np.zeros(rows.shape[1])
    no_stop = np.zeros(1, np.int64)
    for row in range(len(rows)):
        if solved[row]:
            continue
        for agent in range(agents):
            alone[agent] = -np.inf if partition else 0.0
        for index in range(rows.shape[1]):
            if teams >= agents and starts[index + 1] == starts[index] + 1:
                agent = members[starts[index]]
                alone[agent] = max(alone[agent], rows[row, index])
        count = 0
        for index in range(rows.shape[1]):
            apart, value = 0.0, rows[row, index]
            for place in range(starts[index], starts[index + 1]):
                apart += alone[members[place]]
            is_single = starts[index + 1] == starts[index] + 1
            kept[count], values[count] = index, value
            count += value > apart or (is_single and (partition or value > 0))

        masks, used = _as_masks(starts, members, kept[:count], bit_of)
        solved[row] = used == 0 and not partition
        if not 0 < used <= MASK_BITS or (partition and used < agents):
            continue
        cap, worth = min(teams, used), values[:count]
        prices = find_prices(masks, worth, used, partition, cap, no_stop)
        chosen, found, proved, _ = search(
            masks, worth, prices, partition, cap, no_stop[:0], np.inf, _STEPS, no_stop
        )
        solved[row] = found and proved
        for slot in chosen:
            earned[row, kept[slot]] = solved[row]


@kernel
def solve_contained_rows(
    starts: Indices,
    members: Indices,
    partition: bool,
    team_size: int,
    teams: int,
    rows: Any,
    team_of: Any,
    solved: Any,
) -> None:
    """The contained rule, where few coalitions have a value. Other agents stay as they were."""
    agents = team_of.shape[1]
    bit_of, no_stop = np.zeros(agents, np.int64), np.zeros(1, np.int64)
    kept, values = np.zeros(rows.shape[1], np.int64), np.zeros(rows.shape[1])
    for row in range(len(rows)):
        count = 0
        for index in range(rows.shape[1]):
            kept[count], values[count] = index, rows[row, index]
            count += rows[row, index] != 0
        masks, used = _as_masks(starts, members, kept[:count], bit_of)
        if used > MASK_BITS or count > 4 * FEW:
            continue
        cap, steps = min(teams, used), _STEPS
        found, solved[row] = assign(
            masks, values[:count], used, partition, team_size, cap, steps, no_stop
        )
        # As in `solve`, a team holds only members who pay, and is split where nothing links them.
        for team in found:
            for slot in range(count):
                if values[slot] > 0 and masks[slot] & ~team == 0:
                    link = team if teams < agents else _linked(masks, values, team, masks[slot])
                    for place in range(starts[kept[slot]], starts[kept[slot] + 1]):
                        team_of[row, members[place]] = agents + lowest_bit(link)


@kernel
def _linked(masks: Indices, values: Values, team: int, seed: int) -> int:
    """The part of a team that chains of its profitable coalitions join to `seed`."""
    before = 0
    while seed != before:
        before = seed
        for slot in range(len(masks)):
            if values[slot] > 0 and masks[slot] & ~team == 0 and masks[slot] & seed:
                seed |= masks[slot]
    return seed


@kernel
def mark_earned(starts: Indices, members: Indices, team_of: Any, earned: Any) -> None:
    for row in range(len(earned)):
        for index in range(earned.shape[1]):
            team = team_of[row, members[starts[index]]]
            inside = team >= 0
            for place in range(starts[index] + 1, starts[index + 1]):
                inside &= team_of[row, members[place]] == team
            earned[row, index] = inside


@kernel
def total_matched(earned: Any, columns: Any, other_values: Any, other_columns: Any) -> Values:
    """Each row's welfare under other values, where both list only some of the coalitions."""
    totals = np.zeros(len(earned))
    for row in range(len(earned)):
        for entry in range(earned.shape[1]):
            if earned[row, entry]:
                for other in range(other_values.shape[1]):
                    same = other_columns[row, other] == columns[row, entry]
                    totals[row] += other_values[row, other] * same
    return totals


@kernel
def total_earned(rows: Any, earned: Any) -> Values:
    """Each row's welfare, summed in float64."""
    totals = np.zeros(len(rows))
    for row in range(len(rows)):
        for index in range(rows.shape[1]):
            if earned[row, index]:
                totals[row] += rows[row, index]
    return totals
