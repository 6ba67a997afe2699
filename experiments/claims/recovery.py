"""When the support is recovered."""

from typing import Any

import numpy as np

from experiments.claims.drawing import (
    COLOURS,
    REFERENCE,
    Findings,
    crossing,
    curves,
    estimate,
    exponent,
    share,
    with_wilson,
)
from pcsg_jax.report.heat_maps import draw_heat_map
from pcsg_jax.report.style import draw_curve, line_style, panels
from pcsg_jax.theory import l1_transition


def recovery(result: Any) -> Findings:
    rows = result.summary.rename(columns={"agents": "m", "k": "K"})
    rows["T / (K log m)"] = rows["episodes"] / (rows["K"] * np.log(rows["m"]))
    sizes = rows["m"].unique()
    figure, grid = panels(2, len(sizes), sharex="row")
    for (above, below), size in zip(grid.T, sizes, strict=True):
        curves(above, rows[rows["m"] == size], "episodes", "p_support", ["K"])
        curves(below, rows[rows["m"] == size], "T / (K log m)", "p_support", ["K"])
        above.set_title(f"BGCP, m = {size}")
        below.set_xlim(0, 5)
    yield figure
    for (size, k), group in rows.groupby(["m", "K"]):
        yield (
            f"m = {size}, K = {k}: half recovery at T = {crossing(group, 'episodes')}, T/(K log "
            f"m) = {crossing(group, 'T / (K log m)')}"
        )


def phase(result: Any) -> Findings:
    titles = {"bgcp": "BGCP, told K", "bayes": "Bayesian pursuit", "fista": "the Lasso's K largest"}
    figure, (row,) = panels(1, 3, 4, 3.4)
    for panel, (method, group) in zip(
        row, result.summary.groupby("method", sort=False), strict=True
    ):
        image = draw_heat_map(panel, group, "episodes", "k", "p_support")
        panel.set_title(titles[method])
        yield (
            f"{method}: recovery of at least 0.9 in {(group['p_support'] >= 0.9).sum()} of "
            f"{len(group)} cells"
        )
    widest = (result.summary["p_support_high"] - result.summary["p_support_low"]).max() / 2
    figure.colorbar(image, ax=row, label=f"P(exact support), within ±{widest:.2f}")
    yield figure


def minimum_signal(result: Any) -> Findings:
    x, rows = "θ_min / (σ√(log m / T))", result.summary.rename(columns={"episodes": "T"})
    rows[x] = 1 / (rows["sigma"] * np.sqrt(np.log(256) / rows["T"]))
    figure, ((panel,),) = panels(1, 1)
    curves(panel, rows, x, "p_support", ["method", "T"])
    panel.set_xlim(0.5, 5)
    yield figure
    for episodes, group in rows.groupby("T"):
        yield f"T = {episodes}: recovery is 0.95 at C₀ = {crossing(group, x, 0.95)}"


