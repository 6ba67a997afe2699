"""What estimation errors cost in welfare."""

from typing import Any

import pcsg_jax as pcsg
from experiments.claims.drawing import (
    REFERENCE,
    WIDTH,
    Findings,
    estimate,
    exponent,
    share,
    side_by_side,
)


def _regime(result: Any, x: str) -> Findings:
    yield result.plot(x=x, y="gap", logy=True, size=WIDTH)
    for value, group in result.summary.groupby(x):
        yield f"{x} = {value}: " + "; ".join(
            f"{r['method']} {estimate(r, 'gap')}" for r in group.to_dict("records")
        )
    each = result.replicates.dropna(subset="gap")
    yield f"Gap within the ℓ1 error: {share(each['gap'] <= each['error_l1'])}"


def sparse_regime(result: Any) -> Findings:
    yield from _regime(result, "episodes")


def dense_regime(result: Any) -> Findings:
    yield from _regime(result, "k")
    for row in result.differences.query("versus == 'ols'").to_dict("records"):
        yield f"K = {row['k']}: {row['method']} minus ols {estimate(row, 'gap_diff')}"


def ols_rate(result: Any) -> Findings:
    rows = result.summary.rename(columns={"agents": "size"})
    labels = {"agents": "library size m"}
    figure = result.plot(x="agents", y="gap", logy=True, labels=labels, size=WIDTH)
    panel = figure.axes[0]
    growth, first = rows["size"] / rows["size"].min(), rows["gap_mean"].iloc[0]
    rate = panel.plot(rows["size"], first * growth**0.5, **REFERENCE)
    panel.legend(rate, ["the paper's √m"], frameon=False, fontsize=8)
    yield figure
    yield f"The gap grows as m^{exponent(rows, 'size', 'gap')}"


def epc_bias(result: Any) -> Findings:
    rows = result.summary.assign(
        library=lambda f: f["max_size"].map({1: "singles only", 2: "pairs and singles"})
    )
    labels = {"null_estimate": "EPC's mean value of a null coalition"}
    figure = pcsg.Estimates(rows).plot(y=["null_estimate", "gap"], lines="library", labels=labels)
    figure.axes[0].axhline(0.9, **REFERENCE)
    figure.axes[0].set_ylim(0, 1.1)
    figure.axes[0].set_title("Level line: p Σθ", fontsize=8)
    yield figure
    for row in rows.to_dict("records"):
        measures = (
            f"{name} {estimate(row, name)}" for name in ("null_estimate", "gap", "p_optimal")
        )
        yield f"{row['library']}, T = {row['episodes']}: {'; '.join(measures)}"


def near_tie(result: Any) -> Findings:
    rows = result.summary
    events = {"p_support": "exact support", "p_optimal": "optimal structure"}
    labels = {"p_share": "share of BGCP's replicates"}
    yield side_by_side(rows, ["episodes"], events).plot(lines="event", labels=labels, size=WIDTH)
    yield from (
        f"T = {r['episodes']}: support {estimate(r, 'p_support')}, optimal "
        f"{estimate(r, 'p_optimal')}"
        for r in rows.to_dict("records")
    )
