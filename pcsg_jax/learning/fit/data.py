"""A log as a regression, in a form that the order of its rows and columns cannot change."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import hstack

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.device.arrays import float_type
from pcsg_jax.io.coalitions import read_library
from pcsg_jax.io.log import Log
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.learning.fit.candidates import Candidates, MaxSize
from pcsg_jax.learning.fit.controls import Controls
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Design

Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

FEWEST_EPISODES = 4
MOST_DENSE_SINGLES = 3000

_FLOAT32_RANGE = 1e-36, 1e37


class TooFewEpisodesError(InputError):
    """Nothing can be learned yet, but further episodes can be proposed."""

    def __init__(self, message: str, log: Any = None) -> None:
        super().__init__(message)
        self.log = log


class Effects(NamedTuple):
    """`values` of the candidates `indices`, and the `fixed` terms' coefficients.

    For draws, the last two have a row for each.
    """

    indices: Indices
    values: Floats
    fixed: Floats

    def over(self, indices: Indices) -> "Effects":
        """For just these candidates."""
        values = np.zeros((*self.values.shape[:-1], len(indices)))
        _, ours, theirs = np.intersect1d(self.indices, indices, True, return_indices=True)
        values[..., theirs] = self.values[..., ours]
        return Effects(indices, values, self.fixed)

    def without_zeros(self) -> "Effects":
        used = np.atleast_2d(self.values).any(axis=0)
        return Effects(self.indices[used], self.values[..., used], self.fixed)


@dataclass(frozen=True, eq=False)
class Data:
    """`payoffs` are rates where there is an exposure, less their mean, `offset`.

    `fixed` holds the intercept and the controls. Rows with the same members share a `group`.
    Where all coalitions are candidates, the library is that of `listed`, and then those found.
    """

    log: Log
    constant_agents: dict[str, str]
    candidates: Candidates
    counts: NDArray[np.int64]
    hashes: NDArray[np.uint64]
    controls: Controls
    fixed: Any
    payoffs: Floats
    offset: float
    weights: Floats
    groups: Indices
    listed: "Data | None" = None

    @classmethod
    def of(cls, log: Log, max_size: MaxSize, library: Any) -> "Data":
        if len(log) < FEWEST_EPISODES:
            raise TooFewEpisodesError(
                f"The log has {len(log)} usable episodes; "
                f"learning needs at least {FEWEST_EPISODES}.",
                log,
            )
        library, constants = _as_library(library), constant_agents(log.membership)
        named = {str(name).casefold() for name in library.agents} if library else set()
        whole, log = (
            log,
            _without(log, [name for name in constants if name.casefold() not in named]),
        )
        groups = row_groups(log.membership)
        if not groups.any():
            raise TooFewEpisodesError(
                "Every episode has the same members, so the log cannot tell what any of them adds.",
                whole,
            )
        columns = [
            log.payoffs,
            log.weights,
            log.exposures,
            *map(log.controls.get, sorted(log.controls)),
        ]
        ranks = [np.unique(each, return_inverse=True)[1] for each in columns if each is not None]
        order = np.lexsort([*ranks, groups])
        log, ones = log.take(order), np.ones(len(log))

        exposures = ones if log.exposures is None else log.exposures
        weights = exposures * (ones if log.weights is None else log.weights)
        rates = (0 * ones if log.payoffs is None else log.payoffs) / exposures
        _check_range(rates, log)
        offset = float(np.average(rates, weights=weights) if np.ptp(rates) else rates[0])
        candidates, controls = (
            Candidates.of(log.membership, max_size, library),
            Controls(log.controls, weights),
        )
        fixed = controls.matrix(log.controls, len(log))
        terms = candidates, *candidates.census(), controls, fixed
        return cls(
            log, constants, *terms, rates - offset, offset, weights / weights.mean(), groups[order]
        )

    def __len__(self) -> int:
        return len(self.payoffs)

    @property
    def library(self) -> Library:
        return self.candidates.library

    @property
    def is_open(self) -> bool:
        """Whether coalitions outside the library are candidates too."""
        return self.listed is not None

    @property
    def rates(self) -> Floats:
        """The payoffs as they were measured, for each unit of exposure."""
        log = self.log
        if log.payoffs is None:
            return self.payoffs
        return log.payoffs if log.exposures is None else log.payoffs / log.exposures

    @cached_property
    def singles(self) -> Indices:
        """The candidates of one agent; of very many, those seen most."""
        alone = np.flatnonzero((self.library.sizes == 1) & (self.counts > 0))
        return np.sort(alone[np.argsort(-self.counts[alone], kind="stable")[:MOST_DENSE_SINGLES]])

    @cached_property
    def sparse_design(self) -> Any:
        return self.candidates.sparse_matrix()

    @cached_property
    def design(self) -> Design:
        """Of all candidates, on the device."""
        return self.candidates.padded_design(self.counts)


def _check_range(rates: Floats, log: Log) -> None:
    """In float32 a smaller spread is zero to the estimators, which would then select nothing."""
    spread, (least, most) = np.ptp(rates), _FLOAT32_RANGE
    if spread and float_type() == np.float32 and not least <= spread <= most:
        raise InputError(
            f"The payoffs span {spread:.3g}, and learning needs a span from {least:g} to {most:g}. "
            f"Rescale {quoted(log.reading.roles.payoff[0])}."
        )


def _as_library(source: Any) -> Library | None:
    if source is None or isinstance(source, Library):
        return source
    is_table = isinstance(source, str | PathLike | pd.DataFrame)
    return read_library(source) if is_table else Library.of(source)


def constant_agents(membership: Membership) -> dict[str, str]:
    """Those who are "always" or "never" present. A log of active coalitions has none to fear."""
    if membership.coalitions is not None:
        return {}
    episodes, agents = membership.matrix.shape
    seen = np.array([np.bincount(side.indices, minlength=agents) for side in membership.sides])
    words = np.select(
        [seen.max(axis=0) == 0, seen.max(axis=0) == episodes], ["never", "always"], ""
    )
    return {name: str(word) for name, word in zip(membership.agents, words, strict=True) if word}


def _without(log: Log, agents: list[str]) -> Log:
    if not agents:
        return log
    membership = log.membership
    kept = np.flatnonzero([name not in agents for name in membership.agents])
    membership = replace(membership, agents=tuple(membership.agents[each] for each in kept))
    return replace(log, membership=membership.with_sides([s[:, kept] for s in membership.sides]))


def row_groups(membership: Membership) -> Indices:
    """A number for each row, by the order of its members."""
    matrix = hstack(membership.sides, format="csr").sorted_indices()
    rows = np.split(matrix.indices.astype(">i4"), matrix.indptr[1:-1])
    return pd.factorize(np.array([row.tobytes() for row in rows], object), sort=True)[0]
