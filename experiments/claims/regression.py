"""A published regression study, and failures too rare to count."""

from typing import Any

import numpy as np
from scipy.stats import binom

import pcsg_jax as pcsg
from experiments.claims.drawing import REFERENCE, WIDTH, Findings, estimate

_NAMES = {"stepwise": "forward stepwise", "bgcp": "BGCP", "fista": "the Lasso", "ols": "OLS"}
_CR_SPARSE = {
    "niht": {40: 0.998, 50: 0.824, 60: 0.222},
    "subspace_pursuit": {40: 1.0, 50: 0.978, 60: 0.622},
}


def hastie(result: Any) -> Findings:
    rows = result.summary
    figure = result.plot(y="test_error", labels=_NAMES, size=WIDTH)
    figure.axes[0].axhline(1 + 10 / 89, **REFERENCE)
    yield figure
    for _, row in result.differences.query("method == 'stepwise' and versus == 'fista'").iterrows():
        yield f"SNR {row['snr']}: stepwise minus Lasso is {estimate(row, 'test_error_diff')}"
    row = rows[rows["method"] == "ols"].iloc[0]
    low, high = (row["test_error_mean"] + z * row["test_error_se"] for z in (-1.96, 1.96))
    yield f"OLS: {row['test_error_mean']:.4f} [{low:.4f}, {high:.4f}], against {1 + 10 / 89:.4f}"


def cr_sparse(result: Any) -> Findings:
    figure = result.plot(x="k", y="p_recovered", size=WIDTH)
    panel = figure.axes[0]
    for row in result.summary.to_dict("records"):
        published = _CR_SPARSE[row["method"]][row["k"]]
        panel.plot(row["k"], published, "kx")
        yield f"{row['method']}, K = {row['k']}: {estimate(row, 'p_recovered')}; theirs {published}"
    panel.set_title("Crosses: cr-sparse's 500 trials", fontsize=8)
    yield figure


def standard_methods(result: Any) -> Findings:
    yield result.plot("curves")
    for row in result.summary.to_dict("records"):
        yield (
            f"{row['kind']}, T = {row['episodes']}, {row['method']}: exact support "
            f"{estimate(row, 'p_support')}; gap {estimate(row, 'gap')}; {row['diverged']} diverged"
        )


def _coherence_bound(episodes: int, size: int, k: int, sigma: float) -> float:
    """At the best μ: the chance that two ±1 columns pass it, plus that of too much noise."""
    agreements = np.arange(episodes // 2, episodes)
    mu = 2 * agreements / episodes - 1
    too_coherent = size * (size - 1) * binom.sf(agreements, episodes, 0.5)
    exponent = episodes / 8 * (np.maximum(1 - (2 * k - 1) * mu, 1e-9) / sigma) ** 2
    # `theory.greedy_guarantee`, as a chance of failure, which float32 could not take from 1.
    too_noisy = np.where(exponent > np.log(size), size * np.exp(-exponent), np.inf)
    return float(min(np.min(too_coherent + too_noisy / np.sqrt(np.pi * exponent)), 1))


def rare_failures(study: Any) -> Findings:
    result, cell = pcsg.rare(study), study.cells[0]
    setting = len(cell.library), cell.sections["truth"]["k"], cell.sigma
    episodes = np.arange(16, 2049, 2)
    bounds = np.array([_coherence_bound(int(each), *setting) for each in episodes])
    figure = result.plot(logx=True, labels={"bgcp": "BGCP, by splitting"}, size=WIDTH)
    panel = figure.axes[0]
    bound = panel.plot(episodes, bounds, **REFERENCE)
    panel.legend(bound, ["the coherence bound"], frameon=False, fontsize=8, loc="lower left")
    panel.set(xscale="log", ylim=(1e-11, 3))  # which also puts ticks along the bound
    yield figure
    for _, row in result.summary.iterrows():
        promised = episodes[bounds <= row["p_fail"]][:1]
        yield f"T = {row['episodes']}: {estimate(row, 'p_fail')}; promised from T = {promised}"
