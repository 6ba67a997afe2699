"""Workloads R to U: libraries that are never written down, beside the same ones written down."""

import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import pcsg_jax as pcsg
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require

_MOST_MEBIBYTES = 2048


def gaussian_study(method: str, shape: tuple[int, int, int], virtual: bool, count: int) -> Any:
    episodes, size, k = shape
    return pcsg.Study(
        methods=[method],
        replicates=count,
        library={"size": size},
        design={"kind": "gaussian", "episodes": episodes, "virtual": virtual},
        truth={"k": k},
        noise={"sigma": 0.5},
    )


def _side(name: str, study: Any) -> Side:
    return Side(name, lambda: pcsg.run_study(study).summary.iloc[0], study.replicates)


def _same_errors(ours: Any, theirs: Any) -> str:
    own, other = ours["error_l2_mean"], theirs["error_l2_mean"]
    allowed = 4 * np.hypot(ours["error_l2_se"], theirs["error_l2_se"])
    return require(abs(own - other) < allowed, f"ℓ2 errors {own:.3g} and {other:.3g}")


def _beside_drawn(
    name: str,
    method: str,
    shape: tuple[int, int, int],
    counts: tuple[int, int],
    target: Target,
    rounds: int,
) -> Comparison:
    ours = _side("ours", gaussian_study(method, shape, True, counts[0]))
    peer = _side("drawn whole", gaussian_study(method, shape, False, counts[1]))
    return compare(name, ours, peer, target, _same_errors, rounds)


def workload_r(rounds: int) -> Iterator[Comparison]:
    shape, counts = (256, 469, 6), (80_000, 8000)
    yield _beside_drawn("R: J's BGCP, virtual", "bgcp", shape, counts, Target(3, 10), rounds)


def workload_s(rounds: int) -> Iterator[Comparison]:
    for method, target in (("bgcp", Target(40, 150)), ("fista", Target(10, 50))):
        name = f"S: virtual, {method.upper()}"
        yield _beside_drawn(name, method, (2000, 20_000, 20), (2048, 32), target, rounds)


def workload_t(rounds: int) -> Iterator[Comparison]:
    """Times are for a million columns."""

    def agree(ours: Any, theirs: Any) -> str:
        peak = subprocess.run([sys.executable, "-m", __name__], capture_output=True, check=True)
        shown = f"{_same_errors(ours, theirs)}; peak {int(peak.stdout):,} MiB"
        return require(int(peak.stdout) < _MOST_MEBIBYTES, shown)

    peer = _side("S, per column", gaussian_study("bgcp", (2000, 20_000, 20), True, 3200))
    ours = _side("ours", _million(64))
    yield compare(
        "T: a million columns", ours, peer._replace(count=64), Target(0.5, 1), agree, rounds
    )


def _million(count: int) -> Any:
    return gaussian_study("bgcp", (2000, 1_000_000, 20), True, count)


def workload_u(rounds: int) -> Iterator[Comparison]:
    """The listed library draws its truth from all its coalitions, so nearly all have 4 members."""

    def side(name: str, max_size: Any, count: int) -> Side:
        study = pcsg.Study(
            methods=["bayes"],
            replicates=count,
            library={"agents": 60, "max_size": max_size},
            design={"kind": "attendance", "episodes": 600},
            truth={"k": 6},
            noise={"sigma": 0.5},
        )
        return _side(name, study)

    def agree(ours: Any, theirs: Any) -> str:
        shown = f"exact support {ours['p_support']:.3f} and {theirs['p_support']:.3f}"
        return require(ours["p_support"] > theirs["p_support_low"], shown)

    ours, peer = side("ours", "all", 4096), side("sizes up to 4, listed", 4, 32)
    yield compare("U: all coalitions of 60", ours, peer, Target(50, 200), agree, rounds)


if __name__ == "__main__":
    import resource

    pcsg.run_study(_million(64))
    print(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        >> (20 if sys.platform == "darwin" else 10)
    )
