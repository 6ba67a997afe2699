"""The candidate coalitions of a log, and when each was active."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, vstack

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.device.arrays import aligned_empty, float_type
from pcsg_jax.device.padding import ROW_UNIT, bucket_size
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Design, Packed, Padded, RowSparse
from pcsg_jax.model.storage.packed import WORD, word_count
from pcsg_jax.model.unlisted import ALL, MAX_UNLISTED_AGENTS, check_agent_count

MAX_CANDIDATES = 250_000
MAX_ENTRIES = 15_000_000_000
MAX_SIGNED_ENTRIES = 100_000_000
MAX_SEARCHED_ENTRIES = 10_000_000
DEFAULT_MAX_SIZE = 2
FEWEST_COLUMNS = 32

_PADDED_FREELY_UP_TO = 20_000_000  # entries; beyond, the fits outlast any compilation
_WORDS_PER_CHUNK = 1 << 22
_SPARSE_BELOW = 1 / 400  # a scattered addition costs about as much as 400 packed bits

Words = NDArray[np.uint32]
MaxSize = int | Literal["all"] | None


class TooManyCandidatesError(InputError):
    """They cannot be listed."""

    def __init__(self, excess: str) -> None:
        super().__init__(
            f"{excess}. Lower --max-size, list the candidates with --library, or search without "
            f"a list, by --max-size all, which takes up to {MAX_UNLISTED_AGENTS:,} agents."
        )


@dataclass(frozen=True)
class Candidates:
    """Coalition j is active on a side in the episodes set in all of `bits[side, factors[:, j]]`.

    On the second side, if there is one, it counts as -1. With `parity`, its column is instead 1
    where an odd number of its members are present. Up to scale and shift, that is the product of
    their signs: the ±1 coding.
    """

    library: Library
    bits: Words
    factors: NDArray[np.int32]
    episodes: int
    parity: bool = False

    @classmethod
    def of(cls, membership: Membership, max_size: MaxSize, library: Library | None) -> Candidates:
        """The coalitions of `library`, or else those seen in the log, up to `max_size`.

        For "all", those that are listed beside the search.
        """
        check_max_size(max_size)
        if isinstance(max_size, str):
            return cls._beside_search(membership)
        episodes, columns = membership.matrix.shape
        _check_size(columns, episodes)
        bits = np.stack([_packed(side.T) for side in membership.sides])
        logged = membership.coalitions
        if library is not None:
            library = _over_agents(library, membership.agents)
        library = library or logged or _seen(membership, max_size or DEFAULT_MAX_SIZE)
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
        bits = np.pad(bits, [(0, 0), (0, 1), (0, 0)])
        return cls(library, bits, np.array([rows], np.int32), episodes)

    @classmethod
    def _beside_search(cls, membership: Membership) -> Candidates:
        """The pairs, or the singles where those are too many. Or all that the log itself lists."""
        if membership.coalitions is not None:
            return cls.of(membership, None, None)
        (episodes, agents), sides = membership.matrix.shape, membership.sides
        check_agent_count(agents)
        if len(sides) * episodes * agents > MAX_SEARCHED_ENTRIES:
            raise InputError(
                f"Among {agents:,} agents{' on two sides' if len(sides) > 1 else ''}, --max-size "
                f"all searches up to {MAX_SEARCHED_ENTRIES // (len(sides) * agents):,} episodes, "
                f"not {episodes:,}. Give a size, or list the candidates with --library."
            )
        sizes = np.concatenate([np.diff(side.indptr) for side in sides]).astype(np.int64)
        if len(sides) == 1 or np.sum(sizes * (sizes + 1) // 2) <= MAX_SIGNED_ENTRIES:
            with suppress(TooManyCandidatesError):
                return cls.of(membership, DEFAULT_MAX_SIZE, None)
        return cls.of(membership, 1, None)

    def take(self, indices: Any) -> Candidates:
        return replace(self, library=self.library.take(indices), factors=self.factors[:, indices])

    def words(self, columns: Any = slice(None), rows: slice = slice(None)) -> Words:
        """For each side, a row of packed episodes for each of these coalitions."""
        factors = self.factors[:, columns]
        members = self.bits[:, factors, rows]
        if self.parity:
            members[:, 1:][:, factors[1:] == factors[:-1]] = 0  # a small coalition repeats its last
        words = (np.bitwise_xor if self.parity else np.bitwise_and).reduce(members, axis=1)
        return words if len(words) == 1 else words & ~words[::-1]

    def chunks(self) -> Iterator[tuple[slice, Words]]:
        size = max(_WORDS_PER_CHUNK // self.bits.shape[-1], 1)
        for first in range(0, max(len(self.library), 1), size):
            yield slice(first, first + size), self.words(slice(first, first + size))

    def dense_blocks(self, height: int) -> Iterator[tuple[slice, NDArray[np.int8]]]:
        """The design, about so many episodes at a time."""
        size = word_count(height)
        for first in range(0, self.bits.shape[-1], size):
            rows = slice(first * WORD, min((first + size) * WORD, self.episodes))
            ours, *theirs = _unpacked(self.words(rows=slice(first, first + size))).view(np.int8)
            yield rows, (ours - sum(theirs))[:, : rows.stop - rows.start].T

    def sparse_matrix(self) -> Any:
        rows, columns, signs = [], [], []
        for chunk_columns, chunk in self.chunks():
            side, column, word = np.nonzero(chunk)
            entry, bit = np.nonzero(_unpacked(chunk[side, column, word, None]))
            rows.append((word[entry] * WORD + bit).astype(np.int32))
            columns.append((column[entry] + chunk_columns.start).astype(np.int32))
            signs.append((1 - 2 * side[entry]).astype(np.int8))
        places = np.concatenate(rows), np.concatenate(columns)
        return coo_array(
            (np.concatenate(signs), places), (self.episodes, len(self.library))
        ).tocsr()

    def census(self) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        """In how many episodes each coalition is active, and a hash of which they are."""
        multipliers = np.random.default_rng(0).integers(
            2**64, size=self.bits[:, 0].shape, dtype="u8"
        )
        parts = [
            (
                np.bitwise_count(w).sum(axis=(0, 2), dtype=np.int64),
                sum(map(np.matmul, w, multipliers)),
            )
            for _, w in self.chunks()
        ]
        counts, hashes = zip(*parts, strict=True)
        return np.concatenate(counts), np.concatenate(hashes)

    def design(self, counts: NDArray[np.int64], shape: tuple[int, int] | None = None) -> Design:
        """Row-sparse with two sides, or with few coalitions in every episode; else packed.

        A larger `shape` adds rows that are switched off, and columns of zeros.
        """
        rows, coalitions = shape or (self.episodes, len(self.library))
        in_use: Any = np.arange(rows) < self.episodes
        row_scale, few = in_use.astype(float_type()), _SPARSE_BELOW * len(self.library)
        is_signed = len(self.bits) > 1
        if is_signed and counts.sum() > MAX_SIGNED_ENTRIES:
            raise TooManyCandidatesError(
                f"With two sides, the episodes may hold {MAX_SIGNED_ENTRIES:,} candidates in all, "
                f"not {counts.sum():,}"
            )
        if is_signed or counts.sum() < few * self.episodes:
            matrix = self.sparse_matrix()
            if is_signed or np.diff(matrix.indptr).max() < few:
                matrix.resize(rows, coalitions)
                return replace(RowSparse.from_matrix(matrix), row_scale=jax.device_put(row_scale))
        words = aligned_empty((word_count(rows), coalitions), np.uint32)
        words[:] = 0
        for columns, (chunk,) in self.chunks():
            words[: chunk.shape[1], : len(self.library)][:, columns] = chunk.T
        used = _packed(coo_array(in_use[None]))[0]
        words, used, row_scale = jax.device_put((words, used, row_scale), may_alias=True)
        return Packed(words, used, row_scale, weighted=False)

    def padded_design(self, counts: NDArray[np.int64]) -> Design:
        """In one of few shapes, so that logs of other sizes reuse what is compiled for this one."""
        size = len(self.library)
        if size * self.episodes > _PADDED_FREELY_UP_TO:
            shape = self.episodes + -self.episodes % ROW_UNIT, size
        else:
            shape = bucket_size(self.episodes, 2 * ROW_UNIT), bucket_size(size, FEWEST_COLUMNS)
        return Padded(self.design(counts, shape), np.int32(self.episodes), np.int32(size))


def check_max_size(max_size: Any) -> None:
    if max_size is None or (isinstance(max_size, str) and max_size == ALL):
        return
    if not isinstance(max_size, Real):
        raise InputError(f"The largest coalition size must be a number or 'all', not {max_size!r}.")
    if max_size < 1:
        raise InputError(f"The largest coalition size must be at least 1, not {max_size}.")


def _check_size(coalitions: int, episodes: int, exact: bool = True) -> None:
    most = min(MAX_CANDIDATES, MAX_ENTRIES // episodes)
    if coalitions > most:
        raise TooManyCandidatesError(
            f"The log has {'' if exact else 'over '}{coalitions:,} candidate coalitions; with "
            f"{episodes:,} episodes the limit is {most:,}"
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


def _seen(membership: Membership, max_size: int) -> Library:
    """Grow each coalition by the later agents who share an episode with it."""
    groups = vstack(membership.sides, format="csr")
    bits, companions = _packed(groups.T), _packed(groups)
    found: list[tuple[int, ...]] = [(agent,) for agent in np.flatnonzero(bits.any(axis=1)).tolist()]
    for members in found:  # which grows as it is read, smallest first
        if len(members) == max_size:
            break
        episodes = np.flatnonzero(_unpacked(np.bitwise_and.reduce(bits[list(members)], axis=0)))
        met = np.flatnonzero(_unpacked(np.bitwise_or.reduce(companions[episodes], axis=0)))
        found += [(*members, agent) for agent in met[met > members[-1]].tolist()]
        _check_size(len(found), membership.matrix.shape[0], exact=False)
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
