"""Measurements of correctness that take too long for the tests, with the tests' own oracles."""

import itertools
from collections.abc import Iterator

import numpy as np

import pcsg_jax as pcsg
from tests.estimators.posterior_oracle import log_posterior, small_problem
from tests.study.analysis.curves import COVERAGE_CASES, CURVES, plan_coverage, precision_coverage

_PROBLEMS = 100
_PLANS = 1000
_PLAN_SEED = 3  # not the tests', on which the search's constants were chosen


def coverage() -> Iterator[str]:
    yield "| Interval | Truth | Coverage |\n|---|---|---|"
    for share in (0.001, 0.01, 0.1, 0.5, 0.95):
        yield (
            f"| `precision = 0.005`, 10,000 runs | {share} | "
            f"{precision_coverage(share, 0.005, 10_000):.3f} |"
        )


def plan_intervals() -> Iterator[str]:
    yield "| Curve | Target | Precision | Coverage | Median fits |\n|---|---|---|---|---|"
    for name, target, precision in COVERAGE_CASES:
        covered, fits = plan_coverage(CURVES[name], target, precision, _PLANS, _PLAN_SEED)
        yield f"| {name} | {target} | {precision} | {covered:.3f} | {fits:,.0f} |"


def global_optimum() -> Iterator[str]:
    supports = [s for size in range(7) for s in itertools.combinations(range(10), size)]
    hits = 0
    for X, y in map(small_problem, range(_PROBLEMS)):
        found = log_posterior(
            X, y, np.flatnonzero(pcsg.bayes_pursuit(X, y, 10, intercept=True).support)
        )
        hits += all(log_posterior(X, y, support) < found + 1e-3 for support in supports)
    yield f"Bayesian pursuit ended at the global optimum in {hits} of {_PROBLEMS} problems."
