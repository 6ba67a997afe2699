"""The field's test distributions for complete games."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.csg.game import Values
from pcsg_jax.csg.limits import check_fits


def _uniform(random: Generator, sizes: Values) -> Values:
    return sizes * random.random(len(sizes))


def _normal(random: Generator, sizes: Values) -> Values:
    return 10.0 * sizes + random.normal(0, 0.1, len(sizes))


def _ndcs(random: Generator, sizes: Values) -> Values:
    return sizes + np.sqrt(sizes, dtype=float) * random.standard_normal(len(sizes))


def _modified_uniform(random: Generator, sizes: Values) -> Values:
    values = 10 * _uniform(random, sizes)
    lucky = random.random(len(sizes)) < 0.2
    values[lucky] += random.uniform(0, 50, lucky.sum())
    return values


def _agent_based(random: Generator, sizes: Values) -> Values:
    values = np.zeros(len(sizes))
    for agent, power in enumerate(random.uniform(0, 10, int(sizes[-1]))):
        with_agent = values.reshape(-1, 2, 1 << agent)[:, 1]
        with_agent += random.uniform(0, 2 * power, with_agent.shape)
    return values


DISTRIBUTIONS: dict[str, Callable[[Generator, Values], Values]] = {
    "uniform": _uniform,
    "normal": _normal,
    "ndcs": _ndcs,
    "modified_uniform": _modified_uniform,
    "agent_based": _agent_based,
}


def random_game(distribution: str, agents: int, seed: int = 0) -> Values:
    """The 2ⁿ values of a complete game, in bit mask order. With s the coalition's size:

    - `uniform`: U(0, s)
    - `normal`: N(10s, 0.1²)
    - `ndcs`: normal, with mean and variance s
    - `modified_uniform`: U(0, 10s), plus U(0, 50) with probability 0.2
    - `agent_based`: agent i has a power pᵢ ~ U(0, 10), and adds U(0, 2pᵢ) to each coalition

    Args:
        distribution: One of these names.
        agents: n.
        seed: For NumPy's generator.

    Returns:
        The values, for `solve_complete`.

    >>> random_game("ndcs", agents=3).shape
    (8,)
    """
    require_choice("distribution", distribution, DISTRIBUTIONS)
    if agents < 1:
        raise InputError(f"A game needs at least one agent, not {agents}.")
    check_fits(agents)
    sizes = np.bitwise_count(np.arange(1 << agents, dtype=np.uint32))
    values = DISTRIBUTIONS[distribution](np.random.default_rng(seed), sizes)
    values[0] = 0
    return values
