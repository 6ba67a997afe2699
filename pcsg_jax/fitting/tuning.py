"""Walk an estimator's declared path on the device, and keep the fit that a criterion likes best."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import choose, dot, float_type, take, take_each, take_rows
from pcsg_jax.device.loops import while_loop
from pcsg_jax.estimators.parts.checks import Matrix, Vector, pose
from pcsg_jax.estimators.parts.problem import PayoffsAhead, Standardized
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit, Status, has_estimate, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.criteria import FOLDS, PathChoice, fold_of, information
from pcsg_jax.model.storage import Design, as_design

FitFrom = Callable[[Matrix, Vector, Array], Fit]  # at one value of the path: (X, y, θ̂ before)


class Tuned(NamedTuple):
    """`value` is the one chosen. It is None for a fit that is not tuned, and NaN if unknown."""

    fit: Fit
    value: Float[Array, ""] | None = None


class Tried(NamedTuple):
    """One value of the path: the fit of all episodes, its score, and θ̂ without each fold."""

    fit: Fit
    score: Float[Array, ""]
    of_folds: Float[Array, "folds m"] | None = None


class PathState(NamedTuple):
    choice: PathChoice
    latest: Tried
    best: Fit


def path_of(call: Call, X: Matrix, y: Vector) -> Array:
    """The values to try, from the simplest model to the richest."""
    assert call.tuning is not None
    path = call.tuning.path
    return jnp.asarray(path(pose(X, y, call.intercept), call.arguments) if callable(path) else path)


def tuned_fit(call: Call, X: Matrix, y: Vector, held_out: HeldOut | None) -> Tuned:
    """The call's fit, tuned if it asks for that. Only `validation` reads `held_out`.

    The status is `PATH_EDGE` if the path could go no further than the best value.
    """
    tuning, criterion = call.tuning, call.criterion
    if tuning is None:
        return Tuned(call(X, y))
    if criterion == "validation" and tuning.validation is not None:
        fit = call(X, y, **{tuning.validation: held_out})
        value = getattr(fit, tuning.reported_in) if tuning.reported_in else jnp.nan
        return Tuned(fit, jnp.asarray(value, float_type()))
    values, design = path_of(call, X, y), _as_given(X)
    episodes, columns = design.episodes(), design.library_size()
    posed = _standardized_once(call, X, y) if criterion != "cv" else (X, y)

    def attempt(fit_from: FitFrom, before: Tried) -> Tried:
        if criterion == "cv":
            return _cross_validated(fit_from, X if call.takes == "matrix" else design, y, before)
        fit = fit_from(*posed, before.fit.theta)
        if criterion == "validation":
            assert held_out is not None
            return Tried(fit, held_out.error(fit))
        assert call.tune_up_to is not None
        residual, payoffs = _residual(design, y, fit), design.scaled_payoffs(y)
        score = information(criterion, residual, payoffs, _size(fit), episodes, columns, jnp)
        return Tried(fit, jnp.where(_size(fit) <= call.tune_up_to, score, jnp.inf))

    def is_full(state: PathState) -> Bool[Array, ""]:
        return state.latest.fit.status == Status.CAPACITY_REACHED

    def unfinished(state: PathState) -> Bool[Array, ""]:
        may_stop = state.choice.may_stop(_size(state.latest.fit), call.tune_up_to)
        is_given_up = callable(tuning.path) & may_stop
        return (state.choice.visited < len(values)) & ~is_given_up & ~is_full(state)

    def step(state: PathState) -> PathState:
        position = state.choice.visited
        tried = attempt(partial(_fit_at, call, values, position), state.latest)
        choice = state.choice.after(tried.score, criterion, jnp)
        best = choose(choice.best_at == position, tried.fit, state.best)
        return PathState(choice, tried, best)

    nothing, zero = make_fit(jnp.zeros(X.shape[1], float_type())), jnp.int32(0)
    of_folds = jnp.zeros((FOLDS, X.shape[1]), float_type()) if criterion == "cv" else None
    blank = PathChoice(zero, zero, jnp.asarray(jnp.inf, float_type()), zero, zero)
    start = PathState(blank, Tried(nothing, blank.least, of_folds), nothing)
    end = choice, latest, best = while_loop(unfinished, step, start, steps_per_check=1)

    on_edge = choice.is_on_edge(values, _size(best), columns) & (best.status == Status.OK)
    status = jnp.where(on_edge, Status.PATH_EDGE, best.status)
    status = jnp.where(
        jnp.isinf(choice.least) & has_estimate(status), Status.NOT_APPLICABLE, status
    )
    is_cut_short = is_full(end) & choice.is_cut_short(_size(latest.fit), call.tune_up_to)
    status = jnp.where(is_cut_short, Status.CAPACITY_REACHED, status)
    failed = make_fit(best.theta, status=status)
    fit = choose(has_estimate(status), best._replace(status=status), failed)
    return Tuned(fit, take(values, choice.best_at).astype(float_type()))


def _fit_at(call: Call, values: Array, position: Array, X: Matrix, y: Vector, before: Array) -> Fit:
    assert call.tuning is not None
    argument, path, warm_start = call.tuning[:3]
    start = {} if warm_start is None else {warm_start: before}
    if not callable(path) and all(isinstance(value, int) for value in path):
        branches = [lambda v=value: call(X, y, **{argument: v}, **start) for value in path]
        return jax.lax.switch(position, branches)
    return call(X, y, **{argument: take(values, position)}, **start)


def _size(fit: Fit) -> Int[Array, ""]:
    return jnp.sum(fit.support, dtype=jnp.int32)


def _residual(design: Design, y: Array, fit: Fit) -> Float[Array, " T"]:
    return design.scaled_payoffs(y) - fit.intercept * design.row_scale - design.matvec(fit.theta)


def _cross_validated(fit_from: FitFrom, X: Design | Array, y: Array, before: Tried) -> Tried:
    """The mean over the folds of the mean squared error. A fold's trouble is the fit's too."""
    assert before.of_folds is not None
    peak = jnp.maximum(jnp.max(jnp.abs(y)), jnp.finfo(y.dtype).tiny)
    fit_folds: Any = _folds_of_design if isinstance(X, Design) else _folds_of_matrix
    fit, folds, errors = fit_folds(fit_from, X, y, peak, before.fit.theta, before.of_folds)
    # A fold that failed or diverged shows that in its error.
    is_in_doubt = has_estimate(folds.status) & (folds.status != Status.DIVERGED)
    status = jnp.where(fit.status == Status.OK, jnp.max(is_in_doubt * folds.status), fit.status)
    is_full = jnp.any(folds.status == Status.CAPACITY_REACHED) & has_estimate(status)
    status = jnp.where(is_full, Status.CAPACITY_REACHED, status)
    score = jnp.where(has_estimate(status), jnp.mean(errors), jnp.nan)
    return Tried(fit._replace(status=status), score, folds.theta)


def _folds_of_design(
    fit_from: FitFrom, design: Design, y: Array, peak: Array, start: Array, starts: Array
) -> tuple[Fit, Fit, Array]:
    """A fold's rows are switched off. One loop also fits all rows, so the method compiles once."""
    episodes, rows = jnp.sum(design.row_scale != 0, dtype=jnp.int32), jnp.arange(len(y))

    def without(item: tuple[Array, Array]) -> tuple[Fit, Array]:
        first, size = fold_of(item[0], episodes, jnp)  # the one after the last starts at T
        is_held = (rows >= first) & (rows < first + size)
        fit = fit_from(design.keep_rows(~is_held), jnp.where(is_held, 0, y), item[1])
        residual = jnp.where(is_held, _residual(design, y, fit), 0) / peak
        return fit, dot(residual, residual) / size

    fits, errors = jax.lax.map(without, (jnp.arange(FOLDS + 1), jnp.vstack([starts, start])))
    whole, folds = (jax.tree.map(lambda x, at=at: x[at], fits) for at in (FOLDS, slice(FOLDS)))
    return whole, folds, errors[:FOLDS]


