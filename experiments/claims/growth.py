"""What `plan` traces: the episodes that 95% success needs, and the transition of basis pursuit."""

import math
from typing import Any

import numpy as np
import pandas as pd

import pcsg_jax as pcsg
from experiments.claims.drawing import WIDTH, Findings, audited, estimate, own_axes
from pcsg_jax.theory import l1_transition

_NEEDED = "episodes for 95% recovery"


def million_columns(study: Any) -> Findings:
    plan = pcsg.plan(study, replicates=study.replicates)
    yield audited(plan)
    rows = plan.summary
    rows["log m"] = np.log(rows["size"])
    yield _figure(rows, "k", "size", "columns", "BGCP, Gaussian columns")
    for k, group in rows.groupby("k"):
        yield from _points(group, f"K = {k}", "size")
        yield f"K = {k}: {_line(group, k * group['log m'], 'K log m')}"


def all_coalitions(study: Any) -> Findings:
    plan = pcsg.plan(study, replicates=study.replicates)
    yield audited(plan)
    rows = plan.summary
    rows["log m"] = rows["agents"] * math.log(2)
    yield _figure(rows, "max_size", "agents", "agents", "Bayesian pursuit, every coalition")
    for size, group in rows.groupby("max_size"):
        yield from _points(group, f"sizes up to {size}", "agents")
        yield f"sizes up to {size}: {_line(group, np.log(group['agents']), 'log n')}"


def episodes_needed(study: Any) -> Findings:
    figure, panels = own_axes(1, 2)
    # The share of optimal structures rises slowly, so each digit of its threshold costs more.
    for metric, precision, panel in zip(("support", "optimal"), (0.03, 0.1), panels, strict=True):
        plan = pcsg.plan(study, 0.95, metric, precision=precision, max_fits=200 * study.replicates)
        yield audited(plan)
        plan.plot(x="k", logx=False, labels={"bgcp": "BGCP", "fista": "Lasso"}, ax=panel)
        for method, group in plan.summary.groupby("method", sort=False):
            yield from _points(group, f"{metric}, {method}", "k")
    yield figure


def universality(study: Any) -> Findings:
    plan = pcsg.plan(study, 0.5, "recovered", over="sparsity", replicates=study.replicates)
    yield audited(plan)
    yield plan.plot(lines="kind", size=WIDTH)
    shares = np.linspace(0.001, 1, 1000)  # K/m
    ratios = np.asarray(l1_transition(shares))  # T/m
    for row in plan.summary.to_dict("records"):
        theory = np.interp(row["undersampling"], ratios, shares / ratios)
        yield (
            f"{row['kind']}, T/m = {row['undersampling']}: K/T = {estimate(row, 'threshold')}, "
            f"against {theory:.3f}"
        )


def _figure(rows: pd.DataFrame, by: str, axis: str, axis_title: str, title: str) -> Any:
    labels = {"threshold": _NEEDED, "max_size": "largest true size"}
    figure = pcsg.Estimates(rows, [by, "log m"]).plot(
        x="log m", y="threshold", lines=by, labels=labels, logx=False, size=WIDTH
    )
    (panel,) = figure.axes
    panel.set(xlim=(0, None), ylim=(0, None), title=title)
    ticks, above = rows.drop_duplicates(axis), panel.secondary_xaxis("top")
    texts = [f"{n}" if axis == "agents" else f"$10^{math.log10(n):.0f}$" for n in ticks[axis]]
    above.set_xticks(ticks["log m"], texts)
    above.set_xlabel(axis_title)
    return figure


def _points(rows: pd.DataFrame, label: str, axis: str) -> Findings:
    for row in rows.to_dict("records"):
        yield f"{label}, {axis} {row[axis]:,}: T = {estimate(row, 'threshold')}, {row['status']}"


def _line(rows: pd.DataFrame, x: Any, name: str) -> str:
    design, needed = np.column_stack([np.ones(len(rows)), x]), rows["threshold"].to_numpy()
    line = np.linalg.pinv(design) @ needed
    worst = np.max(np.abs(design @ line / needed - 1))
    return f"T = {line[0]:.1f} + {line[1]:.2f} {name}, to within {worst:.1%}"
