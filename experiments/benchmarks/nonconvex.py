"""Workload MCP: `mcp` tuned by EBIC, beside the careful script on skglm."""

from collections.abc import Iterator
from functools import cache, partial
from math import comb, log
from typing import Any

import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require

_EPISODES, _COLUMNS, _K = 100, 500, 8
_OURS, _THEIRS = 2000, 400


@cache
def _skglm() -> tuple[Any, Any, Any]:
    """Compiled once for each process: its estimator classes would do that for every fit."""
    from skglm.datafits import Quadratic
    from skglm.penalties import MCPenalty
    from skglm.solvers import AndersonCD
    from skglm.utils.jit_compilation import compiled_clone

    datafit, penalty = (compiled_clone(each, True) for each in (Quadratic(), MCPenalty(1.0, 3.0)))
    return AndersonCD(fit_intercept=False, tol=1e-4), datafit, penalty


def by_skglm(seed: int) -> tuple[bool, float]:
    """On our path, with warm starts, up to T/4 columns."""
    T, m, random = _EPISODES, _COLUMNS, np.random.default_rng(seed)
    X, theta = random.standard_normal((m, T), np.float32).T, np.zeros(m, np.float32)
    theta[random.choice(m, _K, replace=False)] = random.uniform(1, 2, _K)
    y = X @ theta + random.standard_normal(T, np.float32)
    scales = np.sqrt(np.einsum("tj,tj->j", X, X) / T)
    X /= scales
    solver, datafit, penalty = _skglm()
    datafit.initialize(X, y)
    beta, fitted, least, best = np.zeros_like(theta), np.zeros_like(y), np.inf, 0 * theta
    for lam in np.abs(y @ X).max() / T * 10 ** (-np.arange(200) / 25):
        penalty.alpha = lam
        solver._solve(X, y, datafit, penalty, beta, fitted)  # in place, and past its checks
        if (k := np.count_nonzero(beta)) > T // 4:
            break
        ebic = T * log(np.sum((y - fitted) ** 2) / T) + k * log(T) + 2 * log(comb(m, k))
        if ebic < least:
            least, best = ebic, beta / scales
    return np.array_equal(best != 0, theta != 0), float(np.linalg.norm(best - theta))


def _agree(ours: Any, theirs: Any) -> str:
    shown = "exact {:.3f} and {:.3f}; error {:.3f} and {:.3f}"
    means = np.array([ours.mean(axis=0), theirs.mean(axis=0)])
    errors = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    return require(np.all(np.abs(means[0] - means[1]) <= 4 * errors), shown.format(*means.T.flat))


def workload_mcp(rounds: int) -> Iterator[Comparison]:
    import pcsg_jax as pcsg

    study = pcsg.Study(
        methods=["mcp"],
        options={"mcp": {"tune": "ebic"}},
        replicates=_OURS,
        library={"size": _COLUMNS},
        design={"kind": "gaussian", "episodes": _EPISODES},
        truth={"k": _K},
        noise={"sigma": 1},
    )

    def ours() -> Any:
        return pcsg.run_study(study).replicates[["support", "error_l2"]].to_numpy(float)

    script = partial(peers.on_every_core, by_skglm, range(_THEIRS))
    sides = Side("ours", ours, _OURS), Side("the careful script, on skglm", script, _THEIRS)
    yield compare("MCP: `mcp` tuned by `ebic`", *sides, Target(2, 10), _agree, rounds)
