"""Known curves and shares, for checking how often intervals cover the truth."""

import numpy as np
from scipy.stats import norm

from pcsg_jax.study.analysis import precision
from pcsg_jax.study.analysis.intervals import wilson
from pcsg_jax.study.analysis.threshold import find_crossing

CURVES = {
    "probit": lambda t: norm.cdf(np.log(t / 100) / 0.3),
    "slow": lambda t: np.exp(-150 / t),
    "capped": lambda t: 0.98 * (1 - np.exp(-((t / 400) ** 2))),
    "steep": lambda t: norm.cdf((t - 30) / 1.5),
    "step": lambda t: 1.0 * (t >= 469),
}


def crossing(curve, random, target=0.95):
    return find_crossing(lambda t, n: random.binomial(n, curve(t)), target, 64, 8192, 3000)


def plan_coverage(curve, runs):
    random, truth = np.random.default_rng(0), 1 + np.argmax(curve(np.arange(1, 8192)) >= 0.95)
    found = [crossing(curve, random) for _ in range(runs)]
    return np.mean([c.low is not None and c.low <= truth <= (c.high or np.inf) for c in found])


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
