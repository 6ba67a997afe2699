"""The methods of a study: their options, and the defaults that depend on the cell.

To add one, write its options class and list it in `METHODS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from pcsg_jax.errors import InputError, suggest
from pcsg_jax.estimators.bayes import bayes_pursuit
from pcsg_jax.estimators.bgcp import bgcp
from pcsg_jax.estimators.epc import epc
from pcsg_jax.estimators.lasso import fista, ista
from pcsg_jax.estimators.ols import ols
from pcsg_jax.estimators.ridge import ridge
from pcsg_jax.fitting.call import Call, growing_capacity, stages_for
from pcsg_jax.model.storage import Design
from pcsg_jax.model.truths import TruthSampler
from pcsg_jax.study.spec.grid import axes_of, expand
from pcsg_jax.study.spec.identity import digest, function_name
from pcsg_jax.study.spec.sections import (
    Count,
    Positive,
    PositiveSize,
    Probability,
    Section,
    Size,
    validated,
)

_LARGEST_BAYES_CAPACITY = 256
_SMALLEST_DEFAULT_ALPHA = 1e-2


class Facts(NamedTuple):
    """What a method may be told about a cell."""

    episodes: int
    rows: int
    coalitions: int
    sigma: float
    truth: TruthSampler
    zero_one: bool


class Recipe(NamedTuple):
    """`told_k` names an option that gets each replicate's own K, where that varies."""

    stages: list[Call]
    told_k: str | None = None


class Options(Section):
    def recipe(self, facts: Facts) -> Recipe:
        raise NotImplementedError


class SparseOptions(Options):
    intercept: bool | None = None

    def fits_intercept(self, facts: Facts) -> bool:
        return facts.zero_one if self.intercept is None else self.intercept


def _count(
    option: str, value: int | None, truth: TruthSampler
) -> tuple[dict[str, Any], str | None]:
    """A traced count, so that a sweep compiles once; None stands for the true K."""
    if value is None and truth.largest_size() != truth.typical_size():
        return {}, option
    return {option: np.array(truth.typical_size() if value is None else value, np.int32)}, None


class Bgcp(SparseOptions):
    k_max: Count | None = None
    eta: Size = 0.0

    def recipe(self, facts: Facts) -> Recipe:
        most = facts.truth.largest_size() if self.k_max is None else self.k_max
        capacity = max(8, 1 << (most - 1).bit_length())
        steps, told = _count("steps", self.k_max, facts.truth)
        intercept = self.fits_intercept(facts)
        return Recipe(
            [Call.of(bgcp, k_max=capacity, eta=self.eta, intercept=intercept, **steps)], told
        )


