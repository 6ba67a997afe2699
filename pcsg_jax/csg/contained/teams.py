"""Teams, and what they earn. A structure is a label for each agent's team, or `IDLE`."""

import math

import numpy as np
from scipy.sparse import csr_array

from pcsg_jax.csg.game import IDLE, Game, Indices, Values, incidence, library_of_masks
from pcsg_jax.csg.reduce import grouped
from pcsg_jax.model.library import Library

MOST_TEAMS = 300_000
_TABLE_UP_TO = 18
_TEAMS_PER_PRODUCT = 20_000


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


def welfare_of(game: Game, team_of: Indices) -> float:
    return math.fsum(game.values[earned(game.library, team_of)])


def with_everyone(team_of: Indices, team_size: int, teams: int | None) -> Indices:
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


def pair_values(game: Game) -> tuple[Values, Values]:
    """What each agent is worth alone, and a symmetric matrix of what each two add."""
    library, table = game.library, np.zeros((game.agents, game.agents))
    small = library.sizes <= 2
    ends = (
        library.members[library.starts[:-1][small]],
        library.members[library.starts[1:][small] - 1],
    )
    np.add.at(table, ends, game.values[small])
    singles = np.diag(table).copy()
    np.fill_diagonal(table, 0)
    return singles, table + table.T


def containment(teams: Library, library: Library) -> csr_array:
    """A teams × coalitions matrix, with a 1 where the coalition lies inside the team."""
    shared = csr_array(incidence(teams) @ incidence(library).T)
    shared.data = (shared.data == library.sizes[shared.indices]).astype(np.int32)
    shared.eliminate_zeros()
    return shared


def earnings(teams: Library, library: Library, values: Values) -> Values:
    pieces = np.array_split(np.arange(len(teams)), len(teams) // _TEAMS_PER_PRODUCT + 1)
    return np.concatenate([containment(teams.take(piece), library) @ values for piece in pieces])


def subset_sums(library: Library, values: Values) -> Values:
    """What each set of agents earns, indexed by its bit mask."""
    agents = len(library.agents)
    table = np.zeros(1 << agents)
    np.add.at(table, library.totals(2.0 ** np.arange(agents)).astype(np.int64), values)
    for agent in range(agents):
        halves = table.reshape(-1, 2, 1 << agent)
        halves[:, 1] += halves[:, 0]
    return table


def candidate_teams(
    library: Library, values: Values, team_size: int, linked_only: bool
) -> tuple[Library, Values] | None:
    """The teams of up to this size with their earnings, or None if they are too many.

    With `linked_only`, a team may be left out if no chain of profitable coalitions holds it
    together: its pieces earn at least as much apart.
    """
    agents = len(library.agents)
    if agents <= _TABLE_UP_TO:
        table = subset_sums(library, values)
        masks = np.flatnonzero(np.bitwise_count(np.arange(len(table))) <= team_size)[1:]
        return library_of_masks(library.agents, masks), table[masks]

    teams = (
        _grown_teams(library, values, team_size) if linked_only else _all_teams(agents, team_size)
    )
    if teams is None:
        return None
    teams = Library(library.agents, teams.starts, teams.members)
    return teams, earnings(teams, library, values)


def _all_teams(agents: int, team_size: int) -> Library | None:
    total, ways = 0, 1
    for size in range(1, team_size + 1):
        ways = ways * (agents - size + 1) // size
        total += ways
        if total > MOST_TEAMS:
            return None
    return Library.up_to_size(agents, team_size)


def _grown_teams(library: Library, values: Values, team_size: int) -> Library | None:
    profitable = incidence(library.take(np.flatnonzero(values > 0)))
    neighbours = profitable.T @ profitable
    layers = [np.arange(len(library.agents))[:, None]]
    while len(layers) < team_size and len(layers[-1]):
        rows = layers[-1]
        if np.diff(csr_array(neighbours).indptr)[rows].sum() > 20 * MOST_TEAMS:
            return None
        teams = Library(library.agents, np.arange(len(rows) + 1) * rows.shape[1], rows.ravel())
        team, joiner = (incidence(teams) @ neighbours).nonzero()
        grown = np.sort(np.column_stack([rows[team], joiner]), axis=1)
        layers.append(np.unique(grown[(np.diff(grown) > 0).all(axis=1)], axis=0))
        if sum(map(len, layers)) > MOST_TEAMS:
            return None
    sizes = np.concatenate([np.full(len(rows), rows.shape[1]) for rows in layers])
    return Library.from_sizes(library.agents, sizes, np.concatenate([r.ravel() for r in layers]))
