"""Walk an estimator's declared path, and keep the fit that predicts held-out episodes best."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import choose, take
from pcsg_jax.device.loops import while_loop
from pcsg_jax.estimators.parts.checks import Matrix, Vector, pose
from pcsg_jax.estimators.parts.problem import PayoffsAhead, Standardized
from pcsg_jax.estimators.parts.validation import HeldOut
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.patience import LEVEL, PATIENCE
from pcsg_jax.model.storage import as_design


class PathState(NamedTuple):
    visited: Int[Array, ""]
    latest: Fit
    best: Fit
    best_at: Int[Array, ""]
    least_error: Float[Array, ""]
    worse_since: Int[Array, ""]
    last_usable: Int[Array, ""]  # the last position whose fit had an estimate


def path_of(call: Call, X: Matrix, y: Vector) -> Array:
    """The values to try, from the simplest model to the richest."""
    assert call.tuning is not None
    path = call.tuning.path
    return jnp.asarray(path(pose(X, y, call.intercept), call.arguments) if callable(path) else path)


def tuned_fit(call: Call, X: Matrix, y: Vector, held_out: HeldOut) -> Fit:
    """Its status is `PATH_EDGE` if the path could go no further than the best value."""
    assert call.tuning is not None
    argument, path, warm_start, validation = call.tuning
    if validation is not None:
        return call(X, y, **{validation: held_out})
    values = path_of(call, X, y)
    if call.takes == "standardized":
        X, y = _standardized_once(call, X, y)
    is_static = not callable(path) and all(isinstance(value, int) for value in path)

    def fit_at(position: Array, before: Fit) -> Fit:
        start = {} if warm_start is None else {warm_start: before.theta}
        if is_static and not callable(path):
            branches = [lambda v=value: call(X, y, **{argument: v}, **start) for value in path]
            return jax.lax.switch(position, branches)
        return call(X, y, **{argument: take(values, position)}, **start)

    def is_full(state: PathState) -> Bool[Array, ""]:
        return state.latest.status == Status.CAPACITY_REACHED

    def unfinished(state: PathState) -> Bool[Array, ""]:
        is_given_up = callable(path) & (state.worse_since >= PATIENCE)
        return (state.visited < len(values)) & ~is_given_up & ~is_full(state)

    def step(state: PathState) -> PathState:
        fit = fit_at(state.visited, state.latest)
        error = jnp.nan_to_num(held_out.error(fit), nan=jnp.inf, posinf=jnp.inf)
        is_better = (error < state.least_error) | (state.visited == 0)
        best = choose(is_better, (fit, state.visited, error), state[2:5])
        is_worse = error > (1 + LEVEL) * state.least_error
        worse_since = jnp.where(is_better, 0, state.worse_since + is_worse)
        last_usable = jnp.where(jnp.isfinite(error), state.visited, state.last_usable)
        return PathState(state.visited + 1, fit, *best, worse_since, last_usable)

    nothing, zero = make_fit(jnp.zeros(X.shape[1], held_out.payoffs.dtype)), jnp.int32(0)
    start = PathState(zero, nothing, nothing, zero, nothing.gap, zero, zero)
    end = while_loop(unfinished, step, start, steps_per_check=1)
    # A path that falls to zero has nothing beyond its end.
    chosen = take(values, end.best_at)
    on_edge = (chosen == take(values, end.last_usable)) & (chosen != 0)
    status = jnp.where(on_edge & (end.best.status == Status.OK), Status.PATH_EDGE, end.best.status)
    is_cut_short = is_full(end) & (end.worse_since <= PATIENCE)
    return end.best._replace(status=jnp.where(is_cut_short, end.latest.status, status))


def _standardized_once(call: Call, X: Matrix, y: Vector) -> tuple[Matrix, Vector]:
    """For all the fits along a path."""
    original = X.original if isinstance(X, Standardized) else as_design(X)
    if original is not None and original.is_mutable:  # which JAX does not let a call hold twice
        return X, y
    X, payoffs = pose(X, y, call.intercept)
    if call.factors_gram and X.gram_table is None and X.shape[0] >= X.shape[1]:
        X = replace(X, gram_table=X.gram(upper_only=True))
    return replace(X, original=original), PayoffsAhead(payoffs, y)
