"""One log as several regressions: with larger coalitions, and in ±1 coding.

The coalitions seen in a log are listed smallest first, so each keeps its index in all of them.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pcsg_jax.learning.fit.candidates import Candidates
from pcsg_jax.learning.fit.data import Data, Effects, Indices

LARGEST_BY_DEFAULT = 3

_GROUPS_PER_AGENT = 3
_MOST_CANDIDATES = 4096
_MOST_UNEVEN = 0.25  # an agent's share of the episodes, from a half
_MOST_ROWS_TIMES_CANDIDATES = 20_000_000


def is_affordable(candidates: float, data: Data) -> bool:
    """Whether to weigh so many candidates without being asked."""
    return candidates <= min(_MOST_CANDIDATES, _MOST_ROWS_TIMES_CANDIDATES / len(data))


def widened(data: Data) -> Data:
    """With the triples too, unless they may be too many, or the groups too few."""
    membership, firsts = data.log.membership, np.unique(data.groups, return_index=True)[1]
    agents = len(membership.agents)
    # In a screening design some triple fits by chance, whatever the payoffs.
    if len(firsts) < min(_GROUPS_PER_AGENT * (agents + 1), 2**agents):
        return data
    sizes = np.concatenate([np.diff(side.indptr)[firsts] for side in membership.sides]) * 1.0
    within_groups = np.sum(sizes * (sizes - 1) * (sizes - 2) / 6)
    triples = min(within_groups, math.comb(agents, LARGEST_BY_DEFAULT))
    if not triples or not is_affordable(len(data.library) + triples, data):
        return data
    return _with_candidates(data, Candidates.of(membership, LARGEST_BY_DEFAULT, None))


def up_to(data: Data, size: int) -> Data:
    """With only the coalitions of so many agents, or fewer."""
    kept = np.flatnonzero(data.library.sizes <= size)
    if len(kept) == len(data.library):
        return data
    candidates = data.candidates.take(kept)
    return replace(data, candidates=candidates, counts=data.counts[kept], hashes=data.hashes[kept])


def in_signs(data: Data) -> Data:
    return _with_candidates(data, replace(data.candidates, parity=True))


def is_balanced(data: Data) -> NDArray[np.bool_]:
    """Whether each coalition's ±1 term is far from a sum of its members' own.

    Of two agents who seldom meet, the parity is nearly the sum. It would fit two equal singles with
    one term, and so claim an interaction that the log has hardly seen.
    """
    library, rows = data.library, len(data) * len(data.log.membership.sides)
    shares = sum(side.sum(axis=0) for side in data.log.membership.sides) / rows
    has_even_members = library.totals(np.abs(shares - 0.5) > _MOST_UNEVEN) == 0
    is_common = data.counts >= len(data) / 2.0 ** (library.sizes + 1)
    return (library.sizes == 1) | (has_even_members & is_common)


def _with_candidates(data: Data, candidates: Candidates) -> Data:
    counts, hashes = candidates.census()
    return replace(data, candidates=candidates, counts=counts, hashes=hashes)


def expansion(data: Data, indices: Indices) -> tuple[Indices, Any]:
    """The coalitions over which these terms spread, and the terms × coalitions matrix of shares.

    The parity of C is the sum, over its non-empty subsets S, of (-2)^(|S| - 1) where S is present.
    """
    index_of = {tuple(members): j for j, members in enumerate(data.library.as_lists())}
    entries = [
        (row, index_of[subset], (-2) ** (size - 1))
        for row, members in enumerate(data.library.take(indices).as_lists())
        for size in range(1, len(members) + 1)
        for subset in itertools.combinations(members, size)
    ]
    rows, subsets, shares = np.array(entries, np.int64).reshape(-1, 3).T
    coalitions, columns = np.unique(subsets, return_inverse=True)
    return coalitions, csr_array((shares * 1.0, (rows, columns)), (len(indices), len(coalitions)))


def as_coalitions(data: Data, effects: Effects) -> Effects:
    """The same fit in 0/1 coding, whichever coding `data` has."""
    if not data.candidates.parity:
        return effects
    coalitions, shares = expansion(data, effects.indices)
    return Effects(coalitions, effects.values @ shares, effects.fixed)
