"""How time and memory grow. Memory is measured in a fresh process, as its peak resident size."""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pcsg_jax as pcsg
from experiments.benchmarks.harness import Side, duration, timed
from experiments.benchmarks.workloads import workload_a_study
from pcsg_jax.common.host import describe_bytes

_ALL_METHODS = ["bgcp", "bayes", "fista", "ols", "ridge", "epc"]


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    result = function(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return result, describe_bytes(1024 * int(peak[1])) if peak else "?"


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (function, *arguments))


def _per_replicate(replicates: int, changes: dict[str, Any]) -> str:
    study = workload_a_study(replicates, **changes)
    side = Side("ours", lambda: pcsg.run_study(study).summary, replicates)
    return duration(min(timed(side)[0] for _ in range(2)))


def designs() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log.csv"
        pd.DataFrame(np.random.default_rng(0).integers(2, size=(2000, 14))).add_prefix("a").to_csv(
            log
        )
        kinds = {
            "`attendance`": ({"kind": "attendance"}, 60_000),
            "`log`": ({"kind": "log", "file": str(log)}, 60_000),
            "`bernoulli`, p = 0.05": ({"kind": "bernoulli", "p": 0.05}, 20_000),
            "the same with q = 5": ({"kind": "bernoulli", "p": 0.05, "q": 5}, 20_000),
            "`allocation`, q = 4": ({"kind": "allocation", "q": 4}, 20_000),
            "`rademacher`": ({"kind": "rademacher"}, 6000),
            "`gaussian`": ({"kind": "gaussian"}, 3000),
        }
        yield "| Design | BGCP, T = 256 | Six methods, T = 512 |\n|---|---|---|"
        for name, (design, count) in kinds.items():
            alone = _per_replicate(count, {"design": design | {"episodes": 256}})
            together = _per_replicate(
                256, {"design": design | {"episodes": 512}, "methods": _ALL_METHODS}
            )
            yield f"| {name} | {alone} | {together} |"


def tenfold() -> Iterator[str]:
    capped = {"kind": "bernoulli", "p": 0.05, "q": 5}
    cases = [
        ("attendance", 1000, 256, 40_000),
        ("attendance", 1000, 2560, 8000),
        ("attendance", 10_000, 256, 8000),
        ("attendance", 100_000, 256, 800),
        ("bernoulli, q = 5", 1000, 256, 20_000),
        ("bernoulli, q = 5", 1000, 2560, 4000),
        ("bernoulli, q = 5", 10_000, 256, 8000),
    ]
    yield "| Design | m | T | Per replicate | Peak memory |\n|---|---|---|---|---|"
    for name, size, episodes, count in cases:
        design = ({"kind": name} if name == "attendance" else capped) | {"episodes": episodes}
        changes = {"library": {"agents": 100, "max_size": 3, "size": size}, "design": design}
        seconds, peak = in_fresh_process(_per_replicate, count, changes)
        yield f"| {name} | {size:,} | {episodes:,} | {seconds} | {peak} |"


def _rates(replicates: int) -> str:
    """Replicates a second in each quarter of a run, from when its blocks were written."""
    began = time.time()
    result = pcsg.run_study(workload_a_study(replicates))
    done = result.summary["replicates"].item()
    seconds = time.time() - began
    blocks = sorted(
        (p.stat().st_mtime, p.name.split("-")) for p in result.folder.glob("replicates/*")
    )
    moments, counts = np.array([(moment, int(name[3]) - int(name[2])) for moment, name in blocks]).T
    quarters = np.interp(np.linspace(0, done, 5), counts.cumsum(), moments)
    return (
        f"{duration(seconds)} | "
        f"{', '.join(f'{rate:,.0f}' for rate in done / 4 / np.diff(quarters))}"
    )


def memory() -> Iterator[str]:
    yield "| Replicates of A | Time | Per second, by quarter | Peak memory |\n|---|---|---|---|"
    for replicates in (1_000_000, 10_000_000):
        yield f"| {replicates:,} | {' | '.join(in_fresh_process(_rates, replicates))} |"


def scheduler_cost() -> Iterator[str]:
    """The scheduler runs in this process, so its CPU time and the client's are counted together."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield "| Replicates per block | CPU of scheduler and client, per block |\n|---|---|"
        for size, blocks in ((64, 1000), (32_768, 40)):
            pcsg.run_study(workload_a_study(8 * size), client=client, block_size=size)
            began = time.process_time()
            pcsg.run_study(workload_a_study(blocks * size), client=client, block_size=size)
            yield f"| {size:,} | {duration((time.process_time() - began) / blocks)} |"


def _write_log(folder: Path, episodes: int, crowded: bool) -> set[tuple[str, ...]]:
    """500 agents and a library of 50,000; 20 of them matter. Half or 2% of agents attend."""
    random, names = np.random.default_rng(0), [f"a{number:03}" for number in range(500)]
    library = pcsg.Library.up_to_size(names, 2, size=50_000)
    present = random.random((episodes, 500), np.float32) < (0.5 if crowded else 0.02)
    planted = random.choice(len(library), 20, replace=False)
    payoffs = sum(
        random.uniform(3, 5) * present[:, library.numbers(j)].all(axis=1) for j in planted
    )
    frame = pd.DataFrame(present.astype(np.int8), columns=names)
    frame.assign(y=payoffs + random.normal(size=episodes)).to_csv(folder / "log.csv", index=False)
    (folder / "library.csv").write_text("members\n" + "\n".join(map("+".join, library)))
    return {library[j] for j in planted}


def _learn(folder: Path) -> tuple[float, set[tuple[str, ...]]]:
    began = time.perf_counter()
    learned = pcsg.learn(folder / "log.csv", "y", library=folder / "library.csv", bootstrap=0)
    return time.perf_counter() - began, set(learned.coalitions["members"])


def large_logs() -> Iterator[str]:
    yield (
        "| Agents per episode | Episodes | Time | Peak memory | Found of 20 | False "
        "|\n|---|---|---|---|---|---|"
    )
    for crowded in (False, True):
        for episodes in (25_000, 100_000):
            with tempfile.TemporaryDirectory() as folder:
                planted = _write_log(Path(folder), episodes, crowded)
                (seconds, found), peak = in_fresh_process(_learn, Path(folder))
            cells = (
                250 if crowded else 10,
                f"{episodes:,}",
                duration(seconds),
                peak,
                len(found & planted),
                len(found - planted),
            )
            yield f"| {' | '.join(map(str, cells))} |"
