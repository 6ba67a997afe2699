"""The Lasso's bounds, and what the methods cost."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import pcsg_jax as pcsg
from experiments.claims.drawing import REFERENCE, WIDTH, Findings, estimate, exponent, share
from pcsg_jax.device.pool import limit_native_threads
from pcsg_jax.fitting.batch import fit_batch
from pcsg_jax.study.engine.simulator import Simulator

_ERRORS = {"prediction": "‖XΔ‖²/T", "support_l2": "‖Δ_S‖₂", "scaled_l1": "‖Δ‖₁"}
_PAPERS_COSTS = {"bgcp": (1, 1, 1), "fista": (1, 1, 0), "ols": (1, 2, 0), "epc": (1, 1, 0)}
_TIMINGS = 7


def lasso(result: Any) -> Findings:
    rows, each = result.summary, result.replicates
    titles = {f"{name}_error": title for name, title in _ERRORS.items()}
    figure = result.plot(y=[*titles, "false_positives"], lines="c0", labels=titles)
    premise = each[(each["noise_event"] == 1) & (each["kappa_lower"] > 0)]
    for panel, (name, title) in zip(figure.axes, _ERRORS.items(), strict=False):
        bounds = premise.groupby("episodes")[f"{name}_bound"].median()
        panel.legend(
            panel.plot(bounds, **REFERENCE), ["bound at c0 = 3.5"], frameon=False, fontsize=8
        )
        panel.set_yscale("log")
        ratios = premise[f"{name}_error"] / premise[f"{name}_bound"]
        yield f"{title} within its bound: {share(ratios <= 1)}; at most {ratios.max():.3f} of it"
        yield (
            f"{title} falls as "
            f"T^{exponent(rows.query('c0 > 3 and episodes >= 128'), 'episodes', f'{name}_error')}"
        )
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
    labels = {"tol": "relative duality gap"}
    yield result.plot(x="tol", y="iterations", logy=True, labels=labels, size=WIDTH)
    yield from (
        f"{r['method']}, gap {r['tol']}: {estimate(r, 'iterations')}"
        for r in result.summary.to_dict("records")
    )


def costs(study: Any) -> Findings:
    """Exponents from regressing log time on log T, log m and log K. The Lasso's is per step."""
    timings = pd.DataFrame([row for cell in study.cells for row in _timings(study, cell)])
    rows = []
    for method, group in timings.groupby("method", sort=False):
        design = np.column_stack([np.ones(len(group)), np.log(group[["episodes", "agents", "k"]])])
        inverse, logs = np.linalg.pinv(design), np.log(group["seconds"])
        slopes = inverse @ logs
        reach = (
            2.78 * np.linalg.norm(inverse, axis=1) * np.linalg.norm(logs - design @ slopes) / 2
        )  # t, 4 degrees
        rows += [
            {"method": method, "of": n, "power": s, "power_low": s - r, "power_high": s + r}
            for n, s, r in zip("TmK", slopes[1:], reach[1:], strict=True)
        ]
        yield f"{method}: " + ", ".join(
            f"{n}^{s:.2f} ± {r:.2f}" for n, s, r in zip("TmK", slopes[1:], reach[1:], strict=True)
        )
    labels = {"of": "size", "power": "exponent of run time"}
    figure = pcsg.Estimates(pd.DataFrame(rows)).plot(x="of", panels="method", labels=labels)
    for panel, method in zip(figure.axes, timings["method"].unique(), strict=True):
        panel.plot(_PAPERS_COSTS[method], "k_", markersize=14)
    figure.suptitle("Dashes: the paper's exponents", fontsize=8)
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
