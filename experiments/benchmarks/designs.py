"""Workloads I to M: whole studies without structures, beside the careful script."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import pcsg_jax as pcsg
from experiments.benchmarks import peers, script
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require
from experiments.benchmarks.startup import H2
from experiments.benchmarks.workloads import workload_a_study

_COALITIONS = 469


def _beside_script(
    name: str, setting: script.Setting, counts: tuple[int, int], target: Target, rounds: int
) -> Comparison:
    kind, _, episodes, k, _, (method,), _ = setting
    changes = {"design": {"kind": kind, "episodes": episodes}, "truth": {"k": k}}

    def ours() -> Any:
        return pcsg.run_study(workload_a_study(counts[0], method, solve=False, **changes)).summary

    def agree(summary: Any, scores: Any) -> str:
        own, other = summary["error_l2_mean"].item(), np.nanmean(scores[..., 1])
        # SPAMS scores a column by its part outside the chosen ones, which helps at large K.
        allowed = 0.1 * other + 4 * np.nanstd(scores[..., 1]) / np.sqrt(counts[1])
        return require(abs(own - other) < allowed, f"ℓ2 errors {own:.3g} and {other:.3g}")

    peer = Side("the careful script", partial(script.run, [setting], counts[1]), counts[1])
    return compare(name, Side("ours", ours, counts[0]), peer, target, agree, rounds)


def _setting(kind: str, method: str, k: int = peers.K, episodes: int = peers.EPISODES) -> Any:
    size = peers.AGENTS if kind == "attendance" else _COALITIONS
    return script.Setting(kind, size, episodes, k, peers.SIGMA, (method,))


def workload_i(rounds: int) -> Iterator[Comparison]:
    setting = _setting("rademacher", "bgcp")
    yield _beside_script("I: ±1, BGCP", setting, (100_000, 8000), Target(6, 12), rounds)


def workload_j(rounds: int) -> Iterator[Comparison]:
    for method in ("bgcp", "fista"):
        name, setting = f"J: Gaussian, {method.upper()}", _setting("gaussian", method)
        yield _beside_script(name, setting, (8000, 2000), Target(3, 5), rounds)


def workload_k(rounds: int) -> Iterator[Comparison]:
    for method in ("bgcp", "fista"):
        name, setting = f"K: the same at K = 40, {method.upper()}", _setting("gaussian", method, 40)
        yield _beside_script(name, setting, (4000, 1500), Target(2, 4), rounds)


def workload_l(rounds: int) -> Iterator[Comparison]:
    for kind, target in (("attendance", Target(2.5, 5)), ("gaussian", Target(1.3, 2))):
        setting = _setting(kind, "ols", episodes=1000)
        yield _beside_script(f"L: OLS, {kind}", setting, (1000, 500), target, rounds)


def workload_m(rounds: int) -> Iterator[Comparison]:
    """Times are for one replicate of all 64 cells."""
    spec, count = H2 | {"replicates": 5000, "coupled": True}, 400
    grid = product(spec["design"]["episodes"], spec["truth"]["k"])
    settings = [script.Setting("gaussian", 256, *cell, 0.1, ("bgcp",)) for cell in grid]

    def agree(summary: Any, scores: Any) -> str:
        # SPAMS's rule for choosing a column is a little better than OMP's.
        own, other = summary["p_support"].mean(), scores[..., 0].mean()
        return require(abs(own - other) < 0.04, f"exact support {own:.3f} and {other:.3f}")

    ours = Side("ours", lambda: pcsg.run_study(pcsg.Study(**spec)).summary, spec["replicates"])
    peer = Side("the careful script", partial(script.run, settings, count), count)
    yield compare("M: a coupled grid", ours, peer, Target(10, 40), agree, rounds)
