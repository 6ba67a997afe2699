"""A search among coalitions of several sizes, in which each size has a prior of its own.

There are far more triples than pairs, so a triple needs more evidence, and must not raise the bar
for the pairs. Bayesian pursuit treats all candidates alike.
"""

import math
from typing import Any

import numpy as np

from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.equations import Reduced, inverse
from pcsg_jax.model.unlisted import log_size_prior

_FREE_TERMS = 2
_LOOK_AHEAD = 3
_MOST_SELECTED = 128
_IN_THE_SPAN = 1e-6
_EXACT_FIT = 1e-8  # the share of the payoffs' squares below which a residual is rounding
_MOST_OF_A_SIZE = 700  # in logs, to stay a float


def _totals(data: Data) -> Floats:
    """How many candidates of each size share the prior of that size.

    Among all coalitions, the prior of a size halves with each member beyond a pair. Listed singles
    and pairs count as they do alone, so that the scores of the two libraries can be compared.
    """
    if data.listed is None:
        return np.bincount(data.library.sizes).astype(np.float64)
    logs = -log_size_prior(len(data.library.agents))[1 : data.library.sizes.max() + 1]
    totals = np.append(0, np.exp(logs.clip(max=_MOST_OF_A_SIZE)) / 2**DEFAULT_MAX_SIZE).round()
    listed = _totals(data.listed)[: DEFAULT_MAX_SIZE + 1]
    return np.append(listed, totals[len(listed) :])


class Stepwise:
    """For the candidates of `reduced`, which belong to `data`. A support holds its indices.

    Only the library's coalitions marked as `allowed` are added.
    """

    def __init__(self, reduced: Reduced, data: Data, allowed: Any = None) -> None:
        self._allowed = True if allowed is None else np.append(allowed[reduced.pool], True)
        self._pool, self._degrees = reduced.pool, reduced.degrees
        self._correlations = reduced.correlations
        self._sizes, self._totals = data.library.sizes[reduced.pool], _totals(data)
        self.capacity = min(int(reduced.degrees / 2), _MOST_SELECTED)

    def log_evidence(self, support: Indices) -> float:
        """The log posterior odds against the empty support."""
        return self._score(np.searchsorted(self._pool, support))

    def search(self, start: Indices) -> Indices:
        """The best add, drop or swap, until none helps. A few forced adds then try to escape."""
        best = self._climb(np.searchsorted(self._pool, start))
        while True:
            places = best
            for _ in range(_LOOK_AHEAD):
                places = self._step(places, must_add=True)
            places = self._climb(places)
            if self._score(places) <= self._score(best) + 1e-6:
                return self._pool[np.sort(best)]
            best = places

    def _climb(self, places: Indices) -> Indices:
        score = self._score(places)
        while (better := self._score(moved := self._step(places))) > score + 1e-6:
            places, score = moved, better
        return places

    def _score(self, places: Indices) -> float:
        rows = self._correlations[places]
        unexplained = 1 - rows[:, -1] @ inverse(rows[:, places]) @ rows[:, -1]
        chosen = np.bincount(self._sizes[places], minlength=len(self._totals))
        ways = math.prod(map(math.comb, map(int, self._totals), chosen.tolist()))
        return float(self._log_likelihood(unexplained, len(places)) - math.log(ways))

    def _log_likelihood(self, unexplained: Any, count: Any) -> Any:
        """Under Zellner's prior at the likeliest g. The odds halve with each further term."""
        n, unexplained = self._degrees, np.maximum(unexplained, _EXACT_FIT)
        g = np.maximum((1 - unexplained) * (n - count) / (np.maximum(count, 1) * unexplained), n)
        misfit = unexplained + (1 - unexplained) / (1 + g)
        prior = -np.maximum(count - _FREE_TERMS, 0) * math.log(2)
        return prior - count / 2 * np.log1p(g) - n / 2 * np.log(misfit)

    def _step(self, places: Indices, must_add: bool = False) -> Indices:
        """The best neighbour. In the table of moves, the last row drops nothing, and the last
        column adds nothing."""
        unexplained, count = self._unexplained_after_moves(places), len(places)
        dropped, added = np.append(self._sizes[places], 0), np.append(self._sizes, 0)
        counts = count - (dropped > 0)[:, None] + (added > 0)
        chosen = np.bincount(self._sizes[places], minlength=len(self._totals))
        to_add = np.log((chosen + 1) / np.maximum(self._totals - chosen, 1))
        to_drop = np.log((self._totals - chosen + 1) / np.maximum(chosen, 1))
        priors = (to_drop[dropped][:, None] + to_add[added]) * (dropped[:, None] != added)
        scores = self._log_likelihood(np.nan_to_num(unexplained, nan=1), counts) + priors
        is_allowed = ~np.isnan(unexplained) & (counts <= max(self.capacity, count))
        is_allowed &= counts > count * must_add - (not must_add)
        is_allowed &= self._allowed
        if not is_allowed.any():
            return places
        best = int(np.argmax(np.where(is_allowed, scores.round(6), -np.inf)))
        slot, column = divmod(best, len(added))
        places = places[np.arange(count) != slot]
        return np.append(places, column) if added[column] else places

    def _unexplained_after_moves(self, places: Indices) -> Floats:
        """NaN where the column to add lies in the span of the others."""
        rows, whole = self._correlations[places], self._correlations
        precision = inverse(rows[:, places])
        regressions = precision @ rows
        outside = np.diag(whole) - np.sum(rows * regressions, axis=0)
        along = whole[-1] - rows[:, -1] @ regressions
        # Dropping a term gives back the part of each column that only it explained.
        norms = np.sqrt(np.maximum(np.diag(precision), 1))
        freed = np.vstack([regressions / norms[:, None], np.zeros(len(whole))])
        outside, along = outside + freed**2, along + freed * freed[:, -1:]
        gains = along**2 / np.where(outside > _IN_THE_SPAN, outside, np.nan)
        gains[:, -1] = 0
        return outside[:, -1:] - gains