class Bayes(SparseOptions):
    k_max: Positive | None = None
    sigma: Size | None = None
    tau: PositiveSize | None = None
    prior: Probability | None = None

    def recipe(self, facts: Facts) -> Recipe:
        options = self.given("k_max") | {"intercept": self.fits_intercept(facts)}
        call = Call.of(bayes_pursuit, **options)
        if self.k_max is not None:
            return Recipe([call.with_options(k_max=self.k_max)])
        most = min(facts.coalitions, max(facts.rows // 2, 1), _LARGEST_BAYES_CAPACITY)
        return Recipe(growing_capacity(call, most))


class Fista(SparseOptions):
    lam: Size | None = None
    c0: Size = math.sqrt(2)
    tol: Size = 1e-4
    max_iter: Count = 10_000
    standardize: bool = True
    threshold: Size | None = None
    keep: Count | Literal["k"] | None = None
    refit: bool = False
    working_set: bool = True

    @property
    def estimator(self) -> Callable[..., Any]:
        return fista

    def penalty(self, facts: Facts) -> float:
        scale = facts.sigma * math.sqrt(math.log(facts.coalitions) / facts.episodes)
        return self.c0 * scale if self.lam is None else self.lam

    def recipe(self, facts: Facts) -> Recipe:
        if {"lam", "c0"} <= self.model_fields_set:
            raise InputError("Give the Lasso lam or c0, not both.")
        options, told = self.given("c0", "keep", "working_set"), None
        if self.keep is not None:
            keep, told = _count("keep", None if self.keep == "k" else self.keep, facts.truth)
            options |= keep
        options |= {"lam": self.penalty(facts), "intercept": self.fits_intercept(facts)}
        call = Call.of(self.estimator, **options)
        return Recipe(stages_for(call, facts.coalitions) if self.working_set else [call], told)


class Ista(Fista):
    @property
    def estimator(self) -> Callable[..., Any]:
        return ista


class Ols(Options):
    intercept: bool = False

    def recipe(self, facts: Facts) -> Recipe:
        return Recipe([Call.of(ols, intercept=self.intercept)])


class Ridge(Options):
    alpha: Size | None = None
    intercept: bool = False
    solver: Literal["auto", "direct", "cg"] = "auto"

    def recipe(self, facts: Facts) -> Recipe:
        variance = facts.truth.typical_size() * facts.truth.mean_square() / facts.coalitions
        alpha = max(facts.sigma**2 / variance, _SMALLEST_DEFAULT_ALPHA) if variance else 1.0
        return Recipe([Call.of(ridge, **{"alpha": alpha} | self.given())])


class Epc(Options):
    def recipe(self, facts: Facts) -> Recipe:
        return Recipe([Call.of(epc)])


METHODS: dict[str, type[Options]] = {
    "bayes": Bayes,
    "bgcp": Bgcp,
    "epc": Epc,
    "fista": Fista,
    "ista": Ista,
    "ols": Ols,
    "ridge": Ridge,
}


@dataclass(frozen=True)
class _OnPlainArrays:
    """Gives a user's estimator a (T, m) array and T payoffs, free of packing and padding."""

    estimator: Callable[..., Any]
    episodes: int

    def __call__(self, X: Design, y: Any, **options: Any) -> Any:
        return self.estimator(X.to_matrix()[: self.episodes], y[: self.episodes], **options)


@dataclass(frozen=True, eq=False)
class Method:
    """`kind` is a key of `METHODS` or a user's function; `axes` are the options that vary."""

    name: str
    kind: str | Callable[..., Any]
    options: Options | dict[str, Any]
    axes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What departs from the defaults, so that a new option leaves old ids as they are."""
        if isinstance(self.options, dict):
            return {"method": self.kind, **self.options}
        return {"method": self.kind, **self.options.model_dump(exclude_defaults=True)}

    def id(self, diagnostics: list[str]) -> str:
        return digest([self.name, self.settings, sorted(diagnostics)])

    def recipe(self, facts: Facts) -> Recipe:
        if isinstance(self.options, Options):
            return self.options.recipe(facts)
        assert callable(self.kind)
        return Recipe([Call.of(_OnPlainArrays(self.kind, facts.episodes), **self.options)])


def method_tables(entries: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's name, with its options and its `method`. A variant need not be listed."""
    if not isinstance(entries, list) or not all(isinstance(e, str) or callable(e) for e in entries):
        raise InputError(f"methods must be a list of names, such as {list(METHODS)}.")
    names = [entry if isinstance(entry, str) else function_name(entry) for entry in entries]
    if len(set(names)) < len(names):
        raise InputError(
            "methods lists a name twice. For a variant, add [options.NAME] with `method`."
        )
    for name, table in options.items():
        if not isinstance(table, dict):
            raise InputError(f"options.{name} must be a table of options for one method.")
        if name not in (*names, *METHODS) and "method" not in table:
            raise InputError(
                f"[options.{name}] is for no method. {suggest(name, [*names, *METHODS])} "
                'For a variant, add a key such as method = "bgcp".'
            )
    tables = {n: {"method": e} | options.get(n, {}) for n, e in zip(names, entries, strict=True)}
    tables |= {n: table for n, table in options.items() if "method" in table and n not in tables}
    if not tables:
        raise InputError(f"methods is missing or empty. Choose from: {', '.join(METHODS)}.")
    return tables


def methods_of(name: str, table: dict[str, Any]) -> list[Method]:
    """One method for each point of the grid over its options."""
    place, kind = f"options.{name}", table["method"]
    if not callable(kind) and (not isinstance(kind, str) or kind not in METHODS):
        raise InputError(f"Unknown method {kind!r}. {suggest(kind, METHODS)}")
    given = {key: value for key, value in table.items() if key != "method"}
    methods = []
    for point in expand(given, place):
        options = point if callable(kind) else validated(METHODS[kind], point, place)
        axes = {key: dict(options)[key] for key in axes_of(given, place)}
        methods.append(Method(name, kind, options, axes))
    return methods
