"""Branch and bound for up to 64 agents, on the slack that prices leave.

The lowest free agent is placed first, in its coalitions of least slack first. The allowance for
total slack doubles from pass to pass, so good structures are met before bad ones are explored.
A table of the sets of agents already reached makes it a dynamic programme where bounds fail.
"""

from typing import Any

import numpy as np

from pcsg_jax.csg.bits import UNLIMITED, first_bits, kernel, lowest_bit, mask_sum, scramble
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Answer, Game, Indices, Values
from pcsg_jax.csg.listed.prices import find_prices

_ROUNDING = 4e-15
_IDLE = -1
_TABLE_BITS_MOST = 22
_BRIEF_STEPS = 20_000_000
_BRIEF_COALITIONS = 3000


def solve_by_search(game: Game, clock: Clock, steps: int = UNLIMITED) -> Answer:
    """Gives up, unproved, after trying `steps` coalitions."""
    masks, teams = game.masks(), min(game.teams or game.agents, game.agents)
    excluded = signatures([masks[choice] for choice in game.excluded])

    def run() -> Answer:
        prices = find_prices(masks, game.values, game.agents, game.partition, teams, clock.stop)
        chosen, found, proved, bound = search(
            masks, game.values, prices, game.partition, teams, excluded, np.inf, steps, clock.stop
        )
        return Answer(chosen if found else None, bound, proved, "search")

    is_brief = steps <= _BRIEF_STEPS and len(masks) <= _BRIEF_COALITIONS
    return run() if is_brief else clock.run(run)


def signatures(structures: list[Indices]) -> Indices:
    """A hash for each structure of masks, as `search` works it out."""
    hashes = [np.array([scramble(mask) for mask in masks], np.int64) for masks in structures]
    return np.array([np.bitwise_xor.reduce(each, initial=0) for each in hashes], np.int64)


@kernel
def search(
    masks: Indices,
    values: Values,
    prices: Values,
    partition: bool,
    teams: int,
    excluded: Indices,
    ceiling: float,
    steps: int,
    stop: Any,
) -> tuple[Indices, bool, bool, float]:
    """The best structure with less slack than `ceiling`: (chosen, found, proved, bound)."""
    agents = len(prices) - 1
    total, magnitude = teams * prices[agents], teams * prices[agents]
    for agent in range(agents):
        total += prices[agent]
        magnitude += abs(prices[agent])
    tolerance = _ROUNDING * magnitude
    options = _options_by_agent(masks, values, prices, partition)
    most_slack = teams * prices[agents]
    for agent in range(agents):
        if options[0][agent + 1] > options[0][agent]:
            most_slack += options[2][options[0][agent + 1] - 1]

    # A short first dive sets the scale. Each later pass is exhaustive below its allowance.
    chosen, count = np.zeros(agents, np.int64), -1
    allowance, ruled_out, budget = ceiling, 0.0, 64 * agents
    used: Any = np.int64(0)  # a plain 0 would compile `_descend` again, for that literal
    diving = True
    while True:
        slack, found, used = _descend(
            options, prices, teams, excluded, allowance, tolerance, budget, used, stop, chosen
        )
        if found >= 0:
            count, ceiling = found, slack - tolerance
        finished = used <= budget
        if finished:
            ruled_out = min(allowance, ceiling)
        proved = ruled_out >= ceiling
        steps -= used
        if proved or steps <= 0 or not (finished or diving):
            return chosen[: max(count, 0)], count >= 0, proved, total - ruled_out + tolerance
        allowance = min(ceiling, most_slack) / 64 if diving else 2 * allowance
        if allowance >= min(ceiling, most_slack):
            allowance = ceiling
        diving, budget = False, steps


@kernel
def _options_by_agent(
    masks: Indices, values: Values, prices: Values, partition: bool
) -> tuple[Indices, Indices, Values, Indices]:
    """Each agent's options as lowest member, by rising slack: (starts, masks, slacks, index)."""
    agents = len(prices) - 1
    idlers = 0 if partition else agents
    starts = np.zeros(agents + 2, np.int64)
    for agent in range(idlers):
        starts[agent + 2] = 1
    for mask in masks:
        starts[lowest_bit(mask) + 2] += 1
    for agent in range(agents):
        starts[agent + 2] += starts[agent + 1]

    size = len(masks) + idlers
    grouped, slacks, origins = np.zeros(size, np.int64), np.zeros(size), np.zeros(size, np.int64)
    for index in range(-idlers, len(masks)):
        mask = 1 << (index + idlers) if index < 0 else masks[index]
        worth = 0.0 if index < 0 else values[index] - prices[agents]
        place = starts[lowest_bit(mask) + 1]
        starts[lowest_bit(mask) + 1] += 1
        slacks[place] = max(mask_sum(mask, prices) - worth, 0.0)
        grouped[place], origins[place] = mask, max(index, _IDLE)
    for agent in range(agents):
        _sort_by_slack(slacks, grouped, origins, starts[agent], starts[agent + 1])
    return starts, grouped, slacks, origins


