"""What estimation errors cost in welfare."""

from typing import Any

from experiments.claims.drawing import (
    COLOURS,
    REFERENCE,
    Findings,
    curves,
    estimate,
    exponent,
    share,
)
from pcsg_jax.report.style import draw_curve, line_style, panels


def _regime(result: Any, x: str) -> Findings:
    figure, ((panel,),) = panels(1, 1, 6.5, 3.4)
    curves(panel, result.summary, x, "gap", ["method"], log_y=True)
    if result.summary["gap_mean"].min() == 0:
        panel.set_yscale("symlog", linthresh=0.03, linscale=0.3)
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    yield figure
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
    figure, ((panel,),) = panels(1, 1)
    curves(panel, rows, "size", "gap", ["method"], log_y=True)
    growth, first = rows["size"] / rows["size"].min(), rows["gap_mean"].iloc[0]
    panel.plot(rows["size"], first * growth**0.5, label="the paper's √m", **REFERENCE)
    panel.legend(frameon=False)
    yield figure
    yield f"The gap grows as m^{exponent(rows, 'size', 'gap')}"


def epc_bias(result: Any) -> Findings:
    rows = result.summary.assign(
        library=lambda f: f["max_size"].map({1: "singles only", 2: "pairs and singles"})
    )
    figure, ((left, right),) = panels(1, 2)
    curves(
        left, rows, "episodes", "null_estimate", ["library"], "EPC's mean value of a null coalition"
    )
    left.axhline(0.9, **REFERENCE)
    left.set(ylim=(0, 1.1), title="Dashed line: p Σθ")
    curves(right, rows, "episodes", "gap", ["library"])
    yield figure
    for row in rows.to_dict("records"):
        measures = (
            f"{name} {estimate(row, name)}" for name in ("null_estimate", "gap", "p_optimal")
        )
        yield f"{row['library']}, T = {row['episodes']}: {'; '.join(measures)}"


def near_tie(result: Any) -> Findings:
    rows = result.summary
    figure, ((panel,),) = panels(1, 1)
    for variant, (measure, label) in enumerate(
        {"p_support": "exact support", "p_optimal": "optimal structure"}.items()
    ):
        draw_curve(
            panel, rows["episodes"], rows, measure, label, line_style(COLOURS["bgcp"], variant)
        )
    panel.set(
        xscale="log", xlabel="episodes T", ylabel="share of BGCP's replicates", ylim=(0, 1.03)
    )
    panel.legend(frameon=False)
    yield figure
    yield from (
        f"T = {r['episodes']}: support {estimate(r, 'p_support')}, optimal "
        f"{estimate(r, 'p_optimal')}"
        for r in rows.to_dict("records")
    )
