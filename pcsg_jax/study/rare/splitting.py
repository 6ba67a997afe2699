"""Generalised splitting (Botev and Kroese 2012; Au and Beck's subset simulation).

P(margin ≤ 0) is a product of the chances of getting under each level, given the one before. A pilot
fixes the levels and the sizes of the moves. Independent runs then give unbiased estimates, and
their spread gives the error.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.arrays import aligned_empty, float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.pool import map_in_order, run_unordered
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.study.analysis.intervals import wilson
from pcsg_jax.study.rare.chain import ALL_ANEW, STEPS, TRUTH, Chain, Leg, Particle, walk

PARTICLES = 192
LEAST_PROBABILITY = 1e-11

_SURVIVING = 0.4
_FIRST_RUNS, _FURTHER_RUNS, _MOST_RUNS = 12, 6, 10_000
_PLAIN_RUNS, _MOST_WITHOUT_FAILURE = 48, 100_000
_ACCEPTANCE = 0.35  # that the pilot aims for
_LEAST_ACCEPTANCE = 0.02
_LEAST_MOVED = 0.5
_MOST_ERROR = 0.35  # beyond it, a mean of skewed runs is too far from normal for an interval
_MOST_EXTINCT = 0.25


class FailureRate(NamedTuple):
    """`status` is "ok", "too_rare", "stuck" or "disagree". Unknown figures are NaN."""

    status: str
    fits: int
    probability: float = math.nan
    low: float = math.nan
    high: float = math.nan
    relative_error: float = math.nan
    cases: tuple[Particle, ...] = ()


class Levels(NamedTuple):
    """The strength of each kind of move, under each level but the last."""

    levels: list[float]
    strengths: list[NDArray[np.float64]]


class Run(NamedTuple):
    shares: NDArray[np.float64]  # that got under each level
    health: NDArray[np.float64]  # by level: the share of chains that moved, and each acceptance
    case: Particle | None
    fits: int


class Splitter:
    """`cycle` lists the kinds of move that a chain takes in turn."""

    def __init__(self, label: str, chain: Chain, cycle: list[int]) -> None:
        self._label, self._chain, self._kinds = label, chain, np.resize(cycle, STEPS)
        self._shapes = jax.eval_shape(Chain.blank, chain)

    def estimate(self, error: float, max_fits: int, advance: Callable[[int], None]) -> FailureRate:
        """Further runs follow while the relative error is above `error` and the fits allow."""
        plan, fits = self._pilot()
        if plan is None:
            return self._plain(error, max_fits, advance, fits)
        runs: dict[int, Run] = {}
        count = _FIRST_RUNS
        while True:
            numbers = range(len(runs) + 1, len(runs) + count + 1)
            for number, run in run_unordered(lambda n: (n, self._run(plan, n)), numbers):
                runs[number], fits = run, fits + run.fits
                advance(fits)
            found = _combined([runs[number] for number in sorted(runs)], plan.levels[-1], fits)
            if found.status == "stuck":
                return self._plain(error, max_fits, advance, fits)
            count = _FURTHER_RUNS
            affordable = fits + count * max(run.fits for run in runs.values()) <= max_fits
            is_open = found.status in ("ok", "disagree") and not found.relative_error <= error
            if not (is_open and affordable and len(runs) < _MOST_RUNS):
                return found

    def _plain(
        self, error: float, max_fits: int, advance: Callable[[int], None], spent: int
    ) -> FailureRate:
        """Plain Monte Carlo, for where the chains do not move, as on a margin of few values."""
        only_level, failures, tried = Levels([0.0], []), 0, 0
        cases: list[Particle] = []
        for first in itertools.count(_MOST_RUNS + _FURTHER_RUNS, _PLAIN_RUNS):
            for run in map_in_order(
                partial(self._run, only_level), range(first, first + _PLAIN_RUNS)
            ):
                failures, tried = failures + round(run.shares[0] * run.fits), tried + run.fits
                cases += [run.case] if run.case and len(cases) < _FIRST_RUNS else []
            advance(fits := spent + tried)
            low, high = wilson(failures, tried)
            is_spent = fits + _PLAIN_RUNS * PARTICLES > max_fits
            if not failures and (is_spent or tried >= _MOST_WITHOUT_FAILURE):
                return FailureRate("stuck", fits, low=0, high=high)
            reached = math.sqrt((1 - failures / tried) / failures) if failures else math.inf
            if is_spent or reached <= error:
                break
        return FailureRate("ok", fits, failures / tried, low, high, reached, tuple(cases))

    def _pilot(self) -> tuple[Levels | None, int]:
        """None if no margin gets under the latest level."""
        plan, particles = Levels([], []), self._fresh(0)
        chance, strengths, fits = 1.0, np.full(ALL_ANEW, 0.7), PARTICLES
        while True:
            margins = particles.margin
            lower = margins[margins < (plan.levels[-1] if plan.levels else np.inf)]
            if not len(lower):
                return None, fits
            level = float(min(np.quantile(margins, _SURVIVING, method="lower"), lower.max()))
            plan.levels.append(max(level, 0))
            chance *= np.mean(margins <= plan.levels[-1])
            if level <= 0 or chance < LEAST_PROBABILITY:
                return plan, fits
            particles, health = self._descend(particles, level, strengths, 0, len(plan.levels))
            fits += PARTICLES * STEPS
            change = np.exp(2 * np.nan_to_num(health[1:] - _ACCEPTANCE))
            strengths = np.clip(strengths * change, 1e-3, 1)
            plan.strengths.append(strengths)

    def _run(self, plan: Levels, run: int) -> Run:
        particles, fits = self._fresh(run), PARTICLES
        shares = np.zeros(len(plan.levels))
        health = np.full((len(plan.strengths), 1 + ALL_ANEW), np.nan)
        for number, level in enumerate(plan.levels):
            shares[number] = np.mean(particles.margin <= level)
            if not shares[number] or number == len(plan.strengths):
                break
            strengths = plan.strengths[number]
            particles, health[number] = self._descend(particles, level, strengths, run, number + 1)
            fits += PARTICLES * STEPS
        failing = np.flatnonzero(particles.margin <= 0)
        case = (
            jax.tree.map(lambda leaf: leaf[failing[0]].copy(), particles) if len(failing) else None
        )
        return Run(shares, health, case, fits)

    def _fresh(self, run: int) -> Particle:
        blank = jax.tree.map(
            lambda leaf: np.zeros((PARTICLES, *leaf.shape), leaf.dtype), self._shapes
        )
        return self._walk(blank, np.inf, 1, np.full(STEPS, ALL_ANEW), np.ones(STEPS), run, 0)[0]

    def _descend(
        self, particles: Particle, level: float, strengths: Any, run: int, number: int
    ) -> tuple[Particle, NDArray[np.float64]]:
        """Clone those under the level evenly, and let each clone walk."""
        survivors = np.flatnonzero(particles.margin <= level)
        parents = np.resize(np.random.default_rng([run, number]).permutation(survivors), PARTICLES)
        clones = jax.tree.map(partial(_rows, parents), particles)
        kinds = self._kinds
        moved, accepted = self._walk(clones, level, STEPS, kinds, strengths[kinds], run, number)
        rates = [accepted[:, kinds == k].mean() if k in kinds else np.nan for k in range(ALL_ANEW)]
        return moved, np.array([np.mean(moved.margin != clones.margin), *rates])

    def _walk(self, particles: Particle, *settings: Any) -> tuple[Particle, NDArray[np.bool_]]:
        types = Leg(float_type(), np.int32, np.int32, np.float32, np.int32, np.int32)
        leg, slots = Leg(*map(np.asarray, settings, types)), np.arange(PARTICLES, dtype=np.int32)
        scratch = 4 * tree_bytes(self._shapes)
        return map_batch(self._label, walk, (self._chain, leg), (particles, slots), slots, scratch)


def _rows(rows: NDArray[np.intp], leaf: Any) -> Any:
    return np.take(leaf, rows, axis=0, out=aligned_empty(leaf.shape, leaf.dtype), mode="clip")


def _combined(runs: list[Run], last_level: float, fits: int) -> FailureRate:
    from scipy.special import stdtrit

    shares = np.array([run.shares for run in runs])
    products = shares.prod(axis=1)
    cases = tuple(run.case for run in runs if run.case)
    health = np.ma.masked_invalid([run.health for run in runs]).mean(axis=0)
    # A truth may be pinned by the event itself, but noise and episodes must keep changing.
    moved, acceptance = health[:, 0], health[:, 1 : 1 + TRUTH]
    if np.ma.any(moved < _LEAST_MOVED) or np.ma.any(acceptance < _LEAST_ACCEPTANCE):
        return FailureRate("stuck", fits, cases=cases)
    if np.mean(products == 0) > _MOST_EXTINCT:
        return FailureRate("disagree", fits, cases=cases)

    # Few runs can agree by luck, but never truly better than independent particles would.
    mean, pooled = float(products.mean()), shares.mean(axis=0)
    floor = np.sum((1 - pooled) / pooled) / PARTICLES
    error = math.sqrt(max(products.var(ddof=1) / mean**2, floor) / len(runs))
    if error > _MOST_ERROR:
        return FailureRate("disagree", fits, relative_error=error, cases=cases)
    factor = math.exp(stdtrit(len(runs) - 1, 0.975) * error)
    low, high = mean / factor, min(mean * factor, 1)
    if len(pooled) == 1:  # plain Monte Carlo, with its own interval
        low, high = wilson(mean * len(runs) * PARTICLES, len(runs) * PARTICLES)
    if last_level > 0:
        return FailureRate("too_rare", fits, low=0, high=high, cases=cases)
    return FailureRate("ok", fits, mean, low, high, error, cases)