@kernel
def _sort_by_slack(slacks: Values, masks: Indices, origins: Indices, start: int, stop: int) -> None:
    """Shell sort: NumPy's would add seconds to the first compilation."""
    stride = 1
    while 9 * stride < stop - start:
        stride = 3 * stride + 1
    while stride:
        for index in range(start + stride, stop):
            slack, mask, origin, place = slacks[index], masks[index], origins[index], index
            while place - stride >= start and slacks[place - stride] > slack:
                source = place - stride
                slacks[place], masks[place] = slacks[source], masks[source]
                origins[place], place = origins[source], source
            slacks[place], masks[place], origins[place] = slack, mask, origin
        stride //= 3


@kernel
def _descend(
    options: tuple[Indices, Indices, Values, Indices],
    prices: Values,
    teams: int,
    excluded: Indices,
    allowance: float,
    tolerance: float,
    budget: int,
    last_used: int,
    stop: Any,
    chosen: Indices,
) -> tuple[float, int, int]:
    """One depth-first pass: the least slack found, its count in `chosen` or -1, and the steps.

    A pass that was cut short reports more steps than its budget.
    """
    starts, masks, slacks, origins = options
    agents = len(prices) - 1
    everyone = first_bits(agents)
    table_size = 64
    while table_size < last_used // 2 and table_size < 1 << _TABLE_BITS_MOST:
        table_size *= 2
    seen_sets, seen_teams = np.zeros(table_size, np.int64), np.zeros(table_size, np.int64)
    seen_slacks = np.zeros(table_size)
    cursors, spent = np.zeros(agents + 1, np.int64), np.zeros(agents + 1)
    placed, formed = np.zeros(agents + 1, np.int64), np.zeros(agents + 1, np.int64)
    best, count, steps, depth = np.inf, -1, 0, 0

    while depth >= 0:
        if steps > budget or (stop[0] and steps > 64 * agents):
            return best, count, budget + 1
        busy, room = placed[depth], allowance - spent[depth]
        option, end = cursors[depth], starts[lowest_bit(~busy) + 1]
        while option < end and slacks[option] < room and masks[option] & busy:
            option += 1
        steps += 1 + (option - cursors[depth]) // 4
        if option == end or slacks[option] >= room:
            depth -= 1
            continue
        cursors[depth] = option + 1
        busy, slack = busy | masks[option], spent[depth] + slacks[option]
        team_count = formed[depth] + (teams < agents and origins[option] != _IDLE)
        if team_count > teams:
            continue

        if busy == everyone:
            slack += prices[agents] * (teams - team_count)
            if slack < allowance and not _is_excluded(options, cursors, depth, excluded):
                best, allowance, count = slack, slack - tolerance, 0
                for level in range(depth + 1):
                    if origins[cursors[level] - 1] != _IDLE:
                        chosen[count] = origins[cursors[level] - 1]
                        count += 1
            continue
        if len(excluded) == 0:  # otherwise the worse way here may lead to the answer
            entry = (scramble(busy) + team_count) & (table_size - 1)
            same = seen_sets[entry] == busy and seen_teams[entry] == team_count
            if same and seen_slacks[entry] <= slack + tolerance:
                continue
            seen_sets[entry], seen_teams[entry], seen_slacks[entry] = busy, team_count, slack
        depth += 1
        placed[depth], spent[depth], formed[depth] = busy, slack, team_count
        cursors[depth] = starts[lowest_bit(~busy)]
    return best, count, min(steps, budget)


@kernel
def _is_excluded(
    options: tuple[Indices, Indices, Values, Indices],
    cursors: Indices,
    depth: int,
    excluded: Indices,
) -> bool:
    signature = 0
    for level in range(depth + 1):
        if options[3][cursors[level] - 1] != _IDLE:
            signature ^= scramble(options[1][cursors[level] - 1])
    for other in excluded:  # noqa: SIM110  (numba compiles no generator here)
        if other == signature:
            return True
    return False
