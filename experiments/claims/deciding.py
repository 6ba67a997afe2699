"""Deciding under the posterior, and choosing the episodes."""

from typing import Any

from experiments.claims.drawing import Findings, estimate


def _support_and_gap(result: Any, by: str) -> Findings:
    yield result.plot(y=["p_support", "gap"], lines=by)
    for _, each in result.summary.iterrows():
        found = f"exact support {estimate(each, 'p_support')}, gap {estimate(each, 'gap')}"
        yield f"{each[by]}, T = {each['episodes']}: {found}; {each['chains_disagree']} disagree"


def posterior(result: Any) -> Findings:
    return _support_and_gap(result, "method")


def chosen(result: Any) -> Findings:
    return _support_and_gap(result, "kind")
