"""Workloads O and P: the field's standard methods, beside the careful script."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.blas import ssyrk
from scipy.linalg.lapack import sposv
from scipy.optimize import linprog

import pcsg_jax as pcsg
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require

_TOLERANCE = 10**-1.5
_PERFECT = 1e-6  # a residual, or a step, as a share of ‖y‖
_TARGETS = {
    "niht": Target(3, 6),
    "htp": Target(2, 5),
    "subspace_pursuit": Target(1.7, 4),
    "cosamp": Target(1.2, 3),
}
_MOST_STEPS = {"niht": 1000, "htp": 100, "subspace_pursuit": 100, "cosamp": 100}


def _draw(seed: int, episodes: int, size: int, k: int, signs: bool) -> tuple[Any, Any, Any]:
    """Unit columns, each contiguous; the payoffs; and the truth on that scale."""
    random = np.random.default_rng(seed)
    X, theta = random.standard_normal((size, episodes), np.float32).T, np.zeros(size, np.float32)
    values = random.standard_normal(k)
    theta[random.choice(size, k, replace=False)] = np.sign(values) if signs else values
    norms = np.sqrt(np.einsum("tj,tj->j", X, X))
    X /= norms
    return X, X @ (theta * norms), theta * norms


def _is_recovered(estimate: Any, theta: Any) -> bool:
    return bool(np.linalg.norm(estimate - theta) <= _TOLERANCE * np.linalg.norm(theta))


def by_spams(seed: int) -> tuple[bool]:
    import spams

    X, y, theta = _draw(seed, 100, 200, 30, signs=True)
    lam = 1e-5 * float(np.abs(y @ X).max())
    found = spams.lasso(y[:, None], X, lambda1=lam, mode=spams.PENALTY, numThreads=1)
    return (_is_recovered(found.toarray()[:, 0], theta),)


def by_linprog(seed: int) -> tuple[bool]:
    X, y, theta = _draw(seed, 100, 200, 30, signs=True)
    parts = linprog(np.ones(400), A_eq=np.hstack([X, -X]), b_eq=y).x
    return (_is_recovered(parts[:200] - parts[200:], theta),)


def _largest(values: Any, count: int) -> Any:
    return np.argpartition(np.abs(values), -count)[-count:]


def _solve(columns: Any, y: Any) -> Any:
    return sposv(ssyrk(1.0, columns, trans=1), y @ columns, overwrite_a=True)[1]


def by_script(name: str, seed: int) -> tuple[bool]:
    k = 50
    X, y, truth = _draw(seed, 200, 1000, k, signs=False)
    theta, residual, least = np.zeros_like(truth), y, _PERFECT * np.linalg.norm(y)
    support = _largest(y @ X, k)
    for _ in range(_MOST_STEPS[name]):
        gradient = residual @ X
        if name == "niht":
            on_support = gradient[support]
            moved = (
                theta
                + on_support @ on_support / np.sum((X[:, support] @ on_support) ** 2) * gradient
            )
            support = _largest(moved, k)
            values = moved[support]
        elif name == "htp":
            support = np.sort(_largest(theta + gradient, k))
        else:
            merged = np.union1d(support, _largest(gradient, 2 * k if name == "cosamp" else k))
            values = _solve(X[:, merged], y)
            kept = np.sort(_largest(values, k))
            support, values = merged[kept], values[kept]
        columns, new = X[:, support], np.zeros_like(theta)
        new[support] = _solve(columns, y) if name in ("htp", "subspace_pursuit") else values
        before, residual = np.linalg.norm(residual), y - columns @ new[support]
        if name == "subspace_pursuit" and np.linalg.norm(residual) >= before:
            break
        theta, length = new, np.linalg.norm(new - theta)
        if min(length, np.linalg.norm(residual)) <= least:
            break
    return (_is_recovered(theta, truth),)


def _ours(method: str, replicates: int, episodes: int, size: int, truth: dict[str, Any]) -> Side:
    study = pcsg.Study(
        methods=[method],
        replicates=replicates,
        tolerance=_TOLERANCE,
        library={"size": size},
        design={"kind": "gaussian", "episodes": episodes},
        truth=truth,
        noise={"sigma": 0},
    )
    return Side("ours", lambda: pcsg.run_study(study).summary["p_recovered"].item(), replicates)


def _agree(ours: float, outcomes: Any) -> str:
    allowed = 0.01 + 5 * np.sqrt(ours * (1 - ours) / len(outcomes))
    shown = f"recovered {ours:.3f} and {outcomes.mean():.3f}"
    return require(abs(ours - outcomes.mean()) <= allowed, shown)


def _script(name: str, replicate: Any, count: int) -> Side:
    return Side(name, partial(peers.on_every_core, replicate, range(count)), count)


def workload_o(rounds: int) -> Iterator[Comparison]:
    ours = _ours("basis_pursuit", 2000, 100, 200, {"k": 30, "low": 1, "high": 1, "signs": "mixed"})
    peer = _script("the careful script", by_spams, 1000)
    yield compare("O: basis pursuit", ours, peer, Target(1.2, 3), _agree, rounds)
    yield compare("O", ours, _script("`linprog`", by_linprog, 40), Target(), _agree, rounds)


def workload_p(rounds: int) -> Iterator[Comparison]:
    for name in _MOST_STEPS:
        ours = _ours(name, 400, 200, 1000, {"kind": "normal", "k": 50})
        peer = _script("the careful script", partial(by_script, name), 300)
        yield compare(f"P: `{name}`", ours, peer, _TARGETS[name], _agree, rounds)
