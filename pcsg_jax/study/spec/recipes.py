"""How a study calls each estimator: its options, and the defaults that depend on the cell.

An estimator needs a class here only for such defaults. Otherwise its signature serves.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from annotated_types import Ge

from pcsg_jax.errors import InputError
from pcsg_jax.estimators.bayes import bayes_pursuit
from pcsg_jax.estimators.bgcp import bgcp
from pcsg_jax.estimators.lasso import fista, ista
from pcsg_jax.estimators.posterior import posterior
from pcsg_jax.estimators.ridge import ridge
from pcsg_jax.fitting.call import Call, bgcp_capacity, growing_capacity, stages_for
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.fitting.tuning import Tuner, tune_lasso, tune_ridge, tune_steps
from pcsg_jax.model.truths import TruthSampler
from pcsg_jax.ranges import Count, Positive, PositiveSize, Probability, Size
from pcsg_jax.study.spec.sections import Section, section_of

_FIRST_BAYES_CAPACITY = 16
_LARGEST_BAYES_CAPACITY = 256
_SMALLEST_DEFAULT_ALPHA = 1e-2
_LEAST_FOR_A_PATH = 96


class Facts(NamedTuple):
    """What a method may be told about a cell. `rows` and `room` size its program.

    `sigma` is None where it follows each replicate's truth.
    """

    episodes: int
    rows: int
    bucket_rows: int
    coalitions: int
    sigma: float | None
    truth: TruthSampler
    zero_one: bool
    room: int  # for true coalitions


class Hints(NamedTuple):
    """What a method learns of each replicate, beside its data."""

    k_option: str | None = None  # gets K, where that varies
    by_sigma: Callable[[Call, Any], dict[str, Any]] | None = None  # options for its σ
    tuner: Tuner | None = None  # gets fresh episodes


class Recipe(NamedTuple):
    """`snug` asks for few spare rows, at the price of a compilation for each size."""

    stages: list[Call]
    hints: Hints = Hints()
    snug: bool = False

    def shape(self, facts: Facts) -> tuple[int, int]:
        return facts.bucket_rows if self.snug else facts.rows, facts.coalitions


class Options(Section):
    def recipe(self, facts: Facts) -> Recipe:
        raise NotImplementedError


class Tunable(Options):
    tune: Literal["validation", "none"] | None = None

    def is_tuned(self, *instead: str) -> bool:
        """`instead` are the options that would settle what tuning is to find."""
        for key in self.model_fields_set.intersection(instead) if self.tune == "validation" else ():
            raise InputError(f'Give {key} or tune = "validation", not both.')
        return self.tune == "validation"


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


class Bgcp(SparseOptions, Tunable):
    k_max: Count | None = None
    eta: Size = 0.0

    def recipe(self, facts: Facts) -> Recipe:
        k_max, hints = self.k_max, Hints(tuner=tune_steps if self.is_tuned() else None)
        if hints.tuner and k_max is None:  # past half the episodes, almost any support fits
            k_max = facts.coalitions if facts.coalitions < facts.episodes else facts.episodes // 2
        steps, told = _count("steps", k_max, facts.truth)
        options = {"eta": self.eta, "intercept": self.fits_intercept(facts)} | steps
        capacity = bgcp_capacity(facts.room if k_max is None else k_max)
        return Recipe([Call.of(bgcp, k_max=capacity, **options)], hints._replace(k_option=told))


class Bayes(SparseOptions):
    k_max: Positive | None = None
    sigma: Size | None = None
    tau: PositiveSize | None = None
    prior: Probability | None = None

    def recipe(self, facts: Facts) -> Recipe:
        return _growing(bayes_pursuit, self, facts)


class Sampled(SparseOptions):
    k_max: Positive | None = None
    chains: Annotated[int, Ge(2)] = 4
    draws: Positive = 200
    sweeps: Positive = 1

    def recipe(self, facts: Facts) -> Recipe:
        if self.draws < 4 * self.chains:
            raise InputError(f"{self.chains} chains need at least {4 * self.chains} draws.")
        return _growing(posterior, self, facts)


def _growing(estimator: Callable[..., Any], options: Bayes | Sampled, facts: Facts) -> Recipe:
    call = Call.of(estimator, **options.given() | {"intercept": options.fits_intercept(facts)})
    if options.k_max is not None:
        return Recipe([call])
    most = min(facts.coalitions, max(facts.bucket_rows // 2, 1), _LARGEST_BAYES_CAPACITY)
    return Recipe(growing_capacity(call, _FIRST_BAYES_CAPACITY, most, share=0.5))


class Fista(SparseOptions, Tunable):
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
        """Where σ varies, the default is for σ = 1."""
        scale = (1 if facts.sigma is None else facts.sigma) * math.sqrt(
            math.log(facts.coalitions) / facts.episodes
        )
        return self.c0 * scale if self.lam is None else self.lam

    def recipe(self, facts: Facts) -> Recipe:
        if {"lam", "c0"} <= self.model_fields_set:
            raise InputError("Give the Lasso lam or c0, not both.")
        is_tuned = self.is_tuned("lam", "c0", *["keep"] * (self.keep == "k"))
        options, told = self.given("c0", "keep", "working_set", "tune"), None
        if self.keep is not None:
            keep, told = _count("keep", None if self.keep == "k" else self.keep, facts.truth)
            options |= keep
        options |= {"lam": self.penalty(facts), "intercept": self.fits_intercept(facts)}
        options["max_iter"] = np.array(self.max_iter, np.int32)  # an array is traced
        call = Call.of(self.estimator, **options)
        # The solution holds the true coalitions, and about as many again.
        least = _LEAST_FOR_A_PATH if is_tuned else 2 * facts.truth.typical_size()
        stages = stages_for(call, facts.coalitions, least) if self.working_set else [call]
        if is_tuned:
            return Recipe(stages, Hints(tuner=tune_lasso))
        follows_sigma = facts.sigma is None and self.lam is None
        return Recipe(stages, Hints(told, _lam_for if follows_sigma else None))


def _lam_for(call: Call, sigma: Any) -> dict[str, Any]:
    return {"lam": call.options["lam"] * sigma}


def _alpha_for(call: Call, sigma: Any) -> dict[str, Any]:
    return {"alpha": jnp.maximum(call.options["alpha"] * sigma**2, _SMALLEST_DEFAULT_ALPHA)}


class Ista(Fista):
    @property
    def estimator(self) -> Callable[..., Any]:
        return ista


class Ridge(Tunable):
    alpha: Size | None = None
    intercept: bool = False
    solver: Literal["auto", "direct", "cg"] = "auto"

    def recipe(self, facts: Facts) -> Recipe:
        variance = facts.truth.typical_size() * facts.truth.mean_square() / facts.coalitions
        alpha, hints = 1.0, Hints(tuner=tune_ridge if self.is_tuned("alpha") else None)
        if variance and facts.sigma is not None:
            alpha = max(facts.sigma**2 / variance, _SMALLEST_DEFAULT_ALPHA)
        elif variance and self.alpha is None and not hints.tuner:
            alpha, hints = 1 / variance, Hints(by_sigma=_alpha_for)
        # With fewer rows than columns, the direct solver's system has a side for each row.
        snug = self.solver != "cg" and facts.bucket_rows < facts.coalitions
        return Recipe([Call.of(ridge, **{"alpha": alpha} | self.given("tune"))], hints, snug)


_TAILORED: dict[str, type[Options]] = {
    "bayes": Bayes,
    "bgcp": Bgcp,
    "fista": Fista,
    "ista": Ista,
    "posterior": Sampled,
    "ridge": Ridge,
}


@cache
def options_of(name: str) -> type[Options]:
    """The model of `[options.NAME]`, for a registered estimator."""
    if name in _TAILORED:
        return _TAILORED[name]
    estimator = ESTIMATORS[name]

    class AsWritten(Options):
        def recipe(self, facts: Facts) -> Recipe:
            return Recipe([Call.of(estimator, **self.given())])

    _, _, *options = inspect.signature(estimator, eval_str=True).parameters.values()
    return section_of(AsWritten, options, with_defaults=True)
