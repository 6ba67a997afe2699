"""The `contained` rule: a team earns the value of every coalition inside it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcsg_jax.csg import tiny
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import MASK_BITS, Game, Indices
from pcsg_jax.csg.listed import solve_listed
from pcsg_jax.csg.reduce import agent_groups, grouped
from pcsg_jax.csg.teams import candidate_teams
from pcsg_jax.errors import InputError
from pcsg_jax.model.library import Library

IDLE = -1
_BRIEF_STEPS = 1_000_000
_PATIENT_STEPS = 1_000_000_000


class Assignment(NamedTuple):
    team_of: Indices  # a label for each agent, or IDLE
    bound: float
    proved: bool
    method: str


def teams_of(agents: tuple[object, ...], team_of: Indices) -> Library:
    groups = [group for group in grouped(team_of) if team_of[group[0]] != IDLE]
    members = np.concatenate([np.zeros(0, np.int64), *groups])
    return Library.from_sizes(agents, [len(group) for group in groups], members)


def earned(library: Library, team_of: Indices) -> np.ndarray:
    """Whether each coalition lies inside one team."""
    teams = team_of[library.members]
    leaders = teams[library.starts[:-1]]
    strays = np.bincount(library.owners, teams != leaders[library.owners], len(library))
    return (strays == 0) & (leaders != IDLE)


def solve_contained(game: Game, team_size: int, method: str, clock: Clock) -> Assignment:
    """A partition must be possible: the teams must have room for every agent."""
    game = game.take(np.flatnonzero((game.values != 0) & (game.library.sizes <= team_size)))
    # Without the cap on teams the game falls into parts; often the cap then holds anyway.
    free = _solve_in_parts(replace(game, teams=None), team_size, method, clock)
    best = free._replace(team_of=_tidied(game, free.team_of, split=True))
    relevant = np.unique(game.library.members)
    if game.teams is not None and len(set(best.team_of[relevant]) - {IDLE}) > game.teams:
        linked = replace(game, library=game.library.without_unused_agents())
        capped = _solve_linked(linked, team_size, method, clock)
        team_of = np.full(game.agents, IDLE)
        team_of[relevant] = capped.team_of
        bound = min(capped.bound, free.bound)
        best = capped._replace(team_of=_tidied(game, team_of, split=False), bound=bound)
    if game.partition:
        best.team_of[np.setdiff1d(np.arange(game.agents), relevant)] = IDLE
        best = best._replace(team_of=_with_everyone(best.team_of, team_size, game.teams))
    return best


def _solve_in_parts(game: Game, team_size: int, method: str, clock: Clock) -> Assignment:
    library = game.library
    # A loss between two parts never arises, for nothing profitable draws them into one team.
    part_of = agent_groups(library.take(np.flatnonzero(game.values > 0)))
    inside = np.flatnonzero(earned(library, part_of))
    team_of = np.arange(game.agents) if game.partition else np.full(game.agents, IDLE)
    bounds, proved, methods = [], True, set()
    for group in grouped(part_of[library.members[library.starts[inside]]]):
        part = game.take(inside[group])
        members = np.unique(part.library.members)
        part = replace(part, library=part.library.without_unused_agents())
        result = _solve_linked(part, team_size, method, clock)
        labels = np.unique(result.team_of, return_inverse=True)[1]
        team_of[members] = np.where(result.team_of == IDLE, IDLE, members[labels])
        bounds.append(_welfare(part, result.team_of) if result.proved else result.bound)
        proved &= result.proved
        methods.add(result.method)
    return Assignment(team_of, math.fsum(bounds), proved, "+".join(sorted(methods)) or "reduction")


def _solve_linked(game: Game, team_size: int, method: str, clock: Clock) -> Assignment:
    """Try the methods from the quickest on, keeping the best assignment and the tightest bound."""
    team_size = min(team_size, game.agents)
    attempts: dict[str, list[Callable[..., Assignment | None]]] = {
        "auto": [
            _by_trying_all,
            partial(_by_search, steps=_BRIEF_STEPS),
            partial(_by_listing, method="auto"),
            partial(_by_search, steps=_PATIENT_STEPS),
            _by_highs,
        ],
        "search": [partial(_by_search, steps=1 << 62)],
        "dp": [partial(_by_listing, method="dp")],
        "highs": [_by_highs],
    }
    nobody = np.full(game.agents, IDLE)
    team_of = _with_everyone(nobody, team_size, game.teams) if game.partition else nobody
    best, tried = Assignment(team_of, game.values.clip(0).sum(), False, "greedy"), False
    for attempt in attempts[method]:
        result = attempt(game, team_size, clock)
        if result is None:
            continue
        team_of = max(result.team_of, best.team_of, key=partial(_welfare, game))
        best, tried = result._replace(team_of=team_of, bound=min(result.bound, best.bound)), True
        if best.proved or clock.expired:
            break
    if not (tried or clock.expired):
        raise InputError(f"Method {method!r} cannot take {game.agents} linked agents. Use 'auto'.")
    return best


def _by_search(game: Game, team_size: int, clock: Clock, steps: int) -> Assignment | None:
    if game.agents > MASK_BITS:
        return None
    from pcsg_jax.csg.assignment import assign

    count = min(game.teams or game.agents, game.agents)
    arguments = game.masks(), game.values, game.agents, game.partition, team_size, count
    job = partial(assign, *arguments, steps, clock.stop)
    masks, proved = job() if steps <= _BRIEF_STEPS else clock.run(job)
    return Assignment(_labels(masks, game.agents), math.inf, proved, "search")


def _by_trying_all(game: Game, team_size: int, clock: Clock) -> Assignment | None:
    if game.agents > tiny.MOST_AGENTS:
        return None
    return Assignment(
        _labels(tiny.best_teams(game, team_size), game.agents), math.inf, True, "search"
    )


def _labels(masks: Indices, agents: int) -> Indices:
    inside = masks[:, None] >> np.arange(agents) & 1
    return np.where(inside.any(axis=0), inside.argmax(axis=0), IDLE)


def _by_listing(game: Game, team_size: int, clock: Clock, method: str) -> Assignment | None:
    candidates = candidate_teams(game.library, game.values, team_size, game.teams is None)
    if candidates is None:
        return None
    answer = solve_listed(Game(*candidates, game.partition, game.teams), method, clock)
    if answer.chosen is None:
        return None
    teams, team_of = candidates[0].take(answer.chosen), np.full(game.agents, IDLE)
    team_of[teams.members] = teams.owners
    return Assignment(team_of, answer.bound, answer.proved, answer.method)


def _by_highs(game: Game, team_size: int, clock: Clock) -> Assignment | None:
    from pcsg_jax.csg.assignment_mip import assign_by_highs

    team_of, bound, proved = assign_by_highs(game, team_size, clock)
    if team_of is None:
        return None
    confirmed = _welfare(game, team_of) >= bound - 1e-9 * np.abs(game.values).sum()
    return Assignment(team_of, bound, proved and confirmed, "highs")


def _welfare(game: Game, team_of: Indices) -> float:
    return math.fsum(game.values[earned(game.library, team_of)])


def _tidied(game: Game, team_of: Indices, split: bool) -> Indices:
    """No worse an assignment, without members who add nothing and, if `split`, loose teams."""
    paying = game.library.take(np.flatnonzero(earned(game.library, team_of) & (game.values > 0)))
    if split:
        team_of = np.where(team_of == IDLE, IDLE, agent_groups(paying))
    if game.partition:
        return team_of
    return np.where(np.isin(np.arange(game.agents), paying.members), team_of, IDLE)


def _with_everyone(team_of: Indices, team_size: int, teams: int | None) -> Indices:
    """Place idle agents alone while teams may be opened, and then wherever there is room."""
    team_of = team_of.copy()
    placed = team_of != IDLE
    team_of[placed] = np.unique(team_of[placed], return_inverse=True)[1]
    sizes = np.bincount(team_of[placed]).tolist()
    roomy = 0
    for agent in np.flatnonzero(~placed):
        if teams is None or len(sizes) < teams:
            team_of[agent] = len(sizes)
            sizes.append(1)
            continue
        while sizes[roomy] >= team_size:
            roomy += 1
        team_of[agent] = roomy
        sizes[roomy] += 1
    return team_of
