"""Count the work that a card would do, on a simulated one. Nothing is timed."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import pcsg_jax as pcsg
from experiments.benchmarks.workloads import gaussian_problems, workload_a_study
from pcsg_jax.device import lanes, programs
from pcsg_jax.device.arrays import choose
from pcsg_jax.device.simulated import DeviceCall, simulated_accelerator

MOST_FITS_RUN, MOST_STEPS_RUN = 1.3, 3
ITERATIVE = (
    *("amp", "basis_pursuit", "bayes", "cosamp", "fista", "htp", "ista", "lars"),
    *("mcp", "niht", "scad", "subspace_pursuit"),
)
_SMALL: dict[str, Any] = {
    "methods": ["bgcp"],
    "library": {"agents": 6, "max_size": 2},
    "design": {"kind": "attendance", "episodes": 48},
    "truth": {"k": 3},
    "noise": {"sigma": 0.5},
}


def _study(replicates: int, small: bool = False) -> None:
    study = pcsg.Study(replicates=replicates, **_SMALL) if small else workload_a_study(replicates)
    pcsg.run_study(study)


def _plan() -> None:
    pcsg.plan(pcsg.Study(**_SMALL), 0.9)


def _rare() -> None:
    pcsg.rare(pcsg.Study(**_SMALL), error=0.5)


def _fit_many(replicates: int) -> None:
    X, Y = gaussian_problems(32, 64, 4)
    pcsg.fit_many(pcsg.bgcp, X, np.resize(Y, (replicates, 32)), k_max=4)


def fits_table() -> Iterator[tuple[str, bool]]:
    """Lines, each with whether it meets its bound."""
    jobs: list[tuple[str, float, Callable[[], Any]]] = [
        ("Workload A, 1,000 replicates", 16, partial(_study, 1000)),
        ("Workload A, 20,001", 8, partial(_study, 20_001)),
        ("A small study, 1,000,000", 80, partial(_study, 1_000_000, small=True)),
        ("`plan`", 16, _plan),
        ("`rare`", 16, _rare),
        ("`fit_many`, 1,000", 80, partial(_fit_many, 1000)),
        ("`fit_many`, 1,000,000", 8, partial(_fit_many, 1_000_000)),
    ]
    yield "| Job | GiB | Calls | Fits run for each kept | In float64 |\n" + "|---" * 5 + "|", True
    for name, memory, job in jobs:
        with simulated_accelerator(memory) as calls:
            job()
        fits: list[DeviceCall] = [call for call in calls if call.label == "bgcp"]
        kept = sum(call.wanted for call in fits if call.dtype == "float32")
        ratio = sum(call.ran for call in fits) / kept
        again = sum(call.ran for call in fits if call.dtype == "float64")
        line = f"| {name} | {memory} | {len(fits):,} | {ratio:.2f} | {again:,} |"
        yield line, ratio <= MOST_FITS_RUN


@contextlib.contextmanager
def counting_steps() -> Iterator[dict[int, Any]]:
    """For each loop that is traced meanwhile, the steps run and the steps needed."""
    counts: dict[int, Any] = defaultdict(partial(np.zeros, 2, int))
    run_batch = lanes._run_batch

    def counted(loop: lanes.Loop, *arguments: Any) -> Any:
        def note(is_needed: Any) -> Any:
            counts[id(loop)] += np.size(is_needed), np.sum(is_needed)
            return np.zeros(np.shape(is_needed), bool)

        def step(constants: Any, state: Any) -> Any:
            is_needed = loop.unfinished(constants, state)
            never = jax.pure_callback(note, is_needed, is_needed, vmap_method="expand_dims")
            # The step reads the answer, or the compiler would drop the question.
            return choose(never, state, loop.step(constants, state))

        return run_batch(loop._replace(step=step), *arguments)

    jax.clear_caches()
    with (
        patch.object(lanes, "_run_batch", counted),
        patch.object(programs, "_programs", {}),
        patch.dict("os.environ", PCSG_CACHE="off"),
    ):
        yield counts
    jax.clear_caches()


def _noiseless(method: str, k: int) -> pcsg.Study:
    return pcsg.Study(
        methods=[method],
        replicates=512,
        tolerance=0.01,
        library={"size": 100},
        design={"kind": "gaussian", "episodes": 50},
        truth={"k": k, "low": 1, "high": 1, "signs": "mixed"},
        noise={"sigma": 0},
    )


def steps_table() -> Iterator[tuple[str, bool]]:
    """At the K where each method recovers about half of the replicates."""
    yield "| Method | K | Recovered | Steps run for each needed |\n|---|---|---|---|", True
    for method in ITERATIVE:
        search = {"over": "k", "precision": 0.03, "report": _quiet}
        plan = pcsg.plan(_noiseless(method, 14), 0.5, "recovered", **search)
        # `cosamp` stops applying before its success falls so far, and gets the last K that it can.
        k = round(plan.summary[["threshold", "threshold_low"]].bfill(axis=1).iloc[0, 0])
        with simulated_accelerator(), counting_steps() as counts:
            result = pcsg.run_study(_noiseless(method, k), report=_quiet)
        ran, needed = np.sum(list(counts.values()), axis=0)
        share = result.summary["p_recovered"].item()
        line = f"| `{method}` | {k} | {share:.2f} | {ran / needed:.2f} |"
        yield line, ran <= MOST_STEPS_RUN * needed


def _quiet(line: str) -> None:
    """At the transition some fits diverge or reach a limit, and a study would say so."""
