"""The Lasso's exact solution: proximal steps find most of the support, and pivots finish it."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import choose, dot
from pcsg_jax.device.loops import bounded_while_loop, when, while_loop
from pcsg_jax.estimators.parts.continuation import Continuation, Descent
from pcsg_jax.estimators.parts.gram_cache import GramCache
from pcsg_jax.estimators.parts.least_squares import by_gradients
from pcsg_jax.estimators.parts.objective import Iterate, Penalty
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.proximal import proximal_gradient
from pcsg_jax.estimators.result import Status

LARGEST_EXACT_SUPPORT = 2048

_STEPS_PER_ROUND = 48  # on an accelerator; the next round takes up what is left
_WARM_START_GAP = 3e-3  # enough where the steps only lead to a smaller λ
_GAP_WITHOUT_PIVOTS = 1e-3  # as a share of the objective
_LEAST_SHARE = 1e-4  # of the first λ


class StepSettings(NamedTuple):
    accelerated: bool
    tol: ArrayLike
    max_iter: ArrayLike


class LassoSolution(NamedTuple):
    """On the standardised scale. `members` is the working set that holds its support, if any."""

    iterate: Iterate
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    members: GramCache | None = None


def exact_lasso(
    problem: Problem,
    penalty: Penalty,
    start: Float[Array, " m"] | None,
    settings: StepSettings,
    working_set: int,
) -> LassoSolution:
    """With a `working_set` of 0, the proximal steps are on the whole library."""
    size = problem.X.shape[1]
    is_final = penalty.warm_start_lambda(problem.y.correlations) == penalty.lam
    tol = jnp.where(is_final, settings.tol, jnp.maximum(settings.tol, _WARM_START_GAP))
    if not working_set:
        return LassoSolution(*_on_whole_library(problem, penalty, start, settings, tol))
    loop = partial(bounded_while_loop, most=_STEPS_PER_ROUND)
    descend = partial(proximal_gradient, accelerated=settings.accelerated, loop=loop)
    descent = Descent(descend, tol, jnp.asarray(settings.max_iter, jnp.int32))
    end = Continuation(problem, penalty, min(working_set, size), descent).solve(start)
    iterate = Iterate(end.members.scatter(end.coefficients, size), end.residual.correlations)
    return LassoSolution(iterate, end.status, end.iterations, end.members)


def _on_whole_library(
    problem: Problem, penalty: Penalty, start: Array | None, settings: StepSettings, tol: Array
) -> tuple[Iterate, Array, Array]:
    X, y = problem
    descend = partial(proximal_gradient, accelerated=settings.accelerated)
    first = penalty.objective(problem, penalty.warm_start_lambda(y.correlations))
    iterate = Iterate(0 * y.correlations, y.correlations) if start is None else first.at(start)
    iterate, steps = descend(first, iterate, tol, settings.max_iter)
    # Beside a support of up to T columns, the working set needs slots for those that try to enter.
    capacity = min(X.shape[1], 2 * X.shape[0], LARGEST_EXACT_SUPPORT)

    def finish(_: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        end = Continuation(problem, penalty, capacity).solve(iterate.coefficients)
        coefficients = end.members.scatter(end.coefficients, X.shape[1])
        return Iterate(coefficients, end.residual.correlations), end.status

    has_converged = (steps < settings.max_iter) | (first.relative_gap(iterate) <= tol)
    status = jnp.int32(jnp.where(has_converged, Status.CAPACITY_REACHED, Status.ITERATION_LIMIT))
    if capacity > min(X.shape) or capacity == X.shape[1]:
        return *when(has_converged, finish, (iterate, status)), steps
    may_fit = jnp.count_nonzero(iterate.coefficients) <= 2 * capacity
    iterate, status = when(has_converged & may_fit, finish, (iterate, status))

    # A support too large to factor gets more steps, until rounding stops them.
    objective = penalty.objective(problem, penalty.lam)

    def value_at(point: Iterate) -> Array:
        return objective.rss(point) + 2 * dot(objective.penalties, jnp.abs(point.coefficients))

    def go_on(_: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        last, more = descend(objective, iterate, 0, settings.max_iter - steps)
        is_certified = objective.relative_gap(last) < _GAP_WITHOUT_PIVOTS * value_at(last)
        status = jnp.where(is_certified, Status.OK, Status.PRECISION_LIMIT)
        status = jnp.where(steps + more < settings.max_iter, status, Status.ITERATION_LIMIT)
        return last, jnp.int32(status), steps + more

    def to_zero(_: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        return _least_l1(problem, penalty, iterate, steps, settings)

    is_open, state = status == Status.CAPACITY_REACHED, (iterate, status, steps)
    return when(
        is_open & (penalty.lam == 0), to_zero, when(is_open & (penalty.lam > 0), go_on, state)
    )


class Descending(NamedTuple):
    lam: Float[Array, ""]
    iterate: Iterate
    perfect: Float[Array, " m"]  # least squares on the iterate's support
    is_certified: Bool[Array, ""]
    steps: Int[Array, ""]


def _least_l1(
    problem: Problem, penalty: Penalty, start: Iterate, steps: Array, settings: StepSettings
) -> tuple[Iterate, Array, Array]:
    """λ = 0 without a factor. λ falls until least squares on the support is a perfect fit.

    The residual at that λ, scaled to be feasible, is a dual vector, and bounds the least ‖β‖₁.
    """
    y, first = problem.y, penalty.warm_start_lambda(problem.y.correlations)

    def unfinished(state: Descending) -> Array:
        can_fall = (state.lam > _LEAST_SHARE * first) & (state.steps < settings.max_iter)
        return can_fall & ~state.is_certified

    def lower(state: Descending) -> Descending:
        objective = penalty.objective(problem, state.lam / 4)
        tol = _GAP_WITHOUT_PIVOTS / 4 * dot(objective.penalties, jnp.abs(state.iterate[0]))
        left = settings.max_iter - state.steps
        new, more = proximal_gradient(objective, state.iterate, tol, left, settings.accelerated)
        perfect, residual, _ = by_gradients(problem, new.coefficients != 0, new.coefficients)
        perfect = jnp.where(jnp.abs(perfect) > y.rounding, perfect, 0)
        norm = dot(penalty.weights, jnp.abs(perfect))
        bound = dot(perfect, new.correlations) / penalty.lambda_max(new.correlations)
        is_certified = (jnp.linalg.norm(residual) <= 4 * y.rounding) & (
            bound >= (1 - _GAP_WITHOUT_PIVOTS) * norm
        )
        is_certified &= (not penalty.positive) | (perfect.min() >= 0)
        return Descending(state.lam / 4, new, perfect, is_certified, state.steps + more)

    begin = Descending(first, start, start.coefficients, jnp.bool(False), steps)
    end = while_loop(unfinished, lower, begin, steps_per_check=1)
    iterate = choose(end.is_certified, Iterate(end.perfect, 0 * end.perfect), end.iterate)
    # In float32, rounding ends the steps long before such a λ is solved for.
    is_double = first.dtype == jnp.float64
    otherwise = Status.CAPACITY_REACHED if is_double else Status.PRECISION_LIMIT
    status = jnp.where(end.is_certified, Status.OK, otherwise)
    return iterate, jnp.int32(status), end.steps
