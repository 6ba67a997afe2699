"""Clubs: sets of agents who play among themselves, but for a few transfers."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pcsg_jax.csg.reduce import grouped
from pcsg_jax.learning.fit.data import Indices

_FEWEST_GROUPS_PER_AGENT = 5  # with fewer, agents who mix freely fall into clubs by chance
_MOST_ACROSS = 0.2  # the share of meetings that may cross clubs
_SAME_CLUB = 0.25  # the share of one set's meetings that ties it to another
_MOST_SWEEPS = 20


def find_clubs(groups: Any) -> list[Indices]:
    """From a matrix of distinct groups × agents. Empty unless there are several.

    An agent who has played for two belongs to the one where it met most.
    """
    agents = groups.shape[1]
    if groups.nnz < _FEWEST_GROUPS_PER_AGENT * agents:
        return []
    meetings = csr_array(groups.T @ groups)
    meetings.setdiag(0)
    meetings.eliminate_zeros()
    club_of = _merged(meetings, _propagated(meetings))
    pairs = meetings.tocoo()
    across = pairs.data[club_of[pairs.row] != club_of[pairs.col]].sum()
    clubs = grouped(club_of)
    # A club must have a choice of whom to field.
    sizes = np.diff(csr_array(groups).indptr)
    if sum(len(club) > np.median(sizes) for club in clubs) < 2:
        return []
    return sorted(clubs, key=tuple) if across <= _MOST_ACROSS * pairs.data.sum() else []


def _propagated(meetings: csr_array) -> Indices:
    """Label propagation: each agent in turn joins those whom it meets most."""
    labels = np.arange(meetings.shape[0])
    for _ in range(_MOST_SWEEPS):
        before = labels.copy()
        for agent in np.flatnonzero(np.diff(meetings.indptr)):
            row = slice(*meetings.indptr[agent : agent + 2])
            labels[agent] = np.bincount(labels[meetings.indices[row]], meetings.data[row]).argmax()
        if np.array_equal(labels, before):
            break
    return labels


def _merged(meetings: csr_array, labels: Indices) -> Indices:
    """Propagation can part a club's starters from its reserves. This joins them again."""
    while True:
        labels = np.unique(labels, return_inverse=True)[1]
        members = csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        between = (members.T @ meetings @ members).tocoo()
        shares = between.data / between.sum(axis=1)[between.row] * (between.row != between.col)
        if shares.max(initial=0) < _SAME_CLUB:
            return labels
        labels[labels == between.row[shares.argmax()]] = between.col[shares.argmax()]
