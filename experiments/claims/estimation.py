"""The Lasso's bounds, and what the methods cost."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments.claims.drawing import (
    COLOURS,
    REFERENCE,
    Findings,
    curves,
    estimate,
    exponent,
    share,
)
from pcsg_jax.device.pool import limit_native_threads
from pcsg_jax.fitting.batch import fit_batch
from pcsg_jax.report.style import panels
from pcsg_jax.study.engine.simulator import Simulator

_ERRORS = {"prediction": "‖XΔ‖²/T", "support_l2": "‖Δ_S‖₂", "scaled_l1": "‖Δ‖₁"}
_PAPERS_COSTS = {"bgcp": (1, 1, 1), "fista": (1, 1, 0), "ols": (1, 2, 0), "epc": (1, 1, 0)}
_TIMINGS = 7


def lasso(result: Any) -> Findings:
    rows, each = result.summary, result.replicates
    figure, grid = panels(2, 2)
    premise = each[(each["noise_event"] == 1) & (each["kappa_lower"] > 0)]
    for panel, (name, title) in zip(grid.flat, _ERRORS.items(), strict=False):
        curves(panel, rows, "episodes", f"{name}_error", ["c0"], title, log_y=True)
        panel.plot(
            premise.groupby("episodes")[f"{name}_bound"].median(),
            label="bound at c0 = 3.5",
            **REFERENCE,
        )
        panel.legend(frameon=False, fontsize=8)
        ratios = premise[f"{name}_error"] / premise[f"{name}_bound"]
        yield f"{title} within its bound: {share(ratios <= 1)}; at most {ratios.max():.3f} of it"
        yield (
            f"{title} falls as "
            f"T^{exponent(rows.query('c0 > 3 and episodes >= 128'), 'episodes', f'{name}_error')}"
        )
    curves(grid[1, 1], rows, "episodes", "false_positives", ["c0"], "false positives")
    yield figure
    yield (
        "In the cone, given the noise event: "
        f"{share(each.query('noise_event == 1')['cone_ratio'] <= 3)}"
    )
    yield (
        f"Gap within the ℓ1 error: {share(each['gap'] <= each['error_l1'])}; at most "
        f"{(each['gap'] / each['error_l1']).max():.2f} of it"
    )
    for c0, group in each.groupby("c0"):
        yield (
            f"c0 = {c0}: noise event {share(group['noise_event'])}; most false positives "
            f"{group['false_positives'].max()}"
        )
        yield (
            f"c0 = {c0}: exact support given irrepresentability: "
            f"{share(group.query('irrepresentable < 1')['support'])}"
        )
    for row in rows.to_dict("records"):
        kappas = f"κ from {estimate(row, 'kappa_lower')} to {estimate(row, 'kappa_upper')}"
        yield (
            f"c0 = {row['c0']}, T = {row['episodes']}: false positives "
            f"{estimate(row, 'false_positives')}; {kappas}"
        )
    for episodes, group in each.query("c0 > 3").groupby("episodes"):
        yield f"T = {episodes}: κ proved at least 1/√2 in {share(group['kappa_lower'] >= 0.5**0.5)}"


def acceleration(result: Any) -> Findings:
    figure, ((panel,),) = panels(1, 1)
    curves(panel, result.summary, "tol", "iterations", ["method"], "iterations", log_y=True)
    panel.set_xlabel("relative duality gap")
    yield figure
    yield from (
        f"{r['method']}, gap {r['tol']}: {estimate(r, 'iterations')}"
        for r in result.summary.to_dict("records")
    )


def costs(study: Any) -> Findings:
    """Exponents from regressing log time on log T, log m and log K. The Lasso's is per step."""
    timings = pd.DataFrame([row for cell in study.cells for row in _timings(study, cell)])
    figure, ((panel,),) = panels(1, 1, 6)
    for place, (method, group) in enumerate(timings.groupby("method", sort=False)):
        design = np.column_stack([np.ones(len(group)), np.log(group[["episodes", "agents", "k"]])])
        inverse, logs = np.linalg.pinv(design), np.log(group["seconds"])
        slopes = inverse @ logs
        reach = (
            2.78 * np.linalg.norm(inverse, axis=1) * np.linalg.norm(logs - design @ slopes) / 2
        )  # t, 4 degrees
        at = np.arange(3) + 0.16 * (place - 1.5)
        panel.errorbar(at, slopes[1:], reach[1:], fmt="o", color=COLOURS[method], label=method)
        panel.plot(
            at, _PAPERS_COSTS[method], "k_", markersize=14, label="paper" if place == 3 else None
        )
        yield f"{method}: " + ", ".join(
            f"{n}^{s:.2f} ± {r:.2f}" for n, s, r in zip("TmK", slopes[1:], reach[1:], strict=True)
        )
    panel.set_xticks(range(3), ["episodes T", "coalitions m", "true coalitions K"])
    panel.set(xlabel="size", ylabel="exponent of run time")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    yield figure


def _timings(study: Any, cell: Any) -> Any:
    simulator, count = Simulator(cell), study.replicates
    designs, payoffs, *_ = zip(*map(simulator.replicate, range(count)), strict=True)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(designs, payoffs, strict=True))
    for method in study.methods:
        # On data drawn beforehand, since a study's own programs would time the draws as well.
        plan = method.plan(simulator.setting)
        seconds = []
        with limit_native_threads():
            for _ in range(_TIMINGS):
                began = time.perf_counter()
                fits = fit_batch(plan, designs[0].shape, None, batch, np.arange(count))
                seconds.append(time.perf_counter() - began)
        products = (
            fits.iterations.mean() + 6 if method.name == "fista" else 1
        )  # six set the step size
        yield cell.axes | {"method": method.name, "seconds": min(seconds) / products}
