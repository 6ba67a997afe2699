"""Workloads V to X: a user's own function, and several methods on one draw."""

import io
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pcsg_jax as pcsg
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require
from experiments.benchmarks.startup import process, rows
from experiments.benchmarks.workloads import workload_a_study
from pcsg_jax.toolkit import keep_largest

RELEASE = "3e25e0e"  # 0.3.0
V: dict[str, Any] = {
    "replicates": 200,
    "library": {"size": 256},
    "design": {"kind": "gaussian", "episodes": [48, 64, 80, 96, 128]},
    "truth": {"k": [4, 8, 12, 16]},
    "noise": {"sigma": 0.1},
}
_STEPS, _STEP_SIZE = 100, 0.5

_PLAIN_FUNCTION = f"""
import json, sys
import jax, jax.numpy as jnp
import pcsg_jax as pcsg

def iht(X, y, k):
    def step(_, theta):
        moved = theta + {_STEP_SIZE} * (y - X @ theta) @ X / len(y)
        kept = jax.lax.top_k(jnp.abs(moved), k)[1]
        return jnp.zeros_like(moved).at[kept].set(moved[kept])
    return jax.lax.fori_loop(0, {_STEPS}, step, jnp.zeros(X.shape[1]))

study = pcsg.Study(methods=[iht], **json.loads(sys.argv[1]))
print(pcsg.run_study(study, report=lambda _: None).summary["p_support"].tolist())
"""
_COMPILED_STUDY = """
import json, sys, time
import pcsg_jax as pcsg
study, seconds = pcsg.Study(**json.loads(sys.argv[1])), []
for _ in range(3):
    began = time.perf_counter()
    summary = pcsg.run_study(study, report=lambda _: None).summary
    seconds.append(time.perf_counter() - began)
print(json.dumps([min(seconds[1:]), summary["p_support"].tolist()]))
"""


def _release_in(folder: str) -> Path:
    """A process that starts in it imports that release."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "pcsg_jax"], capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return Path(folder)


def _same_shares(ours: Any, theirs: Any, allowed: float = 0.011) -> str:
    worst = np.abs(np.subtract(ours, theirs)).max()
    return require(worst <= allowed, f"exact supports within {worst:.3f}")


def workload_v(rounds: int) -> Iterator[Comparison]:
    run, times = partial(process, "-c", _PLAIN_FUNCTION, json.dumps(V)), []
    with tempfile.TemporaryDirectory() as folder:
        old = _release_in(folder)
        process("-c", "from pcsg_jax import *", folder=old)  # for Python's own cache
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                cold, again, theirs = (
                    run(cache=cache),
                    run(cache=cache),
                    run(cache=cache, folder=old),
                )
            times.append((cold[0], again[0], theirs[0]))
    agreement = _same_shares(json.loads(cold[1]), json.loads(theirs[1]))
    yield from rows("V", "release 0.3.0", [Target(2, 4), Target(3, 6)], times, agreement)


def iht(X: Any, y: Any, k: Any) -> Any:
    def step(_: Any, theta: Any) -> Any:
        return keep_largest(theta + _STEP_SIZE * (y - X @ theta) @ X / len(y), k)

    return jax.lax.fori_loop(0, _STEPS, step, 0 * X[0])


def iht_by_script(item: tuple[int, int, int]) -> tuple[bool]:
    episodes, k, _ = item
    random = np.random.default_rng(item)
    X, (truth, theta) = random.standard_normal((episodes, 256), "f"), np.zeros((2, 256), "f")
    truth[random.choice(256, k, replace=False)] = random.uniform(1, 2, k)
    y = X @ truth + 0.1 * random.standard_normal(episodes, "f")
    for _ in range(_STEPS):
        theta += (y - X @ theta) @ X * (_STEP_SIZE / episodes)
        theta[np.argpartition(np.abs(theta), -k)[:-k]] = 0
    return (np.array_equal(theta != 0, truth != 0),)


def workload_w(rounds: int) -> Iterator[Comparison]:
    study = pcsg.Study(methods=[pcsg.Estimator(iht, traces_k=True)], **V)
    items = list(product(V["design"]["episodes"], V["truth"]["k"], range(V["replicates"])))

    def ours() -> Any:
        summary = pcsg.run_study(study, report=lambda _: None).summary
        return summary["p_support"].fillna(0) * summary["scored"] / summary["replicates"]

    def agree(own: Any, outcomes: Any) -> str:
        return _same_shares(own.mean(), outcomes.mean(), allowed=4 / len(items) ** 0.5 / 2**0.5)

    peer = Side(
        "the careful script", partial(peers.on_every_core, iht_by_script, items), len(items)
    )
    yield compare("W", Side("ours", ours, len(items)), peer, Target(3, 6), agree, rounds)


def beside_release(name: str, study: Any, target: Target, rounds: int) -> Comparison:
    """Once compiled, each in a process of its own."""
    run = partial(
        process, "-c", _COMPILED_STUDY, json.dumps(study.spec | {"replicates": study.replicates})
    )
    with tempfile.TemporaryDirectory() as folder:
        places = None, _release_in(folder)
        found = [
            [json.loads(run(cache=folder, folder=p)[1]) for p in places] for _ in range(rounds)
        ]
    ours, theirs = ([each[side][0] / study.replicates for each in found] for side in (0, 1))
    agreement = _same_shares(found[0][0][1], found[0][1][1])
    return Comparison(name, "release 0.3.0", target, ours, theirs, None, agreement)


def workload_x(rounds: int) -> Iterator[Comparison]:
    design = {"kind": "gaussian", "episodes": peers.EPISODES}
    study = workload_a_study(
        8000, solve=False, design=design, methods=["bgcp", "fista", "bayes", "htp"]
    )
    yield beside_release("X: four methods", study, Target(1.7, 3), rounds)
