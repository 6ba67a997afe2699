"""Where a rising share passes a target, from measurements at any positions.

Near the crossing every smooth curve is almost straight on the logit scale. So the estimate is a
local logistic regression, with a penalised quadratic term for the bend, and the interval is
Fieller's. Where the measurements do not support that, the interval rests on monotonicity alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression
from scipy.special import chdtri, expit, logit, ndtr, ndtri, xlogy

Floats = NDArray[np.float64]
Neighbours = Callable[[float], tuple[float, float]]  # the measurable positions around one

LIKELY = 2.5  # standard errors, by which a share differs from the target
STEEP = 3.5  # a step in the log-odds, across which a straight line is not to be trusted

# A search stops as soon as its interval looks narrow, which favours slopes that are too steep.
# So this is above 1.96, by what simulated curves need to be covered in 95% of runs.
_Z = 2.3
_VAGUE = 3.0  # the prior deviation of the level and the slope
# A curve that levels off h log-odds from the target has terms of about u²/2h and u³/6h².
_BEND, _MISFIT = 0.55, 0.35
_HEADROOM = 0.2, 3.0  # the range of h
_FARTHEST = 5.0  # in log-odds
_LEAST_INFORMATION = 10.0  # that of 40 replicates at a share of one half
_PASSES, _NEWTON_STEPS, _CANDIDATES = 4, 25, 401


class Counts(NamedTuple):
    """An entry for each position `x`, in ascending order."""

    x: Floats
    trials: Floats
    successes: Floats

    @property
    def shares(self) -> Floats:
        return self.successes / self.trials

    def excess(self, target: float) -> Floats:
        """By how many standard errors each share is above the target."""
        deviance = binomial_deviance(self.successes, self.trials, target)
        return np.asarray(np.sign(self.shares - target) * np.sqrt(deviance))

    def monotone(self) -> Floats:
        return np.asarray(isotonic_regression(self.shares, weights=self.trials).x)


class Located(NamedTuple):
    """A crossing with its 95% interval, whose ends may be infinite.

    `scale` is the distance that moves the log-odds by one, and `information` is Fisher's on the
    log-odds there. The crossing lies between the measurements `below` and `below + 1`, and `step`
    is the rise in the log-odds between them. `headroom` is how far from the target the log-odds are
    seen to move, on the side where that is less.
    """

    centre: float
    low: float
    high: float
    scale: float
    information: float
    below: int
    step: float
    headroom: float = _HEADROOM[1]


def binomial_deviance(successes: Floats, trials: Floats, share: Floats | float) -> Floats:
    failures, share = trials - successes, np.clip(share, 1e-12, 1 - 1e-12)
    of_successes = xlogy(successes, successes / (trials * share))
    return np.maximum(2 * (of_successes + xlogy(failures, failures / (trials * (1 - share)))), 0)


def locate(counts: Counts, target: float, neighbours: Neighbours) -> Located:
    """For counts whose monotone fit starts below the target, and reaches it.

    Between two neighbouring whole numbers, the curve is defined as straight on the logit scale.
    """
    x, monotone = counts.x, counts.monotone()
    # Half a replicate keeps a share of 0 or 1 on the scale.
    odds = logit(np.clip(monotone, 0.5 / (counts.trials + 1), 1 - 0.5 / (counts.trials + 1)))
    odds -= logit(target)
    below = int(np.argmax(monotone >= target)) - 1
    short, over = max(-odds[below], 1e-3), max(odds[below + 1], 1e-3)
    centre = x[below] + (x[below + 1] - x[below]) * short / (short + over)
    left = max(np.flatnonzero(odds[: below + 1] < -1), default=0)
    right = below + 1 + min(np.flatnonzero(odds[below + 1 :] > 1), default=len(x) - below - 2)
    ends = np.array([left, right])
    scale = _first_scale(x[ends] - centre, odds[ends])

    excess = counts.excess(target)
    # Of many measurements near the target, one may look clear by chance: Bonferroni's correction.
    clear = -ndtri(ndtr(-LIKELY) / max(np.sum(np.abs(excess) < LIKELY), 1))
    floor = max(x[: below + 1][excess[: below + 1] <= -clear], default=-math.inf)
    ceiling = min(x[below + 1 :][excess[below + 1 :] >= clear], default=math.inf)
    found = Located(centre, floor, ceiling, scale, 0.0, below, short + over)
    if found.step > STEEP:
        # Only one whole number may lie between a clear failure and a clear success.
        is_bounded = math.isfinite(floor + ceiling)
        if not (is_bounded and neighbours(neighbours(floor)[1])[1] >= ceiling):
            return found
    return _refined(found, counts, target, neighbours)


def _first_scale(distances: Floats, odds: Floats) -> float:
    """From the steeper side, since the other may be a plateau."""
    return float(
        np.min(np.maximum(np.abs(distances), np.ptp(distances) / 8) / np.maximum(np.abs(odds), 0.5))
    )


def _refined(rough: Located, counts: Counts, target: float, neighbours: Neighbours) -> Located:
    """Each pass weighs the measurements by their distance from the crossing of the one before."""
    found = rough
    for _ in range(_PASSES):
        found = found._replace(headroom=_headroom(counts, target, found))
        fit = _LocalFit(counts, target, found, neighbours(found.centre))
        centre, low, high = fit.crossing()
        scale = found.scale / min(max(fit.slope, 0.5), 3.0)
        is_settled = abs(centre - found.centre) < 0.2 * scale and 0.85 < fit.slope < 1.15
        found = found._replace(
            centre=found.centre if math.isnan(centre) else min(max(centre, rough.low), rough.high),
            scale=scale,
            information=fit.information,
        )
        if is_settled:
            break
    if math.isnan(centre) or not 0.6 < fit.slope < 1.6 or fit.information < _LEAST_INFORMATION:
        return found
    # An end that the fit leaves open is closed by monotonicity.
    low, high = (
        fitted if math.isfinite(fitted) else safe
        for fitted, safe in [(low, rough.low), (high, rough.high)]
    )
    return found._replace(centre=min(max(centre, low), high), low=low, high=high)


def _headroom(counts: Counts, target: float, at: Located) -> float:
    """From the measurements far out on either side, or else the last; on the safe side."""
    distances, rooms = (counts.x - at.centre) / at.scale, []
    for way in (-1, 1):
        is_far = way * distances >= min(2.5, np.max(way * distances))
        trials = counts.trials[is_far].sum() + 0.5
        share = (counts.successes[is_far].sum() + 0.25) / trials
        error = (trials * share * (1 - share)) ** -0.5
        rooms.append(way * (logit(share) - logit(target)) - error / 2)
    return float(np.clip(min(rooms), *_HEADROOM))


class _LocalFit:
    """log-odds = logit(target) + a + b·u + c·u², where u = (x − centre) / scale."""

    def __init__(
        self, counts: Counts, target: float, at: Located, gap: tuple[float, float]
    ) -> None:
        self._centre, self._scale, self._gap = at.centre, at.scale, gap
        distance = np.maximum(np.maximum(gap[0] - counts.x, counts.x - gap[1]), 0) / at.scale
        is_near = distance <= _FARTHEST
        self._x, trials, shares = counts.x[is_near], counts.trials[is_near], counts.shares[is_near]
        terms, offset = self._terms(self._x), logit(target)

        # The model's own error adds to a measurement's variance, and so caps its weight.
        expected = expit(offset + terms[:, 1])
        variance = np.maximum(expected * (1 - expected), shares * (1 - shares))
        misfit = _MISFIT * distance[is_near] ** 3 / at.headroom**2
        trials = trials / (1 + trials * variance * misfit**2)

        prior = np.diag(np.array([_VAGUE, _VAGUE, _BEND / at.headroom]) ** -2)
        coefficients = np.array([0.0, 1.0, 0.0])
        for _ in range(_NEWTON_STEPS):
            fitted = expit(offset + terms @ coefficients)
            weights = trials * fitted * (1 - fitted)
            covariance = np.linalg.inv((terms.T * weights) @ terms + prior)
            step = covariance @ (terms.T @ (trials * (shares - fitted)) - prior @ coefficients)
            largest = np.abs(terms @ step).max(initial=0)
            coefficients += step / max(largest / 2, 1)
            if largest < 1e-3:
                break

        deviance = binomial_deviance(trials * shares, trials, fitted).sum()
        degrees = max(np.count_nonzero(weights > 0.25) - 2, 1)
        dispersion = deviance / degrees if deviance > chdtri(degrees, 0.02) else 1
        self._coefficients, self._covariance = coefficients, dispersion * covariance
        self.slope, self.information = float(coefficients[1]), float(weights.sum())

    def _terms(self, x: Floats) -> Floats:
        bend = np.maximum((x - self._gap[0]) * (x - self._gap[1]), 0) / self._scale**2
        return np.column_stack([np.ones(len(x)), (x - self._centre) / self._scale, bend])

    def crossing(self) -> tuple[float, float, float]:
        """With its interval, inside the span of the measurements. NaN if there is none."""
        if len(self._x) < 2:
            return math.nan, -math.inf, math.inf
        reach = max(2.5 * self._scale, self._gap[1] - self._gap[0])
        span = max(self._x[0], self._centre - reach), min(self._x[-1], self._centre + reach)
        x = np.linspace(*span, _CANDIDATES)
        terms = self._terms(x)
        odds = terms @ self._coefficients
        margin = _Z * np.sqrt(np.sum(terms @ self._covariance * terms, axis=1))

        def roots(values: Floats) -> Floats:
            at = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
            return np.asarray(x[at] + (x[1] - x[0]) * values[at] / (values[at] - values[at + 1]))

        centre = min(roots(odds), default=math.nan)
        low = max((root for root in roots(odds + margin) if root <= centre), default=-math.inf)
        high = min((root for root in roots(odds - margin) if root >= centre), default=math.inf)
        return centre, low, high
