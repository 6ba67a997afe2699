"""Prices for the agents, such that no coalition is worth more than its members cost.

The prices then add up to a bound on the welfare, and a structure falls short of that bound by
exactly the slack of its coalitions. The tightest prices solve the dual of the linear relaxation.
A small dense simplex finds them in microseconds; they are repaired at the end, so rounding or
an early stop can loosen the bound but never falsify it.
"""

from typing import Any

import numpy as np

from pcsg_jax.csg.bits import kernel, lowest_bit, mask_sum
from pcsg_jax.csg.game import Indices, Values

_PIVOTS_PER_ROW = 60
_SMALLEST_PIVOT = 1e-9
_GAIN_TOLERANCE = 1e-13


@kernel
def find_prices(
    masks: Indices, values: Values, agents: int, partition: bool, teams: int, stop: Any
) -> Values:
    """A price per agent, then the price of a team, which is 0 unless `teams` binds."""
    rows = agents + 1
    scale = 0.0
    for value in values:
        scale = max(scale, abs(value))
    # The starting basis leaves every agent idle, which a partition makes prohibitive.
    idle_value = -4.0 * agents * scale if partition else 0.0
    inverse, levels = np.zeros((rows, rows)), np.zeros(rows)
    prices, direction = np.zeros(rows), np.zeros(rows)
    for row in range(rows):
        inverse[row, row] = 1.0
        levels[row] = 1.0 + 1e-7 * ((row + 1) * 0.6180339887 % 1.0)  # uneven, against cycling
        prices[row] = idle_value
    levels[agents], prices[agents] = teams + (1e-3 if teams >= agents else 0.0), 0.0

    for _ in range(_PIVOTS_PER_ROW * rows):
        gain, entering, takes_a_team = -prices[agents], 0, 1.0
        for agent in range(agents):
            if idle_value - prices[agent] > gain:
                gain, entering, takes_a_team = idle_value - prices[agent], 1 << agent, 0.0
        for index in range(len(masks)):
            surplus = values[index] - prices[agents] - mask_sum(masks[index], prices)
            if surplus > gain:
                gain, entering, takes_a_team = surplus, masks[index], 1.0
        if gain <= _GAIN_TOLERANCE * scale or stop[0]:
            break
        for row in range(rows):
            direction[row] = mask_sum(entering, inverse[row]) + takes_a_team * inverse[row, agents]
        if not _pivot(inverse, levels, prices, direction, gain):
            break

    prices[agents] = max(prices[agents], 0.0) if teams < agents else 0.0
    for agent in range(agents):
        prices[agent] = max(prices[agent], idle_value)
    for index in range(len(masks)):
        surplus = values[index] - prices[agents] - mask_sum(masks[index], prices)
        prices[lowest_bit(masks[index])] += max(surplus, 0.0)
    return prices


@kernel
def _pivot(inverse: Any, levels: Values, prices: Values, direction: Values, gain: float) -> bool:
    rows = len(levels)
    leaving, step = -1, np.inf
    for row in range(rows):
        if direction[row] > _SMALLEST_PIVOT and levels[row] < step * direction[row]:
            leaving, step = row, levels[row] / direction[row]
    if leaving < 0:
        return False
    for column in range(rows):
        inverse[leaving, column] /= direction[leaving]
        prices[column] += gain * inverse[leaving, column]
    for row in range(rows):
        if row != leaving and direction[row] != 0.0:
            levels[row] = max(levels[row] - step * direction[row], 0.0)
            for column in range(rows):
                inverse[row, column] -= direction[row] * inverse[leaving, column]
    levels[leaving] = step
    return True
