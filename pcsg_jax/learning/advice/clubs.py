"""Clubs: sets of agents who play among themselves, but for a few transfers."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pcsg_jax.csg.reduce import grouped
from pcsg_jax.learning.advice.linear import FALSE_ALARM, meetings
from pcsg_jax.learning.fit.data import Indices

_FEWEST_GROUPS_PER_AGENT = 5  # with fewer, agents who mix freely fall into clubs by chance
_MOST_ACROSS = 0.2  # the share of meetings that may cross clubs
_SAME_CLUB = 0.25  # the share of one set's meetings that ties it to another
_MOST_SWEEPS = 20
_MOST_TRIED = 1000  # groups, each as a stray


def find_clubs(groups: Any, repeats: Indices) -> list[Indices]:
    """From a matrix of distinct groups × agents. Empty unless there are several.

    An agent who has played for two belongs to the one where it met most.
    """
    return sorted(_despite_transfers(groups) or _never_met(groups, repeats), key=tuple)


def _parts(groups: Any) -> tuple[Indices, Indices, Indices]:
    """Each agent's part in the graph of who has met; each part's places, and surplus of ties.

    A part that has just enough ties to hold together has a surplus of -1.
    """
    count, part_of = connected_components(meetings(groups), directed=False)
    firsts = groups.indices[groups.indptr[:-1][np.diff(groups.indptr) > 0]]
    seen, rows = (np.bincount(part_of[each], minlength=count) for each in (groups.indices, firsts))
    return part_of, seen * (seen > rows), seen - rows - np.bincount(part_of)


def _never_met(groups: Any, repeats: Indices) -> list[Indices]:
    """The parts, unless a short log could fall apart so by chance.

    Each companion in a group was found within the part. To name the parts costs as much, per agent.
    """
    part_of, seen, surplus = _parts(groups)
    shares = seen[seen > 0] / seen.sum()
    if math.lgamma(len(shares) + 1) - surplus[seen > 0] @ np.log(shares) < -math.log(FALSE_ALARM):
        return []
    # One episode is a stray if it alone joins parts that each have ties to spare.
    is_kept = np.ones(len(repeats), bool)
    for row in np.flatnonzero(repeats == 1) if len(repeats) <= _MOST_TRIED else ():
        is_kept[row] = False
        without, _, surplus = _parts(groups[is_kept])
        ends = np.unique(without[groups[[row]].indices])
        is_kept[row] = len(ends) < 2 or surplus[ends].min() < 0
        part_of = part_of if is_kept[row] else without
    return grouped(part_of)


def _despite_transfers(groups: Any) -> list[Indices]:
    if groups.nnz < _FEWEST_GROUPS_PER_AGENT * groups.shape[1]:
        return []
    met = meetings(groups)
    met.setdiag(0)
    met.eliminate_zeros()
    club_of = _merged(met, _propagated(met))
    pairs = met.tocoo()
    across = pairs.data[club_of[pairs.row] != club_of[pairs.col]].sum()
    clubs = grouped(club_of)
    # A club must have a choice of whom to field.
    sizes = np.diff(csr_array(groups).indptr)
    if sum(len(club) > np.median(sizes) for club in clubs) < 2:
        return []
    return clubs if across <= _MOST_ACROSS * pairs.data.sum() else []


def _propagated(met: csr_array) -> Indices:
    """Label propagation: each agent in turn joins those whom it meets most."""
    labels = np.arange(met.shape[0])
    for _ in range(_MOST_SWEEPS):
        before = labels.copy()
        for agent in np.flatnonzero(np.diff(met.indptr)):
            row = slice(*met.indptr[agent : agent + 2])
            labels[agent] = np.bincount(labels[met.indices[row]], met.data[row]).argmax()
        if np.array_equal(labels, before):
            break
    return labels


def _merged(met: csr_array, labels: Indices) -> Indices:
    """Propagation can part a club's starters from its reserves. This joins them again."""
    while True:
        labels = np.unique(labels, return_inverse=True)[1]
        members = csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        between = (members.T @ met @ members).tocoo()
        shares = between.data / between.sum(axis=1)[between.row] * (between.row != between.col)
        if shares.max(initial=0) < _SAME_CLUB:
            return labels
        labels[labels == between.row[shares.argmax()]] = between.col[shares.argmax()]
