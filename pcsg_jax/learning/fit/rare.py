"""Whether rare coalitions are more than uneven noise.

The evidence takes the noise as even. Where it is not, some of the many rare coalitions fit the
noisy rows, and the evidence for them is large and false.
"""

import math

import numpy as np

from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE
from pcsg_jax.learning.fit.data import Data, Flags, Floats, Indices
from pcsg_jax.learning.fit.equations import NONE, inverse, residuals
from pcsg_jax.learning.fit.fitter import Estimate, Fitter
from pcsg_jax.learning.fit.screening import by_size
from pcsg_jax.learning.fit.unlisted import prior_of
from pcsg_jax.learning.fit.validation import INNER_FOLDS, Folds

_RARE_BELOW = 20
_LUCKY_ROWS = 2
_ALIKE = 0.5  # a correlation
_ROUNDING = 1e-12  # of the payoffs' variance


def is_rare(data: Data, uses: Floats) -> Flags:
    """Larger than a pair, and in few of the episodes in use."""
    return (data.library.sizes > DEFAULT_MAX_SIZE) & (data.counts * uses.mean() < _RARE_BELOW)


def beats_pairs(fitter: Fitter, alpha: float) -> bool:
    """Whether held-out groups are predicted better with the larger coalitions than without."""
    folds = Folds(fitter.data, fitter.uses, fitter.uses, INNER_FOLDS, 0)

    def both(fold: int) -> Floats:
        part = Fitter(fitter.terms, fitter.pool, folds.uses(fold))
        pairs = by_size(alpha, lambda data: data.library.sizes <= DEFAULT_MAX_SIZE)(part, NONE)
        larger = by_size(alpha)(part, pairs.support)
        return np.array([part.terms.residuals(each.effects) for each in (larger, pairs)])

    return folds.beats(*folds.held_out(both))


def doubtful(fitter: Fitter, estimate: Estimate, alpha: float) -> Indices:
    """Those that a search among all coalitions chose, and that noisy rows could explain.

    Folds cannot judge them, since all rows chose the pool. So under uneven noise each must outweigh
    its prior without its two best rows, and against the variance of the noisiest.
    """
    data, uses, (effects, support, _) = fitter.data, fitter.uses, estimate
    places, gram = np.searchsorted(fitter.pool, support), fitter.reduced(alpha).gram
    precision = inverse(gram[np.ix_(places, places)])
    values, errors = precision @ gram[places, -1], residuals(data, effects)
    charges = math.log(uses.sum()) - 2 * np.log(prior_of(data, support))
    noisiest = _noisiest_variance(data, uses, errors)

    def is_doubtful(place: int) -> bool:
        column = data.candidates.take(support[[place]]).sparse_matrix().toarray()[:, 0]
        rows = np.flatnonzero(column * uses)
        if len(rows) <= _LUCKY_ROWS or not noisiest:
            return len(rows) <= _LUCKY_ROWS
        weights = (uses * data.weights)[rows]
        shown = abs(values[place]) + np.sign(values[place]) * (column * errors)[rows]
        rest = np.argsort(weights * shown)[:-_LUCKY_ROWS]
        value = max(np.average(shown[rest], weights=weights[rest]), 0)
        gain = value**2 / precision[place, place] * weights[rest].sum() / weights.sum()
        return bool(gain < charges[place] * noisiest)

    rare = np.flatnonzero(is_rare(data, uses)[support]).tolist()
    return support[[place for place in rare if is_doubtful(place)]]


def with_credible_pool(fitter: Fitter, estimate: Estimate) -> Fitter:
    """Under uneven noise, a rare coalition stays in the pool only as a rival to a chosen one."""
    data, pool, uses = fitter.data, fitter.pool, fitter.uses
    if not _noisiest_variance(data, uses, residuals(data, estimate.effects)):
        return fitter
    rows = fitter.reduced(math.inf).correlations[np.searchsorted(pool, estimate.support), :-1]
    is_rival = (np.abs(rows) > _ALIKE).any(axis=0) | np.isin(pool, estimate.support)
    return Fitter(fitter.terms, pool[is_rival | ~is_rare(data, uses)[pool]], uses)


def _noisiest_variance(data: Data, uses: Floats, errors: Floats) -> float:
    """E[r⁴] / (3 E[r²]), which is near that of the noisiest rows; 0 if the noise looks even."""
    squares = data.weights * errors**2
    variance = float(np.average(squares, weights=uses))
    if variance <= _ROUNDING * data.payoffs.var():
        return 0.0
    inflation = float(np.average((squares / variance) ** 2, weights=uses)) / 3
    is_even = inflation <= 1 + 2 * math.sqrt(8 / 3 / uses.sum())  # two standard errors
    return 0.0 if is_even else inflation * variance
