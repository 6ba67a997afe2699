"""Fit with the k, λ or α that predicts some held-out episodes best."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from pcsg_jax.device.arrays import choose, divide_or_zero
from pcsg_jax.device.loops import while_loop
from pcsg_jax.estimators.parts.checks import checked_data
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.fitting.call import Call

Tuner = Callable[[Call, Any, Any, HeldOut], Fit]

_PENALTIES = 50
_PATIENCE = 12  # penalties in a row that do no better; past them lie only slow and poor fits


class Path(NamedTuple):
    visited: Array
    latest: Fit
    best: Fit
    best_at: Array
    least_error: Array


def tune_steps(call: Call, X: Any, y: Any, held_out: HeldOut) -> Fit:
    return call(X, y, validation=held_out)


def tune_lasso(call: Call, X: Any, y: Any, held_out: HeldOut) -> Fit:
    """From the least λ that gives θ̂ = 0 down to 1e-4 of it, or with T ≤ m to 0.01, as glmnet."""
    problem = X, y = _posed(call, X, y)
    sizes = jnp.sqrt(X.episodes) if call.options["standardize"] else X.episodes * X.inverse_norms
    largest = jnp.max(divide_or_zero(jnp.abs(y.correlations) * y.norm, sizes))

    def fit_at(share: Array, before: Fit) -> Fit:
        lam = largest * jnp.where(X.episodes > X.shape[1], 1e-4, 1e-2) ** share
        return call(*problem, lam=lam, start=before.theta)

    return _best_along(fit_at, problem, held_out)


def tune_ridge(call: Call, X: Any, y: Any, held_out: HeldOut) -> Fit:
    """From 1,000 times the columns' mean squared norm down to 1e-5 of it."""
    X, y = _posed(call, X, y)
    if call.factors_gram and X.gram_table is None and X.shape[0] >= X.shape[1]:
        X = replace(X, gram_table=X.gram(upper_only=True))
    unit = jnp.mean(divide_or_zero(1, X.inverse_norms**2))

    def fit_at(share: Array, _: Fit) -> Fit:
        return call(X, y, alpha=unit * 10 ** (3 - 8 * share))

    return _best_along(fit_at, Problem(X, y), held_out)


def _posed(call: Call, X: Any, y: Any) -> Problem:
    return Problem.pose(*checked_data(X, y), call.options["intercept"])


def _best_along(fit_at: Callable[[Array, Fit], Fit], problem: Problem, held_out: HeldOut) -> Fit:
    """`fit_at(share of the way, the fit before)` runs from the heaviest penalty to the lightest."""

    def is_cramped(path: Path) -> Array:
        return path.latest.status == Status.CAPACITY_REACHED

    def unfinished(path: Path) -> Array:
        is_hopeful = path.visited - path.best_at <= _PATIENCE
        return (path.visited < _PENALTIES) & is_hopeful & ~is_cramped(path)

    def step(path: Path) -> Path:
        fit = fit_at(path.visited.astype(zeros.dtype) / (_PENALTIES - 1), path.latest)
        error = held_out.error(fit)
        is_better = (error < path.least_error) | (path.visited == 0)
        best = choose(is_better, (fit, path.visited, error), path[2:])
        return Path(path.visited + 1, fit, *best)

    zeros = jnp.zeros_like(problem.X.means)
    nothing, zero = make_fit(zeros), jnp.int32(0)
    end = while_loop(unfinished, step, Path(zero, nothing, nothing, zero, zeros[0]))
    return end.best._replace(status=jnp.where(is_cramped(end), end.latest.status, end.best.status))
