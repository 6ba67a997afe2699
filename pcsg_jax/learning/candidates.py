"""The candidate coalitions of a log, and when each was active."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from pcsg_jax.device.arrays import aligned_empty, float_type
from pcsg_jax.errors import InputError, listing
from pcsg_jax.io.membership import Membership
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Design, Packed, Padded, RowSparse
from pcsg_jax.model.storage.packed import WORD, word_count
from pcsg_jax.model.storage.padded import ROW_UNIT, padded_rows, snug_size

MAX_CANDIDATES = 250_000
MAX_ENTRIES = 15_000_000_000
DEFAULT_MAX_SIZE = 2

_FEWEST_COLUMNS = 32
_PADDED_FREELY_UP_TO = 20_000_000  # entries; beyond, the fits outlast any compilation
_WORDS_PER_CHUNK = 1 << 22
_SPARSE_BELOW = 1 / 400  # a scattered addition costs about as much as 400 packed bits

Words = NDArray[np.uint32]


@dataclass(frozen=True)
class Candidates:
    """Coalition j is active in the episodes set in all the rows `factors[:, j]` of `bits`."""

    library: Library
    bits: Words
    factors: NDArray[np.int32]
    episodes: int

    @classmethod
    def of(
        cls, membership: Membership, max_size: int | None, library: Library | None
    ) -> Candidates:
        """The coalitions of `library`, or else those seen in the log, up to `max_size`."""
        if max_size is not None and max_size < 1:
            raise InputError(f"The largest coalition size must be at least 1, not {max_size}.")
        episodes, columns = membership.matrix.shape
        _check_size(columns, episodes)
        bits, logged = _packed(membership.matrix.T), membership.coalitions
        if library is not None:
            library = _over_agents(library, membership.agents)
        library = library or logged or _seen(membership, bits, max_size or DEFAULT_MAX_SIZE)
        library = library.take(np.flatnonzero(library.sizes <= (max_size or np.inf)))
        if not len(library):
            raise InputError(
                "There is no candidate coalition: nobody takes part, or all are too large."
            )
        _check_size(len(library), episodes)
        if logged is None:
            return cls(library, bits, library.member_table(), episodes)
        row_of = {members: row for row, members in enumerate(logged)}
        rows = [row_of.get(members, len(logged)) for members in library]
        return cls(library, np.pad(bits, [(0, 1), (0, 0)]), np.array([rows], np.int32), episodes)

    def take(self, indices: Any) -> Candidates:
        return replace(self, library=self.library.take(indices), factors=self.factors[:, indices])

    def words(self, columns: Any = slice(None), rows: slice = slice(None)) -> Words:
        """A row of packed episodes for each of these coalitions."""
        return np.bitwise_and.reduce(self.bits[self.factors[:, columns], rows], axis=0)

    def chunks(self) -> Iterator[tuple[slice, Words]]:
        size = max(_WORDS_PER_CHUNK // self.bits.shape[1], 1)
        for first in range(0, len(self.library), size):
            yield slice(first, first + size), self.words(slice(first, first + size))

    def dense_blocks(self) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """The design as 0/1 floats, some episodes at a time."""
        size = max(_WORDS_PER_CHUNK // WORD // max(len(self.library), 1), 1)
        for first in range(0, self.bits.shape[1], size):
            rows = slice(first * WORD, min((first + size) * WORD, self.episodes))
            block = _unpacked(self.words(rows=slice(first, first + size)))
            yield rows, block[:, : rows.stop - rows.start].T.astype(float)

    def predict(self, theta: NDArray[Any], intercept: float) -> NDArray[np.float64]:
        used = np.flatnonzero(theta)
        return intercept + np.concatenate(
            [b @ theta[used] for _, b in self.take(used).dense_blocks()]
        )

    def census(self) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        """In how many episodes each coalition is active, and a hash of which they are."""
        multipliers = np.random.default_rng(0).integers(
            2**64, size=self.bits.shape[1], dtype=np.uint64
        )
        parts = [
            (np.bitwise_count(w).sum(axis=1, dtype=np.int64), w @ multipliers)
            for _, w in self.chunks()
        ]
        counts, hashes = zip(*parts, strict=True)
        return np.concatenate(counts), np.concatenate(hashes)

    def design(self, counts: NDArray[np.int64], shape: tuple[int, int] | None = None) -> Design:
        """Row-sparse where every episode activates few coalitions, and packed otherwise.

        A larger `shape` adds rows that are switched off, and columns of zeros.
        """
        rows, coalitions = shape or (self.episodes, len(self.library))
        in_use: Any = np.arange(rows) < self.episodes
        row_scale, few = in_use.astype(float_type()), _SPARSE_BELOW * len(self.library)
        if counts.sum() < few * self.episodes:
            matrix = self._sparse_matrix()
            if np.diff(matrix.indptr).max() < few:
                matrix.resize(rows, coalitions)
                return replace(RowSparse.from_matrix(matrix), row_scale=jax.device_put(row_scale))
        words = aligned_empty((word_count(rows), coalitions), np.uint32)
        words[:] = 0
        for columns, chunk in self.chunks():
            words[: chunk.shape[1], : len(self.library)][:, columns] = chunk.T
        used = _packed(coo_array(in_use[None]))[0]
        words, used, row_scale = jax.device_put((words, used, row_scale), may_alias=True)
        return Packed(words, used, row_scale, weighted=False)

    def padded_design(self, counts: NDArray[np.int64], snug: bool = False) -> Design:
        """In one of few shapes, so that logs of other sizes reuse what is compiled for this one."""
        size = len(self.library)
        if size * self.episodes > _PADDED_FREELY_UP_TO:
            shape = self.episodes + -self.episodes % ROW_UNIT, size
        else:
            columns = snug_size(size, _FEWEST_COLUMNS)
            rows = padded_rows(self.episodes, row_bytes=columns / 8)
            shape = snug_size(self.episodes, ROW_UNIT // 2) if snug else rows, columns
        return Padded(self.design(counts, shape), np.int32(self.episodes), np.int32(size))

    def _sparse_matrix(self) -> Any:
        rows, columns = [], []
        for chunk_columns, chunk in self.chunks():
            column, word = np.nonzero(chunk)
            entry, bit = np.nonzero(_unpacked(chunk[column, word, None]))
            rows.append((word[entry] * WORD + bit).astype(np.int32))
            columns.append((column[entry] + chunk_columns.start).astype(np.int32))
        places = np.concatenate(rows), np.concatenate(columns)
        return coo_array(
            (np.ones(len(places[0]), bool), places), (self.episodes, len(self.library))
        ).tocsr()


def _check_size(coalitions: int, episodes: int, exact: bool = True) -> None:
    most = min(MAX_CANDIDATES, MAX_ENTRIES // episodes)
    if coalitions > most:
        raise InputError(
            f"The log has {'' if exact else 'over '}{coalitions:,} candidate coalitions; with "
            f"{episodes:,} episodes "
            f"the limit is {most:,}. Lower --max-size, or list the candidates with --library."
        )


def _packed(matrix: Any) -> Words:
    """Each row of a sparse 0/1 matrix as words."""
    matrix = matrix.tocsr()
    words = np.zeros((matrix.shape[0], word_count(matrix.shape[1])), "<u4")
    size = max(WORD * _WORDS_PER_CHUNK // matrix.shape[1] // 8, 1)
    for first in range(0, len(words), size):
        packed = np.packbits(matrix[first : first + size].toarray(), axis=1, bitorder="little")
        words.view(np.uint8)[first : first + size, : packed.shape[1]] = packed
    return words


def _unpacked(words: Words) -> NDArray[np.uint8]:
    return np.unpackbits(
        np.ascontiguousarray(words, "<u4").view(np.uint8), axis=-1, bitorder="little"
    )


def _seen(membership: Membership, bits: Words, max_size: int) -> Library:
    """Grow each coalition by the later agents who share an episode with it."""
    companions = _packed(membership.matrix)
    found: list[tuple[int, ...]] = [(agent,) for agent in np.flatnonzero(bits.any(axis=1)).tolist()]
    for members in found:  # which grows as it is read, smallest first
        if len(members) == max_size:
            break
        episodes = np.flatnonzero(_unpacked(np.bitwise_and.reduce(bits[list(members)], axis=0)))
        met = np.flatnonzero(_unpacked(np.bitwise_or.reduce(companions[episodes], axis=0)))
        found += [(*members, agent) for agent in met[met > members[-1]].tolist()]
        _check_size(len(found), len(companions), exact=False)
    flat = [agent for members in found for agent in members]
    return Library.from_sizes(membership.agents, list(map(len, found)), flat)


def _over_agents(library: Library, agents: tuple[str, ...]) -> Library:
    """The library in the log's numbering, matching names in any letter case."""
    number = {name.casefold(): n for n, name in enumerate(agents)} | {
        name: n for n, name in enumerate(agents)
    }
    numbers = [
        number.get(str(name), number.get(str(name).casefold(), -1)) for name in library.agents
    ]
    if unknown := [repr(name) for name, n in zip(library.agents, numbers, strict=True) if n < 0]:
        raise InputError(
            f"The library names {listing(unknown)}, but the log's agents are {listing(agents)}."
        )
    return Library.from_sizes(agents, library.sizes, np.array(numbers)[library.members])
