"""Games of a few agents, by trying every structure: done before a compiled solver could load."""

from functools import cache

import numpy as np

from pcsg_jax.csg.contained.teams import subset_sums
from pcsg_jax.csg.game import Game, Indices

MOST_AGENTS = 7


def best_teams(game: Game, team_size: int) -> Indices:
    """The masks of the best teams under the contained rule; some may be empty."""
    structures = _allowed(game.agents, game.partition, team_size, game.teams or game.agents)
    return structures[np.argmax(subset_sums(game.library, game.values)[structures].sum(axis=1))]


@cache
def _allowed(agents: int, partition: bool, team_size: int, teams: int) -> Indices:
    """A row of team masks for each structure."""
    structures: list[tuple[int, ...]] = [()]
    for bit in (1 << agent for agent in range(agents)):
        idle = [] if partition else structures
        alone = [(*masks, bit) for masks in structures if len(masks) < teams]
        joined = [
            (*masks[:place], mask | bit, *masks[place + 1 :])
            for masks in structures
            for place, mask in enumerate(masks)
            if mask.bit_count() < team_size
        ]
        structures = idle + alone + joined
    return np.array([masks + (0,) * (agents - len(masks)) for masks in structures], np.int64)
