"""Workloads Z1 and Z2: hard thresholding on a partial DCT, beside a script on `scipy.fft`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

import pcsg_jax as pcsg
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require

_TOLERANCE = 1e-4
_PERFECT = 1e-6  # a residual, or a gradient, as a share of ‖y‖
_MOST_STEPS = 1000


def by_script(name: str, size: int, seed: int) -> tuple[bool]:
    """Its columns have a norm of about 1."""
    random, k = np.random.default_rng(seed), size // 32
    picks, truth = random.choice(size, size // 4, replace=False), np.zeros(size, np.float32)
    truth[random.choice(size, k, replace=False)] = random.uniform(1, 2, k)

    def forward(theta: Any) -> Any:
        return 2 * fft.dct(theta, norm="ortho")[picks]

    def adjoint(residual: Any) -> Any:
        whole = np.zeros(size, np.float32)
        whole[picks] = 2 * residual
        return fft.idct(whole, norm="ortho", overwrite_x=True)

    def on(support: Any, values: Any) -> Any:
        whole = np.zeros(size, np.float32)
        whole[support] = values
        return whole

    def largest(values: Any) -> Any:
        return np.argpartition(np.abs(values), -k)[-k:]

    def least_squares(support: Any, values: Any) -> Any:
        residual = y - forward(on(support, values))
        direction = gradient = adjoint(residual)[support]
        while (squared := gradient @ gradient) > least**2 / 16:
            change = forward(on(support, direction))
            length = squared / (change @ change)
            values, residual = values + length * direction, residual - length * change
            gradient = adjoint(residual)[support]
            direction = gradient + gradient @ gradient / squared * direction
        return values

    residual = y = forward(truth)
    theta, least, support = 0 * truth, _PERFECT * np.linalg.norm(y), largest(adjoint(y))
    for _ in range(_MOST_STEPS):
        gradient, mu = adjoint(residual), 1
        if name == "niht":
            mu = np.sum(gradient[support] ** 2) / np.sum(
                forward(on(support, gradient[support])) ** 2
            )
        moved = theta + mu * gradient
        support = largest(moved)
        new = on(
            support, moved[support] if name == "niht" else least_squares(support, moved[support])
        )
        theta, length, residual = new, np.linalg.norm(new - theta), y - forward(new)
        if min(length, np.linalg.norm(residual)) <= least:
            break
    return (bool(np.linalg.norm(theta - truth) <= _TOLERANCE * np.linalg.norm(truth)),)


def _agree(ours: float, outcomes: Any) -> str:
    return require(
        abs(ours - outcomes.mean()) < 0.02, f"recovered {ours:.3f} and {outcomes.mean():.3f}"
    )


def _compared(
    label: str, size: int, count: int, target: Target, rounds: int
) -> Iterator[Comparison]:
    for name in ("niht", "htp"):
        study = pcsg.Study(
            methods=[name],
            replicates=count,
            tolerance=_TOLERANCE,
            library={"size": size},
            design={"kind": "dct", "episodes": size // 4},
            truth={"k": size // 32},
            noise={"sigma": 0},
        )
        ours = Side("ours", lambda s=study: pcsg.run_study(s).summary["p_recovered"].item(), count)
        script = partial(peers.on_every_core, partial(by_script, name, size), range(count))
        peer = Side("the careful script", script, count)
        yield compare(f"{label}: `{name}`", ours, peer, target, _agree, rounds)


def workload_z1(rounds: int) -> Iterator[Comparison]:
    return _compared("Z1", 4096, 400, Target(1, 3), rounds)


def workload_z2(rounds: int) -> Iterator[Comparison]:
    return _compared("Z2", 2**20, 2, Target(1, 2), rounds)
