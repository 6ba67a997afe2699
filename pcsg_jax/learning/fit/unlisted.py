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
from pcsg_jax.learning.fit.candidates import FEWEST_COLUMNS, Candidates
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Packed
from pcsg_jax.model.storage.packed import WORD
from pcsg_jax.model.unlisted import log_size_prior

Members = Any  # a NumPy row of flags for each coalition, and a column for each agent

_MOST_CHOSEN = 128  # whose neighbours one search tries
_LEAST_PRIOR = 1e-37  # which float32 still holds


def opened(data: Data) -> Data:
    """With every other coalition as a candidate too."""
    return replace(data, listed=data)


def prior_of(data: Data, indices: Indices) -> Floats:
    """Each one's share of the prior over all coalitions."""
    by_size = np.exp(log_size_prior(len(data.library.agents)))
    return np.maximum(by_size[data.library.sizes[indices]], _LEAST_PRIOR)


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
    bits, found = np.hstack(data.candidates.bits), [members[:0]]
    for row in members:
        active = np.bitwise_and.reduce(bits[row], axis=0)
        companions = np.flatnonzero(~row & ~(active & ~bits).any(axis=1))
        found.append(row | (companions[:, None] == np.arange(len(row))))
    return np.vstack(found)


def searched(data: Data, uses: Floats, errors: Floats, chosen: Members) -> Members:
    """What a beam search finds for these residuals, with neighbours of the `chosen`; best first.

    Episodes without a use are switched off, so that a fold's search sees nothing of its test rows.
    """
    (sides, agents, words), chosen = data.candidates.bits.shape, chosen[:_MOST_CHOSEN]
    rows = bucket_size(sides * words * WORD, 2 * ROW_UNIT)

    def stacked(values: Any) -> Any:
        """The other side's episodes follow ours, and count against the payoff."""
        ours = np.pad(values, (0, words * WORD - len(data)))
        return _padded(np.concatenate([ours, -ours][:sides]), rows).astype(float_type())

    weighted, columns = uses * data.weights * errors, bucket_size(agents, FEWEST_COLUMNS)
    in_use = stacked(uses) != 0
    present = Packed(
        _padded(np.hstack(data.candidates.bits).T, rows // WORD, columns),
        np.packbits(in_use, bitorder="little").view("<u4"),
        in_use.astype(float_type()),
        weighted=False,
    )
    found, gains = program("the search")(wanted_by)(
        stacked(weighted / (np.abs(weighted).max() or 1)),
        present,
        _padded(chosen, _MOST_CHOSEN, columns),
        np.int32(len(chosen)),
        centred=True,
    )
    best = np.argsort(-np.asarray(gains), kind="stable")[: np.sum(np.asarray(gains) > 0)]
    return np.asarray(found.members)[best, :agents]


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
