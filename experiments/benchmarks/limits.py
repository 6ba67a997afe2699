"""Where the time goes in A, C and D, on one core, against that core's arithmetic."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import pcsg_jax as pcsg
from experiments.benchmarks.harness import duration, require
from experiments.benchmarks.scaling import in_fresh_process
from experiments.benchmarks.workloads import gaussian_problems, workload_a_study
from pcsg_jax.common.host import core_count
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.batch import fit_batch, prepared
from pcsg_jax.fitting.call import FitPlan
from pcsg_jax.fitting.many import payoffs_for
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.study.engine.group import CellGroup, batch_from
from pcsg_jax.study.engine.scoring import Scorer
from pcsg_jax.study.store import blocks

_BATCH = 512
_HEADER = blocks.Header("", "float32", "")


def _fastest(function: Callable[[], Any], count: int = _BATCH) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - began

    return min(once() for _ in range(30)) / count


def _stages_of_a() -> Iterator[tuple[str, float, float]]:
    study = workload_a_study(1)
    cell, method = study.cells[0], study.methods[0]
    group = CellGroup([cell], [method], replicates=200_000)
    fit = partial(group.fit, [cell], [method], batch_from(0, _BATCH), np.arange(_BATCH))
    (fits,) = fit().values()
    name, content = blocks.encode(
        cell.id, cell.id, 0, {}, records := group.run([cell], [method], 0, 32_768)[0][0], _HEADER
    )
    yield (
        "A: draw, fit and compare",
        _fastest(fit),
        469 * (256 + 6 * (8 + 8)),
    )
    yield (
        "A: solve twice",
        _fastest(lambda: Scorer(cell)(fits)),
        0,
    )
    yield (
        "A: write and read Parquet",
        _fastest(
            lambda: (blocks.encode(*name[:3], {}, records, _HEADER), blocks.decode(content)), 32_768
        ),
        0,
    )


def _stages_of_shared(
    name: str, shape: tuple[int, int, int], method: str, options: dict[str, Any], work: int
) -> Iterator[tuple[str, float, float]]:
    X, Y = gaussian_problems(*shape)
    plan = FitPlan.of(ESTIMATORS[method], options, Setting(*X.shape))
    shared = prepared(jax.numpy.asarray(X), plan.stages[0])
    product = _fastest(lambda: payoffs_for(shared, Y[:_BATCH]))
    items = None, payoffs_for(shared, Y[:_BATCH])
    yield f"{name}: Xᵀy", product, X.size
    yield (
        f"{name}: the rest of the fit",
        _fastest(lambda: fit_batch(plan, X.shape, shared, items, np.arange(_BATCH))),
        work,
    )


def _on_one_core() -> list[str]:
    square = np.ones((1024, 1024), np.float32)
    peak = 1 / _fastest(lambda: square @ square, 1024**3)
    lam = float(0.5 * np.sqrt(2 * np.log(512) / 128))
    stages = [
        *_stages_of_a(),
        *_stages_of_shared(
            "C", (256, 1024, 16), "bgcp", {"k_max": 16}, 1024 * (120 + 2 * 16) + 2 * 16 * 256
        ),
        *_stages_of_shared("D", (128, 512, 8), "fista", {"lam": lam}, 3 * 32 * 512 + 43 * 32 * 32),
    ]
    lines = [
        f"One core does {peak / 1e9:.0f} billion multiply-adds a second in a large matrix "
        "product.\n"
    ]
    lines.append(
        "| Stage | Per replicate | Multiply-adds | Share of that rate |\n|---|---|---|---|"
    )
    for name, seconds, work in stages:
        arithmetic = f"{work:,} | {work / peak / seconds:.0%}" if work else " | "
        lines.append(f"| {name} | {duration(seconds)} | {arithmetic} |")
    return lines


def profile() -> Iterator[str]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # which the new process inherits
    try:
        yield from in_fresh_process(_on_one_core)[0]
    finally:
        os.sched_setaffinity(0, cores)


def host_side() -> Iterator[str]:
    """Workload A with a device that takes no time: it keeps returning the same real fits."""
    batch, replicates = 1 << 16, 1 << 23
    study = workload_a_study(replicates)
    everyone = batch_from(0, batch), np.arange(batch)
    (fits,) = CellGroup.of(study, 0, None).fit(study.cells, study.methods, *everyone).values()

    def at_once(batch: Any, point: Any, call: Any, rows: Any, are_stragglers: bool) -> Any:
        return jax.tree.map(lambda leaf: leaf[: len(rows)], fits)

    def rate() -> float:
        began = time.perf_counter()
        require(pcsg.run_study(study).summary["scored"].item() == replicates, "all scored")
        return replicates / (time.perf_counter() - began)

    yield "| Cores | Replicates a second: solved twice, scored, stored and summarised |\n|---|---|"
    for cores in sorted({1, core_count()}):
        with (
            patch("pcsg_jax.study.engine.program.FusedBatch.scores", at_once),
            patch("pcsg_jax.study.engine.group.batch_size", return_value=batch),
            patch("pcsg_jax.device.pool.core_count", return_value=cores),
        ):
            yield f"| {cores} | {statistics.median(rate() for _ in range(3)):,.0f} |"
