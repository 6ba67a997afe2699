"""Workloads H1 to H3: the wait in a new process, imports and compilation included."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import script
from experiments.benchmarks.harness import Comparison, Side, Target, require, timed

H1: dict[str, Any] = {
    "replicates": 1000,
    "methods": ["bgcp", "fista", "ols"],
    "library": {"agents": 10, "max_size": 3},
    "design": {"kind": "attendance", "episodes": [50, 100, 200, 400]},
    "truth": {"k": 4},
    "noise": {"sigma": 0.5},
}
H2: dict[str, Any] = {
    "replicates": 200,
    "methods": ["bgcp"],
    "library": {"agents": 256, "max_size": 1},
    "design": {"kind": "gaussian", "episodes": [16, 32, 48, 64, 96, 128, 192, 256]},
    "truth": {"k": [2, 4, 8, 12, 16, 24, 32, 40]},
    "noise": {"sigma": 0.1},
    "structure": {"solve": False},
}

_STUDY = """
import json, sys, time
import pcsg_jax as pcsg
for _ in range(int(sys.argv[2])):
    began = time.perf_counter()
    summary = pcsg.run_study(pcsg.Study(**json.loads(sys.argv[1]))).summary
print(json.dumps([time.perf_counter() - began, summary["error_l2_mean"].tolist()]))
"""


def process(*arguments: Any, cache: str = "off", folder: Path | None = None) -> tuple[float, str]:
    """The wall time of a whole Python process, and what it printed."""
    unwanted = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {k: v for k, v in os.environ.items() if k not in unwanted} | {"PCSG_CACHE": cache}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        cwd=folder,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began, done.stdout.decode()


def _imports() -> float:
    return process("-c", "import jax, numba, pandas")[0]


def _study(spec: dict[str, Any], cache: str, runs: int = 1) -> tuple[float, float, list[float]]:
    """The time of the process, that of its last run, and the mean errors."""
    seconds, printed = process("-c", _STUDY, json.dumps(spec), runs, cache=cache)
    return seconds, *json.loads(printed)


def rows(
    name: str, peer: str, targets: list[Target], times: list[Any], agreement: str
) -> Iterator[Comparison]:
    *ours, theirs = map(list, zip(*times, strict=True))
    for kind, target, own in zip(("cold", "again"), targets, ours, strict=True):
        yield Comparison(f"{name}, {kind}", peer, target, own, theirs, None, agreement)


def workload_h1(rounds: int) -> Iterator[Comparison]:
    settings = [
        script.Setting("attendance", 10, episodes, 4, 0.5, tuple(H1["methods"]), solve=True)
        for episodes in H1["design"]["episodes"]
    ]
    script.run(settings, 8)  # the script's imports are left out
    _study(H1, "off")  # and so are Python's and numba's own caches
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            (cold, _, errors), again = _study(H1, cache), _study(H1, cache)[0]
        seconds, scores = timed(Side("", lambda: script.run(settings, H1["replicates"])))
        times.append((cold, again, seconds))
    ours, theirs = np.reshape(errors, (4, 3))[:, 1], scores[:, :, 1, 1]
    excess = np.abs(ours - theirs.mean(axis=1)) / theirs.std(axis=1) * np.sqrt(len(theirs.T) / 2)
    agreement = require(excess.max() < 4, f"Lasso errors within {excess.max():.1f} s.e.")
    yield from rows("H1", "the careful script", [Target(3, 5), Target(6, 12)], times, agreement)


def workload_h2(rounds: int) -> Iterator[Comparison]:
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            cold, again, twice = _study(H2, cache), _study(H2, cache), _study(H2, cache, runs=2)
        agreement = require(cold[2] == again[2] == twice[2], "same summary")
        times.append((cold[0], again[0], _imports() + twice[1]))
    targets = [Target(2, 1.5, as_long=True), Target(1.4, 1.2, as_long=True)]
    yield from rows("H2", "the imports and a second run", targets, times, agreement)


def _write_log(path: Path, rows: int) -> None:
    """Agents a and b earn 5 together, and c earns 2."""
    random = np.random.default_rng(rows)
    present = random.integers(2, size=(rows, 6))
    output = 5 * present[:, 0] * present[:, 1] + 2 * present[:, 2] + random.normal(0, 0.5, rows)
    table = np.column_stack([present, output])
    np.savetxt(path, table, "%g", ",", header="a,b,c,d,e,f,output", comments="")


def workload_h3(rounds: int) -> Iterator[Comparison]:
    with tempfile.TemporaryDirectory() as folder:

        def learn(rows: int) -> tuple[float, str]:
            _write_log(path := Path(folder, "log.csv"), rows)
            command = "-m", "pcsg_jax", "learn", path, "--payoff", "output"
            seconds, printed = process(*command, cache=folder)
            return seconds, require("a+b" in printed, "finds the planted pair")

        agreement = learn(96)[1]
        times = [(learn(100 + turn)[0], _imports()) for turn in range(2 * rounds + 1)]
    ours, theirs = map(list, zip(*times, strict=True))
    target = Target(1.7, 1.3, as_long=True)
    yield Comparison("H3: `pcsg learn`", "the imports", target, ours, theirs, None, agreement)
