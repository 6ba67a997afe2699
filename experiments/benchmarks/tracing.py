"""Workload Y: a plan's 50% curves, beside a grid. And a plan's intervals against a fine grid."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

import pcsg_jax as pcsg
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require

_GRID_REPLICATES, _SEEDS = 20_000, 100


def _quiet(line: str) -> None:
    """Past the transition fits diverge or do not apply, and both sides would say so."""


def phase_study(sparsity: Any) -> pcsg.Study:
    return pcsg.Study(
        methods=["niht", "subspace_pursuit", "basis_pursuit"],
        replicates=100,
        tolerance=0.01,
        library={"size": 400},
        design={"kind": "gaussian", "undersampling": np.linspace(0.08, 0.8, 10).round(2)},
        truth={"sparsity": sparsity, "low": 1, "high": 1, "signs": "mixed"},
        noise={"sigma": 0},
    )


def by_search(precision: float) -> pd.DataFrame:
    options = {"over": "sparsity", "precision": precision, "report": _quiet}
    return pcsg.plan(phase_study(0.25), 0.5, "recovered", **options).summary


def by_grid() -> pd.DataFrame:
    result = pcsg.run_study(phase_study(np.linspace(0.06, 0.62, 15).round(2)), report=_quiet)
    return result.threshold(0.5, "sparsity", "recovered", report=_quiet)


def agree(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    both = ours.merge(theirs, on=["method", "undersampling"], suffixes=("", "_grid")).dropna()
    reach, of_grid = (
        (both[f"threshold_high{side}"] - both[f"threshold_low{side}"]) / 2 for side in ("", "_grid")
    )
    overlaps = (both["threshold"] - both["threshold_grid"]).abs() <= reach + of_grid
    widths = [float((each / both["threshold"]).median()) for each in (reach, of_grid)]
    shown = (
        f"{overlaps.sum()} of {len(both)} intervals overlap; median ±{widths[0]:.1%} and "
        f"±{widths[1]:.1%}; {ours['fits'].mean():.0f} fits a point"
    )
    return require(overlaps.mean() >= 0.9 and widths[0] <= widths[1], shown)


def workload_y(rounds: int) -> Iterator[Comparison]:
    """Every search must be as precise as the grid's median threshold."""
    rows = by_grid()
    widths = (rows["threshold_high"] - rows["threshold_low"]) / (2 * rows["threshold"])
    ours = Side("ours", partial(by_search, float(widths.median())))
    grid = Side("a grid of 15 sparsities", by_grid)
    yield compare("Y: 30 thresholds", ours, grid, Target(5, 15), agree, rounds)


def against_grid() -> Iterator[str]:
    """How often plans from many seeds hold the crossing of a grid with every K."""

    def study(k: Any, **top: Any) -> pcsg.Study:
        sections = {"library": {"size": 128}, "design": {"kind": "rademacher", "episodes": 64}}
        truth = {"k": k, "signs": "mixed"}
        return pcsg.Study(methods=["bgcp"], truth=truth, noise={"sigma": 0.25}, **sections, **top)

    grid = pcsg.run_study(study(range(4, 19), replicates=_GRID_REPLICATES)).summary
    yield "| Target | K on the grid | Coverage | Median fits |\n|---|---|---|---|"
    for target in (0.5, 0.95):
        odds = logit(grid["p_support"].clip(1e-6, 1 - 1e-6))
        truth = np.exp(np.interp(-logit(target), -odds, np.log(grid["k"])))
        found = pd.concat(
            pcsg.plan(study(8, seed=seed), target, over="k", precision=0.03, report=_quiet).summary
            for seed in range(1, _SEEDS + 1)
        )
        covered = (found["threshold_low"] <= truth) & (truth <= found["threshold_high"])
        yield f"| {target} | {truth:.2f} | {covered.mean():.2f} | {found['fits'].median():,.0f} |"