def _folds_of_matrix(
    fit_from: FitFrom, X: Array, y: Array, peak: Array, start: Array, starts: Array
) -> tuple[Fit, Fit, Array]:
    """A fold's rows are taken out, since the method counts its episodes by the shape."""
    episodes = len(y)

    def without(size: int, item: tuple[Array, Array]) -> tuple[Fit, Array]:
        first, kept = fold_of(item[0], episodes, jnp)[0], jnp.arange(episodes - size)
        kept += size * (kept >= first)
        fit = fit_from(take_each(X, kept), take_each(y, kept), item[1])
        residual = take_rows(y - fit.intercept - dot(X, fit.theta), first, size) / peak
        return fit, dot(residual, residual) / size

    size, longer = divmod(episodes, FOLDS)
    parts = [
        jax.lax.map(partial(without, length), (jnp.arange(first, last), starts[first:last]))
        for length, first, last in ((size + 1, 0, longer), (size, longer, FOLDS))
        if first < last
    ]
    folds, errors = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    return fit_from(X, y, start), folds, errors


def _as_given(X: Matrix) -> Design:
    design = X.original if isinstance(X, Standardized) else as_design(X)
    assert design is not None
    return design


def _standardized_once(call: Call, X: Matrix, y: Vector) -> tuple[Matrix, Vector]:
    """For all the fits along a path. JAX does not let a call hold a mutable design twice."""
    original = _as_given(X)
    if call.takes != "standardized" or original.is_mutable:
        return X, y
    X, payoffs = pose(X, y, call.intercept)
    if call.factors_gram and X.gram_table is None and X.shape[0] >= X.shape[1]:
        X = replace(X, gram_table=X.gram(upper_only=True))
    return replace(X, original=original), PayoffsAhead(payoffs, y)
