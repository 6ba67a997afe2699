"""Workloads A to G. Each yields its comparisons, given the number of timed rounds."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import pcsg_jax as pcsg
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require
from pcsg_jax.common.host import core_count

_VECTORS = 4096


def workload_a_study(
    replicates: int, method: Any = "bgcp", solve: bool = True, **changes: Any
) -> Any:
    spec = {
        "library": {"agents": peers.AGENTS, "max_size": peers.MAX_SIZE},
        "design": {"kind": "attendance", "episodes": peers.EPISODES},
        "truth": {"k": peers.K},
        "noise": {"sigma": peers.SIGMA},
        "structure": {"solve": solve},
        "methods": [method],
    }
    return pcsg.Study(replicates=replicates, **spec | changes)


def _study_side(replicates: int, method: str, solve: bool) -> Side:
    """The whole study is timed: draws, fits, scores, Parquet files and the summary."""

    def run() -> Any:
        summary = pcsg.run_study(workload_a_study(replicates, method, solve)).summary
        return summary[["p_support", "p_optimal"]].to_numpy()[0]

    return Side("ours", run, replicates)


def _script_side(name: str, replicate: Callable[[int], Any], count: int) -> Side:
    return Side(name, partial(peers.on_every_core, replicate, range(count)), count)


def _same_rates(ours: Any, outcomes: Any, no_worse: bool = False) -> str:
    theirs = outcomes.mean(axis=0)
    excess = (theirs - ours[: len(theirs)]) / np.sqrt(theirs * (1 - theirs) / len(outcomes))
    shown = f"exact support {ours[0]:.3f} and {theirs[0]:.3f}"
    return require(np.all((excess if no_worse else np.abs(excess)) < 4), shown)


def workload_a(rounds: int) -> Iterator[Comparison]:
    peer = _script_side("scikit-learn and `milp`", peers.whole_replicate, 600)
    yield compare(
        "A: whole study",
        _study_side(200_000, "bgcp", True),
        peer,
        Target(200, 400),
        _same_rates,
        rounds,
    )


def workload_b(rounds: int) -> Iterator[Comparison]:
    # SPAMS scores a column by its part outside the chosen ones, so its rate is only near OMP's.
    def agree(ours: Any, outcomes: Any) -> str:
        theirs = outcomes.mean()
        return require(abs(ours[0] - theirs) < 0.1, f"exact support {ours[0]:.3f} and {theirs:.3f}")

    peer = _script_side("SPAMS `omp`", peers.spams_replicate, 8000)
    yield compare(
        "B: no structures", _study_side(200_000, "bgcp", False), peer, Target(12, 20), agree, rounds
    )


def workload_g(rounds: int) -> Iterator[Comparison]:
    peer, agree = (
        _script_side("abess, told K", peers.abess_replicate, 600),
        partial(_same_rates, no_worse=True),
    )
    yield compare(
        "G: Bayesian pursuit",
        _study_side(40_000, "bayes", True),
        peer,
        Target(45, 100),
        agree,
        rounds,
    )


def gaussian_problems(episodes: int, coalitions: int, k: int) -> tuple[Any, Any]:
    """Columns of norm √T, and a batch of payoff vectors with σ = 0.5, in float32."""
    random = np.random.default_rng(0)
    X = random.standard_normal((episodes, coalitions), np.float32)
    X *= np.sqrt(episodes, dtype=np.float32) / np.linalg.norm(X, axis=0)
    theta = _sparse_rows(random, _VECTORS, coalitions, k)
    return X, theta @ X.T + 0.5 * random.standard_normal((_VECTORS, episodes), np.float32)


def _sparse_rows(random: Any, count: int, size: int, k: int) -> Any:
    rows = np.zeros((count, size), np.float32)
    rows[:, :k] = random.uniform(1, 2, (count, k))
    return random.permuted(rows, axis=1)


def _fits(estimator: Any, X: Any, Y: Any, **options: Any) -> Side:
    return Side("ours", lambda: np.asarray(pcsg.fit_many(estimator, X, Y, **options).theta), len(Y))


def workload_c(rounds: int) -> Iterator[Comparison]:
    import spams

    X, Y = gaussian_problems(256, 1024, 16)
    dictionary = np.asfortranarray(X / 16)

    def agree(ours: Any, theirs: Any) -> str:
        same = np.isclose(ours, theirs.toarray().T / 16, atol=1e-3).all(axis=1).mean()
        return require(same > 0.97, f"{same:.1%} of fits equal")

    peer = Side(
        "SPAMS `omp`",
        partial(spams.omp, Y.T, dictionary, L=16, numThreads=core_count(), **peers.SPAMS_STOPS),
        len(Y),
    )
    yield compare(
        "C: `fit_many(bgcp)`",
        _fits(pcsg.bgcp, X, Y, k_max=16),
        peer,
        Target(2, 4),
        agree,
        3 * rounds,
    )


def workload_d(rounds: int) -> Iterator[Comparison]:
    import spams

    X, Y = gaussian_problems(128, 512, 8)
    lam, columns = float(0.5 * np.sqrt(2 * np.log(512) / 128)), np.asfortranarray(X)

    def agree(ours: Any, theirs: Any) -> str:
        theirs = theirs.toarray().T if hasattr(theirs, "toarray") else np.concatenate(theirs)
        payoffs = Y[: len(theirs)].astype(float)
        own, other = (
            np.mean((payoffs - theta.astype(float) @ X.T) ** 2, axis=1)
            + 2 * lam * np.abs(theta).sum(axis=1)
            for theta in (ours[: len(theirs)], theirs)
        )
        worst = np.max(np.abs(own - other) / np.mean(payoffs**2, axis=1))
        return require(worst <= 1e-4, f"objectives within {worst:.0e}")

    ours = _fits(pcsg.fista, X, Y, lam=lam)
    lars = partial(
        spams.lasso, Y.T, columns, lambda1=128 * lam, mode=spams.PENALTY, numThreads=core_count()
    )
    yield compare(
        "D: `fit_many(fista)`",
        ours,
        Side("SPAMS `lasso`", lars, len(Y)),
        Target(2, 4),
        agree,
        3 * rounds,
    )
    for name in ("scikit-learn", "celer"):
        parts = [(name, columns, part, lam) for part in np.split(Y[:1024], 8)]
        peer = Side(name, partial(peers.on_every_core, peers.lasso_solutions, parts), 1024)
        yield compare("D", ours, peer, Target(), agree, rounds)


def _structures(
    name: str, agents: int, rows: Any, count: int, target: Target, rounds: int
) -> Comparison:
    library = pcsg.Library.up_to_size(agents, peers.MAX_SIZE)
    ours = Side("ours", lambda: pcsg.solve_many(library, rows).welfare, len(rows))
    problems = [(agents, row) for row in rows[:count]]
    peer = Side("`milp`", partial(peers.on_every_core, peers.packing_welfare, problems), count)

    def agree(own: Any, theirs: Any) -> str:
        return require(np.allclose(own[:count], theirs, rtol=1e-6), "same welfare")

    return compare(name, ours, peer, target, agree, rounds)


def workload_e(rounds: int) -> Iterator[Comparison]:
    for k in (8, 16):
        rows = _sparse_rows(np.random.default_rng(k), 100_000, 469, k)
        yield _structures(f"E: supports of {k}", 14, rows, 400, Target(2000, 5000), rounds)


def _dense_estimates(agents: int, method: str, count: int) -> Any:
    """Real estimates: 1,024 replicates of an attendance design with enough episodes for OLS."""
    random, masks = np.random.default_rng(agents), peers.library(agents)[0]
    X = random.integers(1 << agents, size=(3 * len(masks), 1)) & masks == masks
    Y = _sparse_rows(random, count, len(masks), peers.K) @ X.T + 0.5 * random.standard_normal(
        (count, len(X))
    )
    theta = np.asarray(pcsg.fit_many(getattr(pcsg, method), X, Y).theta)
    return np.tile(theta, (8, 1))


def workload_f(rounds: int) -> Iterator[Comparison]:
    target = Target(200, 1000)
    for agents in (14, 20):
        for method in ("epc", "ols"):
            rows = _dense_estimates(agents, method, 1024)
            yield _structures(
                f"F: {method.upper()}, {agents} agents", agents, rows, 40, target, rounds
            )
