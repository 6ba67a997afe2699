"""The careful script: a study as an expert would write it without this package. It imports no JAX.

Float32 NumPy, SPAMS for the pursuit and the Lasso, LAPACK for OLS, and `milp` for structures.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from experiments.benchmarks import peers


class Setting(NamedTuple):
    """`size` counts the agents under `attendance`, and otherwise the columns."""

    kind: str
    size: int
    episodes: int
    k: int
    sigma: float
    methods: tuple[str, ...]
    solve: bool = False


def _columns(setting: Setting, random: np.random.Generator) -> Any:
    """The design, a column to a row."""
    kind, size, episodes = setting[:3]
    if kind == "gaussian":
        return random.standard_normal((size, episodes), np.float32)
    if kind == "rademacher":
        bits = np.unpackbits(np.frombuffer(random.bytes(-(-size * episodes // 8)), np.uint8))
        return (2 * bits.view(np.int8) - 1)[: size * episodes].reshape(size, -1).astype(np.float32)
    masks = peers.library(size)[0].astype(np.int16)[:, None]
    present = random.integers(1 << size, size=episodes, dtype=np.int16)
    return (present & masks == masks).astype(np.float32)


def _ols(columns: Any, y: Any) -> Any:
    if columns.shape[1] < len(columns):
        return None
    factor, failed = lapack.spotrf(blas.ssyrk(1.0, columns.T, trans=1), clean=0, overwrite_a=1)
    return None if failed else lapack.spotrs(factor, columns @ y)[0]


def _sparse_fits(setting: Setting, columns: Any, y: Any) -> dict[str, Any]:
    """It scales the columns in place."""
    import spams

    if setting.kind == "attendance":
        columns -= columns.mean(axis=1, keepdims=True)
        y = y - y.mean()
    scales = 1 / np.sqrt(np.maximum(np.einsum("jt,jt->j", columns, columns), 1e-12))
    columns *= scales[:, None]
    problem, found = (y[:, None], columns.T), {}
    if "bgcp" in setting.methods:
        found["bgcp"] = spams.omp(*problem, L=setting.k, numThreads=1, **peers.SPAMS_STOPS)
    if "fista" in setting.methods:
        penalty = setting.sigma * math.sqrt(2 * math.log(len(columns)))
        found["fista"] = spams.lasso(*problem, lambda1=penalty, mode=spams.PENALTY, numThreads=1)
    return {name: sparse.toarray()[:, 0] * scales for name, sparse in found.items()}


def replicate(item: tuple[Setting, int]) -> list[tuple[float, float, float]]:
    """For each method: whether the support is exact, the ℓ2 error, and the welfare gap."""
    setting, seed = item
    random = np.random.default_rng([seed, setting.episodes, setting.k])
    columns = _columns(setting, random)
    theta = np.zeros(len(columns), np.float32)
    support = random.choice(len(columns), setting.k, replace=False)
    theta[support] = random.uniform(1, 2, setting.k)
    noise = setting.sigma * random.standard_normal(setting.episodes, np.float32)
    y = theta[support] @ columns[support] + noise

    fits = {"ols": _ols(columns, y)} if "ols" in setting.methods else {}
    if set(setting.methods) - {"ols"}:
        fits |= _sparse_fits(setting, columns, y)

    def welfare(values: Any) -> float:
        return theta[peers.best_packing(values, setting.size)].sum() if setting.solve else math.nan

    def scores(estimate: Any) -> tuple[float, float, float]:
        if estimate is None:
            return math.nan, math.nan, math.nan
        exact = np.array_equal(estimate != 0, theta != 0)
        return exact, float(np.linalg.norm(estimate - theta)), best - welfare(estimate)

    best = welfare(theta)
    return [scores(fits[name]) for name in setting.methods]


def run(settings: list[Setting], replicates: int) -> Any:
    """Scores by setting, replicate, method and measure."""
    items = [(setting, seed) for seed in range(replicates) for setting in settings]
    scores = peers.on_every_core(replicate, items)
    return scores.reshape(replicates, len(settings), -1, 3).swapaxes(0, 1)
