"""Measure the conditions on some designs and supports, and say in plain words what follows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from pcsg_jax import theory
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.ols import ols
from pcsg_jax.estimators.parts.problem import Standardized, standardize
from pcsg_jax.estimators.result import Status
from pcsg_jax.model.library import Coalition, Library
from pcsg_jax.model.storage import Design

_MOSTLY = 0.9
_CONFUSABLE_SHOWN = 5
_MOST_NAMED = 1000
_GRAM_BUDGET = 2e11  # entries of the design to read, over all cases
_SEARCH_UP_TO = 2e7  # entries of a design on which to search for a small restricted eigenvalue
_RANK_UP_TO = 2048
_SAME = 0.9999


class Case(NamedTuple):
    """Without `sigma`, only the support and signs of `theta` mean anything."""

    design: Design
    theta: Any
    sigma: float | None


@dataclass(frozen=True)
class Condition:
    """`value` is the median over the cases, and `holds` the share that meet `threshold`."""

    name: str
    value: float
    needs: str
    threshold: float
    holds: float
    meaning: str

    @property
    def verdict(self) -> str:
        if self.holds == 0:  # of κ only a lower bound is known
            return "not proved" if self.name == "restricted eigenvalue" else "fails"
        return "holds" if self.holds == 1 else f"holds in {self.holds:.0%}"


@dataclass(frozen=True)
class Assessment:
    """`confusable` and `never_seen` describe the first case."""

    basis: str
    episodes: int
    coalitions: int
    k: int
    conditions: list[Condition]
    confusable: list[dict[str, Any]]
    never_seen: list[Coalition]
    never_seen_count: int
    advice: list[str]


def assess(
    cases: Sequence[Case],
    library: Library,
    intercept: bool,
    basis: str,
    unlisted: tuple[list[Coalition], int] = ([], 0),
) -> Assessment:
    """`unlisted` names and counts coalitions that the library leaves out for never being seen."""
    rows, size = cases[0].design.shape
    designs = {id(case.design): _standardize(case.design, intercept=intercept) for case in cases}
    compared = int(np.clip(_GRAM_BUDGET / (len(designs) * rows * size), 1, size))
    columns = np.linspace(0, size - 1, compared).astype(np.int32)
    nearest = {key: jax.device_get(_nearest(X, columns)) for key, X in designs.items()}
    sizes = np.array([np.count_nonzero(case.theta) for case in cases])
    measure = partial(_measure, k_max=int(sizes.max()), search=rows * size <= _SEARCH_UP_TO)
    measured = [measure(designs[id(case.design)], case.theta) for case in cases]
    values = {key: np.array([each[key] for each in measured]) for key in measured[0]}
    values["coherence"] = np.array([nearest[id(case.design)][1].max() for case in cases])

    first, k = cases[0], int(np.median(sizes))
    episodes = round(float(first.design.episodes()))
    conditions = _conditions(values, sizes, episodes, size, first.sigma, complete=compared == size)
    unseen = np.flatnonzero(np.asarray(first.design.squared_norms()) == 0)
    confusable = _confusable(library, columns, *nearest[id(first.design)])
    never_seen_count = len(unseen) + unlisted[1]
    advice = _advice({c.name: c.holds >= _MOSTLY for c in conditions}, confusable, never_seen_count)
    advice.append(_on_least_squares(first.design, episodes, size))
    never_seen = [*library.take(unseen[:_MOST_NAMED]), *unlisted[0]]
    return Assessment(
        basis, episodes, size, k, conditions, confusable, never_seen, never_seen_count, advice
    )


_standardize = program("the design")(standardize)
_least_squares = program("ols")(ols)


@program("the coherence")
def _nearest(X: Standardized, columns: Any) -> Any:
    return theory.nearest_columns(X, columns=columns)


@program("the conditions")
def _measure(X: Standardized, theta: Any, *, k_max: int, search: bool) -> dict[str, Any]:
    return {
        "exact recovery": theory.exact_recovery(X, theta, k_max=k_max),
        "irrepresentable": theory.irrepresentable(X, theta, k_max=k_max),
        "kappa_lower": theory.restricted_eigenvalue_lower(X, theta, k_max=k_max),
        "kappa_upper": theory.restricted_eigenvalue_upper(
            X, theta, k_max=k_max, steps=100 if search else 1
        ),
        "signal": theory.minimum_signal(X, theta),
    }


def _conditions(
    values: dict[str, Any],
    sizes: Any,
    episodes: int,
    size: int,
    sigma: float | None,
    complete: bool,
) -> list[Condition]:
    def condition(name: str, measured: Any, needs: str, threshold: Any, meaning: str) -> Condition:
        holds = measured < threshold if needs == "below" else measured > threshold
        middle = float(np.sort(measured)[len(measured) // 2])
        return Condition(
            name, middle, needs, float(np.median(threshold)), float(holds.mean()), meaning
        )

    log_m, kappa_upper = math.log(max(size, 2)), np.median(values["kappa_upper"])
    sampled = "" if complete else "; a lower bound, from a sample of coalitions"
    conditions = [
        condition(
            "coherence",
            values["coherence"],
            "below",
            1 / np.maximum(2 * sizes - 1, 1),
            f"the paper's premise for BGCP; enough, but seldom needed{sampled}",
        ),
        condition(
            "exact recovery",
            values["exact recovery"],
            "below",
            1,
            "BGCP cannot pick wrongly once noise is small",
        ),
        condition(
            "irrepresentable",
            values["irrepresentable"],
            "below",
            1,
            "the Lasso can find the exact support",
        ),
        condition(
            "restricted eigenvalue",
            values["kappa_lower"],
            "above",
            0,
            "the Lasso's error bounds apply; this is a lower bound, and κ is at most "
            f"{kappa_upper:.2f}",
        ),
        condition(
            "episodes",
            np.full(len(sizes), episodes),
            "above",
            2 * sizes * log_m,
            "2K log m, about what sparse methods need on an ideal design",
        ),
    ]
    if sigma:
        ratio = values["signal"] / (sigma * math.sqrt(log_m / episodes))
        meaning = "the weakest value, in units of σ√(log m / T), stands clear of the noise"
        conditions.append(condition("minimum signal", ratio, "above", 2 * math.sqrt(2), meaning))
    return conditions


def _confusable(
    library: Library, columns: Any, partners: Any, likeness: Any
) -> list[dict[str, Any]]:
    pairs: dict[tuple[int, ...], float] = {}
    for place in np.argsort(-likeness, kind="stable")[: 2 * _CONFUSABLE_SHOWN]:
        if likeness[place] > 0:
            pairs.setdefault(
                tuple(sorted((columns[place], partners[place]))), float(likeness[place])
            )
    shown = list(pairs.items())[:_CONFUSABLE_SHOWN]
    return [{"coalitions": list(library.take(pair)), "correlation": value} for pair, value in shown]


def _advice(holds: dict[str, bool], confusable: list[dict[str, Any]], never_seen: int) -> list[str]:
    if holds["exact recovery"]:
        advice = [
            "BGCP suits this design, and is the fastest, if you know K. If not, use Bayesian "
            "pursuit."
        ]
    else:
        advice = [
            "BGCP can pick a look-alike coalition, and never takes a pick back, so more episodes "
            "may not cure it. Use Bayesian pursuit, which can drop and swap."
        ]
    if holds["irrepresentable"]:
        advice.append("The Lasso can find the exact support, given a large enough λ or pruning.")
    else:
        advice.append(
            "The Lasso will often add false coalitions at any λ. Keep its K largest, and refit."
        )
    if not (holds["episodes"] and holds.get("minimum signal", True)):
        advice.append(
            "Episodes are few for this many or this weak coalitions. `pcsg plan` tells how many "
            "it takes."
        )
    if confusable and confusable[0]["correlation"] > _SAME:
        advice.append(
            "Some coalitions always come together. No method can tell them apart until they are "
            "varied."
        )
    if never_seen:
        advice.append("No method can value a coalition that is never seen.")
    return advice


def _on_least_squares(design: Design, episodes: int, size: int) -> str:
    if episodes < size:
        return f"OLS does not apply: it needs at least {size:,} episodes."
    if size > _RANK_UP_TO:
        return "OLS may apply, but at this size its rank was not checked."
    if int(_least_squares(design, design.row_scale).status) == Status.OK:
        return "OLS applies. It selects nothing, so it pays only where most coalitions matter."
    return "OLS does not apply: some coalitions are combinations of others in these episodes."
