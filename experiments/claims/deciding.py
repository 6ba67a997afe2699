"""Deciding under the posterior, and choosing the episodes."""

from typing import Any

from experiments.claims.drawing import Findings, curves, estimate
from pcsg_jax.report.style import panels


def _support_and_gap(result: Any, by: str) -> Findings:
    figure, (row,) = panels(1, 2, height=3.2)
    for panel, measure in zip(row, ("p_support", "gap"), strict=True):
        curves(panel, result.summary, "episodes", measure, [by])
    yield figure
    for _, each in result.summary.iterrows():
        found = f"exact support {estimate(each, 'p_support')}, gap {estimate(each, 'gap')}"
        yield f"{each[by]}, T = {each['episodes']}: {found}; {each['chains_disagree']} disagree"


def posterior(result: Any) -> Findings:
    return _support_and_gap(result, "method")


def chosen(result: Any) -> Findings:
    return _support_and_gap(result, "kind")