def coherence(result: Any) -> Findings:
    rows = with_wilson(with_wilson(result.summary, "coherence_holds"), "exact_recovery_holds")
    measures = {
        "p_support": "BGCP recovers",
        "exact_recovery_holds": "Tropp's condition",
        "coherence_holds": "μ < 1/(2K − 1)",
    }
    figure, (row,) = panels(1, rows["k"].nunique())
    for panel, (k, group) in zip(row, rows.groupby("k"), strict=True):
        for variant, (measure, label) in enumerate(measures.items()):
            style = line_style("black" if variant else COLOURS["bgcp"], variant)
            draw_curve(panel, group["episodes"], group, measure, label, style)
            reached = group[group[measure] >= 0.5].head(1)
            yield from (
                f"K = {k}: {label} first in most at T = {r['episodes']}: {estimate(r, measure)}"
                for r in reached.to_dict("records")
            )
        panel.set(
            xscale="log",
            xlabel="episodes T",
            ylabel="share of replicates",
            title=f"K = {k}, m = 128",
        )
    figure.legend(
        *row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    yield figure
    each = result.replicates
    yield (
        "Exact support where the coherence condition holds: "
        f"{share(each.query('coherence_holds == 1')['support'])}"
    )
    yield (
        "Exact support where the guarantee is above 0.99: "
        f"{share(each.query('greedy_guarantee > 0.99')['support'])}"
    )


def gram(result: Any) -> Findings:
    rows = result.summary.rename(columns={"agents": "m"})
    figure, ((panel,),) = panels(1, 1)
    for variant, (size, group) in enumerate(rows.groupby("m")):
        rate = np.sqrt(np.log(size) / group["episodes"])
        draw_curve(
            panel,
            group["episodes"],
            group,
            "gram_deviation",
            f"m = {size}",
            line_style("black", variant),
        )
        yield f"m = {size}: deviation falls as T^{exponent(group, 'episodes', 'gram_deviation')}"
        last = group.iloc[-1]
        yield (
            f"m = {size}, T = {last['episodes']}: "
            f"{estimate(last, 'gram_deviation', rate.iloc[-1])} √(log m / T); noise "
            f"{estimate(last, 'noise_level')} σ√(log m / T)"
        )
    panel.plot(group["episodes"], rate, color="#999999", label=f"√(log m / T), m = {size}")
    panel.set(
        xscale="log", yscale="log", xlabel="episodes T", ylabel="largest entry of |XᵀX/T − Σ|"
    )
    panel.legend(frameon=False)
    yield figure
    yield f"Noise below 2σ√(log m / T): {share(result.replicates['noise_level'] < 2)}"


def row_sparse(result: Any) -> Findings:
    x, rows = (
        "expected sightings of a coalition, Tq/m",
        result.summary.rename(columns={"agents": "m"}),
    )
    rows[x] = rows["episodes"] * rows["q"] / rows["m"]
    figure, ((left, right),) = panels(1, 2)
    curves(left, rows, "episodes", "p_support", ["m", "q"])
    curves(right, rows, x, "p_support", ["m", "q"])
    figure.suptitle("BGCP with at most q active coalitions per episode", fontsize=11)
    yield figure
    for (size, q), group in rows.groupby(["m", "q"]):
        yield (
            f"m = {size}, q = {q}: half recovery at T = {crossing(group, 'episodes')}, Tq/m = "
            f"{crossing(group, x)}"
        )


def designs(result: Any) -> Findings:
    rows = result.summary
    figure, (row,) = panels(1, rows["kind"].nunique(), 4.4, 3.2)
    for panel, (kind, group) in zip(row, rows.groupby("kind", sort=False), strict=True):
        curves(panel, group, "episodes", "p_support", ["method"])
        names = ["BGCP, told K", "Bayesian pursuit, told nothing", "the Lasso's K largest"]
        panel.legend(panel.get_legend_handles_labels()[0], names, frameon=False, fontsize=8)
        panel.set(title=f"{kind}: 6 of 469 coalitions matter", ylim=(-0.03, 1.03))
    yield figure
    yield from (
        f"{r['kind']}, {r['method']}, T = {r['episodes']}: {estimate(r, 'p_support')}"
        for r in rows.to_dict("records")
    )


def heavy_tails(result: Any) -> Findings:
    figure, ((panel,),) = panels(1, 1)
    rows = result.summary
    misses = rows.assign(
        miss=1 - rows["p_support"],
        miss_low=1 - rows["p_support_high"],
        miss_high=1 - rows["p_support_low"],
    )
    curves(panel, misses, "episodes", "miss", ["kind"], "P(BGCP misses the support)")
    panel.set_yscale("symlog", linthresh=1e-3)
    panel.set_ylim(0, 1)
    yield figure
    yield from (
        f"{r['kind']}, T = {r['episodes']}: misses {estimate(r, 'miss')}"
        for r in misses.to_dict("records")
    )


def donoho_tanner(result: Any) -> Findings:
    rows = result.summary.assign(
        **{"T / m": lambda f: f["episodes"] / 400, "K/m": lambda f: f["k"] / 400}
    )
    figure, ((panel,),) = panels(1, 1, 7)
    curves(panel, rows, "T / m", "p_support", ["K/m"], "P(ℓ1 finds the support)")
    for k, group in rows.groupby("k"):
        panel.axvline(theory := l1_transition(k / 400), **REFERENCE)
        yield (
            f"K/m = {k / 400}: T/m = {crossing(group, 'T / m')}, against {theory:.4f}; "
            f"{group['iteration_limit'].sum()} at the iteration limit"
        )
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    panel.set_title("Vertical lines: the Donoho–Tanner transitions", fontsize=10)
    yield figure


def wainwright(result: Any) -> Findings:
    x, rows = "T / (2K log(m − K))", result.summary.rename(columns={"agents": "m"})
    rows[x] = rows["episodes"] / (16 * np.log(rows["m"] - 8))
    figure, ((panel,),) = panels(1, 1)
    curves(panel, rows, x, "p_support", ["m"], "P(the Lasso finds the support)")
    panel.axvline(1, **REFERENCE)
    panel.set_title("Vertical line: Wainwright's threshold", fontsize=10)
    yield figure
    yield from (
        f"m = {size}: half recovery at {crossing(group, x)}" for size, group in rows.groupby("m")
    )
