"""Known curves and shares, for checking how often intervals cover the truth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit, ndtr

from pcsg_jax.study.analysis import precision
from pcsg_jax.study.analysis.intervals import wilson
from pcsg_jax.study.analysis.search import Domain, ThresholdSearch


class KnownCurve(NamedTuple):
    """`share` is a function of the value over the curve's `place`."""

    share: Callable
    place: float
    is_whole: bool = True
    rises: bool = True


CURVES = {
    "probit": KnownCurve(lambda r: ndtr(math.log(r) / 0.3), 100),
    "steep": KnownCurve(lambda r: ndtr((1 - r) / 0.01), 0.7, is_whole=False, rises=False),
    "slow": KnownCurve(lambda r: math.exp(-1 / r), 150),
    "skewed": KnownCurve(lambda r: math.exp(-(r**8)), 60, rises=False),
    "capped at 0.98": KnownCurve(lambda r: 0.98 * (1 - math.exp(-(r**2))), 400),
    "capped at 0.6": KnownCurve(lambda r: 0.6 * ndtr(-math.log(r) / 0.1), 2, False, False),
    "few whole numbers": KnownCurve(lambda r: ndtr((1 - r) / 0.15), 5, rises=False),
    "step": KnownCurve(lambda r: float(r >= 1), 469),
}
COVERAGE_CASES = [
    (name, target, 0.1 if name == "slow" else 0.05)
    for name in CURVES
    for target in (0.5, 0.95)
    if (name, target) != ("capped at 0.6", 0.95)
]


def searched(share, random, target=0.95, precision=0.02, start=64, rises=True, **domain):
    """`share` may return None, where the method does not apply."""
    domain = Domain(**{"lowest": 1, "highest": 8192, "is_whole": True} | domain)
    search = ThresholdSearch(domain, [start], rises, target, precision, 1e6)
    for wanted in search.rounds():
        for value, count in wanted.items():
            chance = share(value)
            search.add(value, count, random.binomial(count, chance or 0), count * (chance is None))
    return search


def true_threshold(share, target, is_whole):
    root = math.exp(brentq(lambda x: share(math.exp(x)) - target, -7, 10))
    if not is_whole:
        return root
    ends = math.floor(root), math.floor(root) + 1
    first, second = logit([share(end) for end in ends]) - logit(target)
    if not math.isfinite(first - second):
        return root
    return ends[0] * (ends[1] / ends[0]) ** (first / (first - second))


def plan_coverage(curve, target, precision, runs, seed=0):
    """The share of intervals that hold the truth, and the median fits. Each run moves the curve."""
    random, covered, fits = np.random.default_rng(seed), [], []
    for _ in range(runs):
        place = curve.place * random.uniform(0.8, 1.25)
        start = curve.place * 4 ** random.uniform(-1, 1)

        def share(value, place=place):
            return curve.share(value / place)

        settings = target, precision, round(start) if curve.is_whole else start, curve.rises
        limits = {"lowest": 1 if curve.is_whole else 1e-3, "highest": 20_000}
        search = searched(share, random, *settings, is_whole=curve.is_whole, **limits)
        truth = true_threshold(share, target, curve.is_whole)
        covered.append(search.found.low <= truth <= search.found.high)
        fits.append(search.fits)
    return np.mean(covered), np.median(fits)


def precision_coverage(share, width, runs):
    random, covered = np.random.default_rng(0), 0
    for _ in range(runs):
        successes, seen, wanted = 0, 0, precision.first_look(width)
        while wanted > seen:
            successes, seen = successes + random.binomial(wanted - seen, share), wanted
            wanted = precision.next_look([(successes, seen)], seen, width)
        low, high = wilson(successes, seen)
        assert high - low <= width
        covered += low <= share <= high
    return covered / runs
