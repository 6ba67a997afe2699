"""What the figures and findings share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import pcsg_jax as pcsg
from pcsg_jax.report.tables import bounds_of
from pcsg_jax.study.analysis.intervals import Z, wilson

Findings = Iterator[str | Figure]

WIDTH = 5  # of a figure with one panel, in inches
REFERENCE = {"color": "black", "linewidth": 0.9, "linestyle": "--"}

_AUDITED_CELLS = 4


def audited(result: Any) -> str:
    """Of a study or a plan. A replicate that disagrees ends the experiments."""
    audit = result.audit(cells=_AUDITED_CELLS)
    if not audit.agrees:
        raise AssertionError(" ".join(audit.warnings))
    verdicts = audit.replicates["verdict"]
    return f"The audit agrees on {len(verdicts)} fits, with {sum(verdicts != 'agrees')} near ties"


def own_axes(rows: int, columns: int) -> tuple[Figure, Any]:
    """For a figure whose panels come from several calls."""
    figure = Figure((3.9 * columns, 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def side_by_side(rows: pd.DataFrame, axes: list[str], shares: dict[str, str]) -> pcsg.Estimates:
    """Several shares as one, `p_share`, with their names in the column `event`."""
    ends = "", "_low", "_high"
    parts = (
        rows[axes].assign(event=name, **{f"p_share{end}": rows[key + end] for end in ends})
        for key, name in shares.items()
    )
    return pcsg.Estimates(pd.concat(parts))


def estimate(row: Any, measure: str, unit: float = 1) -> str:
    value, low, high = (float(each) / unit for each in bounds_of(row, measure))
    return f"{value:.3g} [{low:.3g}, {high:.3g}]"


def share(flags: Any) -> str:
    low, high = wilson(float(np.sum(flags)), len(flags))
    return f"{int(np.sum(flags)):,} of {len(flags):,} [{low:.4f}, {high:.4f}]"


def with_wilson(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """The mean of a 0/1 diagnostic, as a share with its interval."""
    shares = rows[f"{column}_mean"]
    low, high = np.transpose(list(map(wilson, shares * rows["replicates"], rows["replicates"])))
    return rows.assign(**{column: shares, f"{column}_low": low, f"{column}_high": high})


def crossing(rows: pd.DataFrame, x: str, level: float = 0.5) -> str:
    """Where a logistic curve in log x passes `level`, with the delta method's interval."""
    informative = rows[rows["p_support"].between(0.02, 0.995)]
    if len(informative) < 2:
        return "not resolved by the grid"
    design = np.column_stack([np.ones(len(informative)), np.log(informative[x])])
    trials, shares = informative["scored"].to_numpy(), informative["p_support"].to_numpy()

    def loss(line: Any) -> float:
        return -trials @ (
            shares * log_expit(design @ line) + (1 - shares) * log_expit(-design @ line)
        )

    line = minimize(loss, [0, 0]).x
    fitted, root = expit(design @ line), (np.log(level / (1 - level)) - line[0]) / line[1]
    gradient = np.array([1, root]) / line[1]
    error = np.sqrt(
        gradient @ np.linalg.solve(design.T * (trials * fitted * (1 - fitted)) @ design, gradient)
    )
    return f"{np.exp(root):.3g} [{np.exp(root - Z * error):.3g}, {np.exp(root + Z * error):.3g}]"


def exponent(rows: pd.DataFrame, x: str, measure: str) -> str:
    """The slope of log mean against log x, with its Monte Carlo interval."""
    weights = np.linalg.pinv(np.column_stack([np.ones(len(rows)), np.log(rows[x])]))[1]
    means = rows[f"{measure}_mean"]
    slope, error = weights @ np.log(means), np.linalg.norm(weights * rows[f"{measure}_se"] / means)
    return f"{slope:.2f} [{slope - Z * error:.2f}, {slope + Z * error:.2f}]"
