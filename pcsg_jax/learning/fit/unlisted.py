"""All coalitions as a log's candidates. One is written down only when a search offers it.

It then joins the end of the library, so every other keeps its index.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.padding import ROW_UNIT, bucket_size
from pcsg_jax.device.programs import program
from pcsg_jax.fitting.search.beam import wanted_by
from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE, FEWEST_COLUMNS, Candidates
from pcsg_jax.learning.fit.data import Data, Effects, Floats, Indices
from pcsg_jax.learning.fit.equations import residuals
from pcsg_jax.learning.fit.selectors import MOST_BY_SIZE
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Packed
from pcsg_jax.model.storage.packed import WORD
from pcsg_jax.model.unlisted import log_size_prior

Members = Any  # a NumPy row of flags for each coalition, and a column for each agent

_LEAST_PRIOR = 1e-37  # which float32 still holds


def opened(data: Data) -> Data:
    """With every other coalition as a candidate too."""
    return replace(data, listed=data)


def prior_of(data: Data, indices: Indices) -> Floats:
    """Each one's share of the prior over all coalitions."""
    by_size = np.exp(log_size_prior(len(data.library.agents)))
    return np.maximum(by_size[data.library.sizes[indices]], _LEAST_PRIOR)


def size_totals(data: Data) -> Floats:
    """How many candidates of each size share the prior of that size.

    Among all coalitions, the prior of a size halves with each member beyond a pair. Listed singles
    and pairs count as they do alone, so that the scores of the two libraries can be compared.
    """
    if data.listed is None:
        return np.bincount(data.library.sizes).astype(float)
    shares = np.exp(log_size_prior(len(data.library.agents))).clip(_LEAST_PRIOR)
    listed = size_totals(data.listed)[: DEFAULT_MAX_SIZE + 1]
    return np.append(listed, (1 / shares[len(listed) :] / 2**DEFAULT_MAX_SIZE).round())


def members_of(data: Data, indices: Indices) -> Members:
    library = data.library.take(indices)
    members = np.zeros((len(library), len(library.agents)), bool)
    members[library.owners, library.members] = True
    return members


def with_one_fewer(members: Members) -> Members:
    rows, agents = np.nonzero(members & (members.sum(axis=1, keepdims=True) > 1))
    return members[rows] & (agents[:, None] != np.arange(members.shape[1]))


def with_a_companion(data: Data, members: Members) -> Members:
    """Each with one more agent, who came whenever its members all did: the same column."""
    bits, found = np.hstack(list(data.candidates.bits)), [members[:0]]
    for row in members:
        active = np.bitwise_and.reduce(bits[row], axis=0)
        companions = np.flatnonzero(~row & ~(active & ~bits).any(axis=1))
        found.append(row | (companions[:, None] == np.arange(len(row))))
    return np.vstack(found)


class LogSearch:
    """The beam search on a log, with the other side's episodes after ours.

    Episodes without a use are switched off, so that a fold's search sees nothing of its test rows.
    """

    def __init__(self, data: Data, uses: Floats) -> None:
        self._sides, self._agents, words = data.candidates.bits.shape
        self._side_rows = words * WORD
        self._rows = bucket_size(self._sides * self._side_rows, 2 * ROW_UNIT)
        self._weights = np.abs(self._stacked(uses * data.weights))
        in_use: Any = self._weights > 0
        used: Any = np.packbits(in_use, bitorder="little").view("<u4")
        columns = np.hstack(list(data.candidates.bits)).T
        columns = _padded(columns, len(used), bucket_size(self._agents, FEWEST_COLUMNS))
        self._present = Packed(columns, used, in_use.astype(float_type()), weighted=False)

    def wanted_by(self, errors: Floats, chosen: Members) -> Members:
        """What would explain much of these, with neighbours of the `chosen`; the best first."""
        return self._found(self._stacked(errors), chosen)

    def in_the_tails(self, errors: Floats) -> Members:
        """What would explain the largest of these, and the smallest.

        A rare coalition leaves a few large residuals, which point to its members better than
        their mean does.
        """
        stacked, nobody = self._stacked(errors), np.zeros((0, self._agents), bool)
        return np.vstack([self._found((s * stacked).clip(0) ** 2, nobody) for s in (1, -1)])

    def _stacked(self, values: Floats) -> Floats:
        ours = _padded(values, self._side_rows)
        return _padded(np.concatenate([ours, -ours][: self._sides]), self._rows)

    def _found(self, errors: Floats, chosen: Members) -> Members:
        weighted = self._weights * (errors - np.average(errors, weights=self._weights))
        found, gains = program("the search")(wanted_by)(
            (weighted / (np.abs(weighted).max() or 1)).astype(float_type()),
            self._present,
            _padded(chosen[:MOST_BY_SIZE], MOST_BY_SIZE, self._present.shape[1]),
            np.int32(min(len(chosen), MOST_BY_SIZE)),
            centred=True,
        )
        gains = np.asarray(gains)
        best = np.argsort(-gains, kind="stable")[: np.sum(gains > 0)]
        return np.asarray(found.members)[best, : self._agents]


def offered(data: Data, uses: Floats, errors: Floats, support: Indices) -> tuple[Data, Indices]:
    """What the residuals of this support want, and the library with those in it."""
    search, chosen = LogSearch(data, uses), members_of(data, support)
    found = with_one_fewer(chosen), search.wanted_by(errors, chosen), search.in_the_tails(errors)
    return joined(data, np.vstack(found))


def rivals(
    data: Data, uses: Floats, effects: Effects, support: Indices, most: int
) -> tuple[Data, Indices]:
    """What could replace each coalition of the support, or join them; likewise."""
    search, chosen = LogSearch(data, uses), members_of(data, support)
    errors = residuals(data, effects)
    rankings = [search.wanted_by(errors, chosen)]
    for members, index in zip(chosen[:, None], support, strict=True):
        own = effects.over(index[None])._replace(fixed=0 * effects.fixed)
        without = errors + data.payoffs - residuals(data, own)
        rankings.append(search.wanted_by(without, np.vstack([members, with_one_fewer(members)])))
    # The best of every ranking come first, then the second best.
    order = np.argsort(np.concatenate([np.arange(len(each)) for each in rankings]), kind="stable")
    found = with_one_fewer(chosen), with_a_companion(data, chosen), np.vstack(rankings)[order]
    data, indices = joined(data, np.vstack(found)[: 2 * most])
    return data, indices[np.sort(np.unique(indices, return_index=True)[1])[:most]]


def _padded(array: Any, *shape: int) -> Any:
    return np.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)])


def joined(data: Data, members: Members) -> tuple[Data, Indices]:
    """With these coalitions in the library, and their indices there."""
    known, bits = data.library, data.candidates.bits
    starts = np.append(known.starts, known.starts[-1] + np.cumsum(members.sum(axis=1)))
    both = Library(known.agents, starts, np.append(known.members, np.nonzero(members)[1]))
    _, firsts, labels = np.unique(both.labels(), return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    library = both.take(kept)
    candidates = Candidates(library, bits, library.member_table(), len(data))
    counts, hashes = candidates.take(np.arange(len(known), len(library))).census()
    counts, hashes = np.append(data.counts, counts), np.append(data.hashes, hashes)
    indices = np.searchsorted(kept, firsts[labels[len(known) :]])
    return replace(data, candidates=candidates, counts=counts, hashes=hashes), indices
