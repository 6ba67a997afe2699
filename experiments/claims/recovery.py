"""When the support is recovered."""

from typing import Any

import numpy as np

import pcsg_jax as pcsg
from experiments.claims.drawing import (
    REFERENCE,
    WIDTH,
    Findings,
    crossing,
    estimate,
    exponent,
    own_axes,
    share,
    side_by_side,
    with_wilson,
)
from pcsg_jax.theory import l1_transition


def recovery(result: Any) -> Findings:
    rows = result.summary.rename(columns={"agents": "m", "k": "K"})
    rows["T / (K log m)"] = rows["episodes"] / (rows["K"] * np.log(rows["m"]))
    figure, grid = own_axes(2, rows["m"].nunique())
    for panels, x in zip(grid, ("episodes", "T / (K log m)"), strict=True):
        pcsg.Estimates(rows).plot(x=x, lines="K", panels="m", logx=x == "episodes", ax=panels)
    for panel in np.ravel(grid[1]):
        panel.set_xlim(0, 5)
    figure.suptitle("BGCP")
    yield figure
    for (size, k), group in rows.groupby(["m", "K"]):
        yield (
            f"m = {size}, K = {k}: half recovery at T = {crossing(group, 'episodes')}, T/(K log "
            f"m) = {crossing(group, 'T / (K log m)')}"
        )


def phase(result: Any) -> Findings:
    titles = {"bgcp": "BGCP, told K", "bayes": "Bayesian pursuit", "fista": "the Lasso's K largest"}
    yield result.plot(x="episodes", y="k", z="p_support", labels=titles)
    for method, group in result.summary.groupby("method", sort=False):
        yield (
            f"{method}: recovery of at least 0.9 in {(group['p_support'] >= 0.9).sum()} of "
            f"{len(group)} cells"
        )


def minimum_signal(result: Any) -> Findings:
    x, rows = "θ_min / (σ√(log m / T))", result.summary.rename(columns={"episodes": "T"})
    rows[x] = 1 / (rows["sigma"] * np.sqrt(np.log(256) / rows["T"]))
    figure = pcsg.Estimates(rows).plot(x=x, lines=["method", "T"], logx=False, size=WIDTH)
    figure.axes[0].set_xlim(0.5, 5)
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
    events = side_by_side(rows, ["k", "episodes"], measures)
    labels = {"p_share": "share of replicates, at m = 128"}
    yield events.plot(x="episodes", lines="event", labels=labels)
    for k, group in rows.groupby("k"):
        for measure, label in measures.items():
            reached = group[group[measure] >= 0.5].head(1)
            yield from (
                f"K = {k}: {label} first in most at T = {r['episodes']}: {estimate(r, measure)}"
                for r in reached.to_dict("records")
            )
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
    labels = {"agents": "m", "gram_deviation": "largest entry of |XᵀX/T − Σ|"}
    figure = result.plot(
        x="episodes", y="gram_deviation", lines="agents", logy=True, labels=labels, size=WIDTH
    )
    for size, group in rows.groupby("m"):
        rate = np.sqrt(np.log(size) / group["episodes"])
        yield f"m = {size}: deviation falls as T^{exponent(group, 'episodes', 'gram_deviation')}"
        last = group.iloc[-1]
        yield (
            f"m = {size}, T = {last['episodes']}: "
            f"{estimate(last, 'gram_deviation', rate.iloc[-1])} √(log m / T); noise "
            f"{estimate(last, 'noise_level')} σ√(log m / T)"
        )
    line = figure.axes[0].plot(group["episodes"], rate, color="#999999")
    figure.axes[0].legend(line, [f"√(log m / T), m = {size}"], frameon=False, fontsize=8)
    yield figure
    yield f"Noise below 2σ√(log m / T): {share(result.replicates['noise_level'] < 2)}"


def row_sparse(result: Any) -> Findings:
    x, rows = (
        "expected sightings of a coalition, Tq/m",
        result.summary.rename(columns={"agents": "m"}),
    )
    rows[x] = rows["episodes"] * rows["q"] / rows["m"]
    figure, panels = own_axes(1, 2)
    for panel, along in zip(panels, ("episodes", x), strict=True):
        pcsg.Estimates(rows).plot(x=along, lines=["m", "q"], logx=True, ax=panel)
    figure.suptitle("BGCP with at most q active coalitions per episode", fontsize=11)
    yield figure
    for (size, q), group in rows.groupby(["m", "q"]):
        yield (
            f"m = {size}, q = {q}: half recovery at T = {crossing(group, 'episodes')}, Tq/m = "
            f"{crossing(group, x)}"
        )


def designs(result: Any) -> Findings:
    rows = result.summary
    labels = {"bgcp": "BGCP, told K", "bayes": "Bayesian pursuit, told nothing"}
    labels |= {kind: f"{kind}: 6 of 469 coalitions matter" for kind in rows["kind"]}
    yield result.plot(y="p_support", labels=labels | {"fista": "the Lasso's K largest"})
    yield from (
        f"{r['kind']}, {r['method']}, T = {r['episodes']}: {estimate(r, 'p_support')}"
        for r in rows.to_dict("records")
    )


def heavy_tails(result: Any) -> Findings:
    rows = result.summary
    misses = rows.assign(
        miss=1 - rows["p_support"],
        miss_low=1 - rows["p_support_high"],
        miss_high=1 - rows["p_support_low"],
    )
    labels = {"miss": "P(BGCP misses the support)"}
    yield pcsg.Estimates(misses).plot(y="miss", lines="kind", logy=True, labels=labels, size=WIDTH)
    yield from (
        f"{r['kind']}, T = {r['episodes']}: misses {estimate(r, 'miss')}"
        for r in misses.to_dict("records")
    )


def donoho_tanner(result: Any) -> Findings:
    rows = result.summary.assign(
        **{"T / m": lambda f: f["episodes"] / 400, "K/m": lambda f: f["k"] / 400}
    )
    labels = {"p_support": "P(ℓ1 finds the support)"}
    figure = pcsg.Estimates(rows).plot(x="T / m", lines="K/m", labels=labels, size=WIDTH)
    panel = figure.axes[0]
    for k, group in rows.groupby("k"):
        panel.axvline(theory := l1_transition(k / 400), **REFERENCE)
        yield (
            f"K/m = {k / 400}: T/m = {crossing(group, 'T / m')}, against {theory:.4f}; "
            f"{group['iteration_limit'].sum()} at the iteration limit"
        )
    panel.set_title("Vertical lines: the Donoho–Tanner transitions", fontsize=8)
    yield figure


def wainwright(result: Any) -> Findings:
    x, rows = "T / (2K log(m − K))", result.summary.rename(columns={"agents": "m"})
    rows[x] = rows["episodes"] / (16 * np.log(rows["m"] - 8))
    labels = {"p_support": "P(the Lasso finds the support)"}
    figure = pcsg.Estimates(rows).plot(x=x, lines="m", labels=labels, size=WIDTH)
    panel = figure.axes[0]
    panel.axvline(1, **REFERENCE)
    panel.set_title("Vertical line: Wainwright's threshold", fontsize=8)
    yield figure
    yield from (
        f"m = {size}: half recovery at {crossing(group, x)}" for size, group in rows.groupby("m")
    )
