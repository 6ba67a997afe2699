"""Branch and bound for the `contained` rule: assign up to 64 agents to teams, one at a time.

It is a Russian doll search (Verfaillie, Lemaître and Schiex 1996). The last agent alone is solved
first, then the last two, and so on; each optimum bounds what the unassigned agents can earn
among themselves in the later, larger problems.
"""

from typing import Any

import numpy as np

from pcsg_jax.csg.bits import bit_count, first_bits, kernel, lowest_bit
from pcsg_jax.csg.game import Indices, Values

_ROUNDING = 1e-14


@kernel
def assign(
    masks: Indices,
    values: Values,
    agents: int,
    partition: bool,
    team_size: int,
    teams: int,
    steps: int,
    stop: Any,
) -> tuple[Indices, bool]:
    """A mask for each team, some of them empty, and whether they are proved to be the best.

    Unproved teams are still allowed ones. A partition needs `teams * team_size >= agents`.
    """
    order = _heaviest_first(masks, values, agents)
    ordered = np.zeros(len(masks), np.int64)
    tolerance = 0.0
    for index in range(len(masks)):
        tolerance += _ROUNDING * abs(values[index])
        for place in range(agents):
            ordered[index] |= (masks[index] >> order[place] & 1) << place

    best_teams, optimum_from = np.zeros(teams, np.int64), np.zeros(agents + 1)
    for first in range(agents - 1, -1, -1):
        optimum_from[first] = _extend(ordered, values, first, partition, team_size, best_teams)
        if steps > 0:
            steps = _improve(
                ordered,
                values,
                first,
                partition,
                team_size,
                best_teams,
                optimum_from,
                tolerance,
                steps,
                stop,
            )

    result = np.zeros(teams, np.int64)
    for team in range(teams):
        for place in range(agents):
            result[team] |= (best_teams[team] >> place & 1) << order[place]
    return result, steps > 0


@kernel
def _heaviest_first(masks: Indices, values: Values, agents: int) -> Indices:
    """Once the agents in the most valuable groups are placed, the bounds on the rest are tight."""
    weights, order = np.zeros(agents), np.zeros(agents, np.int64)
    for index in range(len(masks)):
        if bit_count(masks[index]) > 1:
            for agent in range(agents):
                weights[agent] += abs(values[index]) * (masks[index] >> agent & 1)
    for place in range(agents):
        for agent in range(agents):
            if weights[agent] > weights[order[place]]:
                order[place] = agent
        weights[order[place]] = -1.0
    return order


@kernel
def _earnings(masks: Indices, values: Values, team: int) -> float:
    total = 0.0
    for index in range(len(masks)):
        if masks[index] & ~team == 0:
            total += values[index]
    return total


@kernel
def _extend(
    masks: Indices, values: Values, agent: int, partition: bool, team_size: int, teams: Indices
) -> float:
    """Add one agent where it earns most, and return the teams' welfare."""
    welfare, best_gain, best_team = 0.0, -np.inf if partition else 0.0, -1
    for team in range(len(teams)):
        earned = _earnings(masks, values, teams[team])
        gain = _earnings(masks, values, teams[team] | 1 << agent) - earned
        welfare += earned
        if bit_count(teams[team]) < team_size and gain > best_gain:
            best_gain, best_team = gain, team
    if best_team >= 0:
        teams[best_team] |= 1 << agent
    return welfare + best_gain


@kernel
def _improve(
    masks: Indices,
    values: Values,
    first: int,
    partition: bool,
    team_size: int,
    best_teams: Indices,
    optimum_from: Values,
    tolerance: float,
    steps: int,
    stop: Any,
) -> int:
    """Solve the problem of the agents from `first` on, in place; return the steps left."""
    agents, idle = len(optimum_from) - 1, len(best_teams)
    teams, team_of = np.zeros(idle + 1, np.int64), np.full(agents, -1, np.int64)
    earned, opened = np.zeros(agents + 1), np.zeros(agents + 1, np.int64)
    gains, scratch = np.zeros((agents, idle + 1)), np.zeros((agents, idle + 1))

    agent, entering = first, True
    while agent >= first:
        if entering:
            entering, steps = False, steps - len(masks) - agents
            if steps <= 0 or stop[0]:
                return 0
            hope = _cross_bound(
                masks, values, first, agent, teams, team_of, opened[agent], team_size, scratch
            )
            hopeless = earned[agent] + hope + optimum_from[agent] <= optimum_from[first] + tolerance
            if agent > first and hopeless:
                agent -= 1
                continue
            for team in range(idle):
                allowed = team <= opened[agent] and bit_count(teams[team]) < team_size
                gains[agent, team] = (
                    scratch[agent, team] + scratch[agent, idle] if allowed else -np.inf
                )
            gains[agent, idle] = -np.inf if partition else 0.0

        if team_of[agent] >= 0:
            teams[team_of[agent]] &= ~(1 << agent)
        choice = idle
        for team in range(idle):
            if gains[agent, team] > gains[agent, choice]:
                choice = team
        if gains[agent, choice] == -np.inf:
            team_of[agent] = -1
            agent -= 1
            continue
        earned[agent + 1] = earned[agent] + gains[agent, choice]
        opened[agent + 1] = opened[agent] + (choice == opened[agent] and choice != idle)
        gains[agent, choice], team_of[agent] = -np.inf, choice
        teams[choice] |= 1 << agent
        if agent + 1 < agents:
            agent, entering = agent + 1, True
        elif earned[agents] > optimum_from[first] + tolerance:
            optimum_from[first] = earned[agents]
            for team in range(idle):
                best_teams[team] = teams[team]
    return steps


@kernel
def _cross_bound(
    masks: Indices,
    values: Values,
    first: int,
    next_agent: int,
    teams: Indices,
    team_of: Indices,
    opened: int,
    team_size: int,
    gains: Any,
) -> float:
    """The most that coalitions with both assigned and unassigned members can still add.

    It leaves in `gains[agent, team]` what an agent would complete by joining a team, and in the
    last column what the next agent is worth alone.
    """
    agents, idle = len(team_of), len(teams) - 1
    absent, assigned = first_bits(first), first_bits(next_agent)
    for agent in range(next_agent, agents):
        for team in range(min(opened + 1, idle)):
            gains[agent, team] = 0.0
    gains[next_agent, idle] = 0.0

    hope = 0.0
    for index in range(len(masks)):
        placed, open_part = masks[index] & assigned, masks[index] & ~assigned
        if masks[index] == 1 << next_agent:
            gains[next_agent, idle] += values[index]
        if placed == 0 or open_part == 0 or placed & absent:
            continue
        team = team_of[lowest_bit(placed)]
        if team == idle or placed & ~teams[team] or bit_count(teams[team] | open_part) > team_size:
            continue
        if bit_count(open_part) == 1:
            gains[lowest_bit(open_part), team] += values[index]
        else:
            hope += max(values[index], 0.0)
    for agent in range(next_agent, agents):
        best = 0.0
        for team in range(opened):
            best = max(best, gains[agent, team])
        hope += best
    return hope
