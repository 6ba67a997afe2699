"""Is `rare` right, and how much does it save? Against a closed form, and plain Monte Carlo."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, linalg, optimize, special

import pcsg_jax as pcsg

_SIZE, _K = 32, 3
_SEEDS = 100


def orthogonal_failure(signal: float, columns: int = _SIZE, k: int = _K) -> float:
    """P(min |signal + z_j| over the true columns ≤ max |z_j| over the others)."""

    def density(t: float) -> float:
        inside = special.erf(t / np.sqrt(2))
        largest_false = (columns - k) * inside ** (columns - k - 1) * np.exp(-(t**2) / 2)
        below = special.ndtr(t - signal) - special.ndtr(-t - signal)
        return largest_false * np.sqrt(2 / np.pi) * -np.expm1(k * np.log1p(-min(below, 1 - 1e-16)))

    return integrate.quad(density, 0, signal + 10, points=[signal / 2], epsabs=0)[0]


def orthogonal_study(chance: float, seed: int = 0) -> Any:
    """Hadamard's design, with the noise at which BGCP fails with this chance."""
    signal = optimize.brentq(lambda s: np.log(orthogonal_failure(s) / chance), 1, 20)
    return pcsg.Study(
        seed=seed,
        methods=["bgcp"],
        design={"kind": "matrix", "file": linalg.hadamard(_SIZE)},
        truth={"k": _K, "low": 1, "high": 1},
        noise={"sigma": float(np.sqrt(_SIZE) / signal)},
    )


def closed_form() -> Iterator[str]:
    yield (
        f"| Closed form | Mean estimate | Covered, of {_SEEDS} | Median error | Most fits |"
        "\n|---|---|---|---|---|"
    )
    for chance in 1e-4, 1e-6, 1e-9:
        rows = [pcsg.rare(orthogonal_study(chance, seed)).rows[0] for seed in range(_SEEDS)]
        covered = sum(row["p_fail_low"] <= chance <= row["p_fail_high"] for row in rows)
        mean = np.mean([row["p_fail"] for row in rows])
        error = np.median([row["relative_error"] for row in rows])
        fits = max(row["fits"] for row in rows)
        yield f"| {chance:g} | {mean:.3g} | {covered} | {error:.0%} | {fits:,} |"


# The episodes at which failures come near 1e-5, and near 1e-8.
_CASES: dict[str, tuple[dict[str, Any], int, int]] = {
    "Gaussian, BGCP": ({"design": {"kind": "gaussian"}}, 47, 73),
    "±1, BGCP": ({"design": {"kind": "rademacher"}}, 47, 70),
    "±1, Lasso": ({"design": {"kind": "rademacher"}, "methods": ["fista"]}, 30, 45),
    "attendance, BGCP": (
        {
            "design": {"kind": "attendance"},
            "library": {"agents": 8, "max_size": 2},
            "truth": {"k": 1},
        },
        96,
        178,
    ),
}


def _study(changes: dict[str, Any], episodes: int, **more: Any) -> Any:
    spec = {"methods": ["bgcp"], "library": {"size": 32}, "truth": {"k": 2, "signs": "mixed"}}
    spec |= {"noise": {"sigma": 0.5}, "options": {"fista": {"keep": "k"}}} | changes | more
    design = changes["design"] | {"episodes": episodes}
    return pcsg.Study(**spec | {"design": design, "structure": {"solve": False}})


def _interval(*ends: float) -> str:
    return "{:.2g} [{:.2g}, {:.2g}]".format(*ends)


def against_plain() -> Iterator[str]:
    yield "| Case | T | Splitting | Its fits | 10,000,000 replicates |\n|---|---|---|---|---|"
    for name, (changes, episodes, _) in _CASES.items():
        (row,) = pcsg.rare(_study(changes, episodes)).rows
        plain = pcsg.run_study(_study(changes, episodes, replicates=10_000_000)).summary.iloc[0]
        missed = _interval(*1 - plain[["p_support", "p_support_high", "p_support_low"]])
        found = _interval(row["p_fail"], row["p_fail_low"], row["p_fail_high"])
        yield f"| {name} | {episodes} | {found} | {row['fits']:,} | {missed} |"


def cost() -> Iterator[str]:
    yield (
        "| Case | T | Splitting | Relative error | Its fits | Plain Monte Carlo's |\n"
        "|---|---|---|---|---|---|"
    )
    for name, (changes, _, episodes) in _CASES.items():
        (row,) = pcsg.rare(_study(changes, episodes)).rows
        found = _interval(row["p_fail"], row["p_fail_low"], row["p_fail_high"])
        spent = f"{row['relative_error']:.0%} | {row['fits']:,} | {row['plain_fits']:.2g}"
        yield f"| {name} | {episodes} | {found} | {spent} |"
