"""How the episodes for 95% recovery grow with log m, in libraries too large to list."""

import math
from typing import Any

import numpy as np
import pandas as pd

import pcsg_jax as pcsg
from experiments.claims.drawing import Findings, curves
from pcsg_jax.report.style import panels

_NEEDED = "episodes for 95% recovery"


def million_columns(study: Any) -> Findings:
    rows = _plans(study).rename(columns={"k": "K"})
    yield _figure(rows, "K", "size", "columns", "BGCP, Gaussian columns")
    for k, group in rows.groupby("K"):
        yield from _points(group, f"K = {k}", "size")
        yield f"K = {k}: {_line(group, k * group['log m'], 'K log m')}"


def all_coalitions(study: Any) -> Findings:
    rows = _plans(study).rename(columns={"max_size": "largest true size"})
    yield _figure(
        rows, "largest true size", "agents", "agents", "Bayesian pursuit, every coalition"
    )
    for size, group in rows.groupby("largest true size"):
        yield from _points(group, f"sizes up to {size}", "agents")
        yield f"sizes up to {size}: {_line(group, np.log(group['agents']), 'log n')}"


def _plans(study: Any) -> pd.DataFrame:
    rows = []
    for cell in study.cells:
        sections = {place: dict(section) for place, section in cell.sections.items() if section}
        plan = pcsg.plan(pcsg.Study(**study.spec | sections), replicates=study.replicates)
        ((method, found),) = plan.methods.items()
        bounds = {"": found.episodes, "_low": found.low, "_high": found.high}
        needed = {_NEEDED + suffix: value or math.nan for suffix, value in bounds.items()}
        rows.append(cell.axes | needed | {"method": method, "log m": math.log(cell.coalitions)})
    return pd.DataFrame(rows)


def _figure(rows: pd.DataFrame, by: str, axis: str, axis_title: str, title: str) -> Any:
    figure, ((panel,),) = panels(1, 1)
    curves(panel, rows, "log m", _NEEDED, [by], _NEEDED)
    panel.set(xscale="linear", xlim=(0, None), ylim=(0, None), title=title)
    ticks, above = rows.drop_duplicates(axis), panel.secondary_xaxis("top")
    labels = [f"{n}" if axis == "agents" else f"$10^{math.log10(n):.0f}$" for n in ticks[axis]]
    above.set_xticks(ticks["log m"], labels)
    above.set_xlabel(axis_title)
    return figure


def _points(rows: pd.DataFrame, label: str, axis: str) -> Findings:
    for row in rows.to_dict("records"):
        value, low, high = (row[_NEEDED + suffix] for suffix in ("", "_low", "_high"))
        yield f"{label}, {axis} {row[axis]:,}: T = {value:.0f} [{low:.0f}, {high:.0f}]"


def _line(rows: pd.DataFrame, x: Any, name: str) -> str:
    design, needed = np.column_stack([np.ones(len(rows)), x]), rows[_NEEDED].to_numpy()
    line = np.linalg.pinv(design) @ needed
    worst = np.max(np.abs(design @ line / needed - 1))
    return f"T = {line[0]:.1f} + {line[1]:.2f} {name}, to within {worst:.1%}"
