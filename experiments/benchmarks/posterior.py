"""Workload N: the posterior's inclusion probabilities, at equal accuracy.

millipede is on no package index, so the peer is its algorithm in NumPy: weighted tempered Gibbs
sampling (Zanella and Roberts 2019), here for our prior, so that one reference serves both.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import expit, logsumexp
from threadpoolctl import threadpool_limits

import pcsg_jax as pcsg
from experiments.benchmarks.harness import Comparison, Side, Target, timed
from experiments.benchmarks.workloads import workload_a_study
from pcsg_jax.device.mapping import map_batch

_PROBLEMS, _EPISODES = 24, 70
_MOST_STEPS = 16_000
_FACTORS = 2.0 ** np.arange(32)


def tempered_gibbs(X: Any, y: Any, steps: int, random: np.random.Generator) -> Any:
    X, y = X - X.mean(axis=0), y - y.mean()
    X, y = X / np.maximum(np.linalg.norm(X, axis=0), 1e-9), y / np.linalg.norm(y)
    gram, along, (n, m) = X.T @ X, X.T @ y, (len(y) - 1, X.shape[1])
    inside, total, weight, g = np.zeros(m, bool), np.zeros(m), 0.0, float(n)
    for step in range(steps):
        support = np.flatnonzero(inside)
        inverse = np.linalg.inv(gram[np.ix_(support, support)])
        theta, regressions = inverse @ along[support], inverse @ gram[support]
        left, span = 1 - theta @ along[support], 1 - np.sum(regressions * gram[support], axis=0)
        gains = np.where(span > 1e-8, (along - theta @ gram[support]) ** 2 / span.clip(1e-8), 0)
        gains = gains.clip(max=left)  # which rounding can exceed
        gains[support] = -(theta**2) / np.diag(inverse)
        if step % 8 == 0:
            logs = -np.log(_FACTORS) / 2 - len(support) / 2 * np.log1p(n * _FACTORS)
            logs -= n / 2 * np.log(left + (1 - left) / (1 + n * _FACTORS))
            g = n * random.choice(_FACTORS, p=np.exp(logs - logsumexp(logs)))
        misfit = left + (1 - left) / (1 + g)
        change = -n / 2 * np.log1p(-gains * g / (1 + g) / misfit)
        odds = np.where(inside, -change, change) + np.log(
            (len(support) + ~inside) / (2 * m * np.sqrt(1 + g))
        )
        odds[~inside & (span <= 1e-8)] = -np.inf
        chances = expit(odds)
        rates = (chances + 5 / m) / np.maximum(expit(np.where(inside, odds, -odds)), 1e-300)
        rates[odds == -np.inf] = 0
        running = np.cumsum(rates)
        if 3 * step >= steps:
            total, weight = total + chances / running[-1], weight + 1 / running[-1]
        inside[np.searchsorted(running, random.random() * running[-1])] ^= True
    return total / weight


def _inclusion(_: None, item: Any, sweeps: int) -> Any:
    return pcsg.sample_posterior(*item, sweeps=sweeps).inclusion


def workload_n(rounds: int) -> Iterator[Comparison]:
    """On one core each. The peer's steps double until its median error is as small as ours."""
    design = {"kind": "attendance", "episodes": _EPISODES}
    result = pcsg.run_study(workload_a_study(_PROBLEMS, design=design))
    X, y = (np.array([getattr(result.replay(r), key) for r in range(_PROBLEMS)]) for key in "XY")

    def ours(function: Any, seed: int) -> Any:
        keys = jax.random.key_data(jax.random.split(jax.random.key(seed), _PROBLEMS))
        return map_batch(
            "posterior", function, None, (keys, X > 0, y), np.arange(_PROBLEMS), 1 << 20
        )

    def peer(steps: int, problems: Any = range(_PROBLEMS)) -> Any:
        random = np.random.default_rng(steps)
        with threadpool_limits(1):
            return [tempered_gibbs(X[i] * 1.0, y[i].astype(float), steps, random) for i in problems]

    def error(inclusion: Any) -> float:
        return float(np.median(np.abs(inclusion - reference).max(axis=1)))

    reference, steps = ours(partial(_inclusion, sweeps=40), 1), 250
    usual = Side("ours", partial(ours, partial(_inclusion, sweeps=1), 0), _PROBLEMS)
    first_call, found = timed(usual)
    while (theirs := error(peer(steps))) > error(found) and steps < _MOST_STEPS:
        steps *= 2
    other = Side("tempered Gibbs in NumPy", partial(peer, steps, range(2)), 2)  # all cost alike
    own, peers = zip(*((timed(usual)[0], timed(other)[0]) for _ in range(rounds)), strict=True)
    agreement = f"errors {error(found):.3f}, and {theirs:.3f} after {steps:,} steps"
    times = list(own), list(peers), first_call * _PROBLEMS
    yield Comparison("N: the posterior", other.name, Target(10, 100), *times, agreement)
