"""The `contained` rule through HiGHS, for games whose teams are too many to list."""

import math

import numpy as np
from scipy.sparse import bmat, csr_array, eye_array, kron

from pcsg_jax.common.errors import InputError
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.contained.teams import welfare_of
from pcsg_jax.csg.game import IDLE, Answer, Game, Values, incidence
from pcsg_jax.csg.highs import Programme, solve_integral
from pcsg_jax.model.library import Library

_MOST_ENTRIES = 5_000_000


def earning_rows(library: Library, values: Values) -> tuple[csr_array, Values]:
    """Rows over a team's agents and then its coalitions, and their upper limits.

    A gain needs each of its members, and all of a loss's members bring it.
    """
    losses, needed = np.flatnonzero(values < 0), np.flatnonzero(values[library.owners] > 0)
    by_agent, by_coalition = (eye_array(len(n), format="csr") for n in (library.agents, library))
    rows = [
        [-by_agent[library.members[needed]], by_coalition[library.owners[needed]]],
        [incidence(library)[losses], -by_coalition[losses]],
    ]
    return bmat(rows, "csr"), np.append(np.zeros(len(needed)), library.sizes[losses] - 1)


def assign_by_highs(game: Game, team_size: int, clock: Clock) -> Answer | None:
    """Under a time limit, a game that is too large for it gets None.

    Every team has a variable for each agent, who is in it or not, and for each coalition, which
    lies inside it or not.
    """
    library, agents = game.library, game.agents
    teams = min(game.teams or agents, agents)
    if teams * (len(library.members) + agents) > _MOST_ENTRIES:
        if clock.is_limited:
            return None
        raise InputError(
            f"{agents:,} linked agents, {len(library):,} coalitions and up to {teams:,} teams are "
            f"too many for the contained rule: the limit is {_MOST_ENTRIES:,} for teams times "
            "memberships. Cap the team size or the number of teams, or set a time limit."
        )
    links, link_upper = earning_rows(library, game.values)
    one_team = bmat([[links], [csr_array(np.arange(links.shape[1])[None] < agents, dtype=float)]])
    one_upper = np.append(link_upper, team_size)
    # Teams are alike, so agent i need only be offered the first i + 1.
    offered = np.ones((teams, agents + len(library)), bool)
    offered[:, :agents] = np.arange(teams)[:, None] <= np.arange(agents)
    placed_once = kron(np.ones((1, teams)), eye_array(agents, agents + len(library)))
    matrix = bmat([[kron(eye_array(teams), one_team)], [placed_once]], format="csc")
    upper = np.concatenate([np.tile(one_upper, teams), np.ones(agents)])
    lower = np.full(len(upper), -np.inf)
    lower[-agents:] = 1 if game.partition else 0
    values = np.tile(np.append(np.zeros(agents), game.values), teams)

    kept = np.flatnonzero(offered)
    outcome = solve_integral(Programme(values[kept], matrix[:, kept], lower, upper), clock)
    bound = min(outcome.bound, game.values[game.values > 0].sum())
    if outcome.point is None:
        return Answer(None, math.inf if outcome.proved else bound, False, "highs")
    point = np.zeros(offered.shape)
    point[offered] = outcome.point
    inside = point[:, :agents] > 0.5
    placings = inside.sum(axis=0)
    if (
        placings.max() > 1
        or placings.min() < game.partition
        or inside.sum(axis=1).max() > team_size
    ):
        return Answer(None, bound, False, "highs")
    team_of = np.where(placings, inside.argmax(axis=0), IDLE)
    confirmed = welfare_of(game, team_of) >= bound - 1e-9 * np.abs(game.values).sum()
    return Answer(team_of, bound, outcome.proved and confirmed, "highs")
