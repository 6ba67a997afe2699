"""Solve the Lasso exactly at any λ, zero included, by rounds on a working set.

Each round admits the columns that break the optimality conditions most, improves the fit on the
working set, and checks the conditions on the whole library. The first rounds use proximal steps,
which find most of the support cheaply, and the later ones active-set pivots, which are exact.

At a small λ both are slow from a cold start. So λ begins large, and is lowered in steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon
from pcsg_jax.device.loops import when
from pcsg_jax.estimators.parts.active_set import ActiveSet, Conditions, Progress, optimize
from pcsg_jax.estimators.parts.gram_cache import GramCache, Residual
from pcsg_jax.estimators.parts.objective import Iterate, Objective, Penalty
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Status

_LAMBDA_RATIO = 8  # between one λ and the next
_LOOSELY_MET = 0.25  # of its penalty: a violation that may stand while λ is still above its target
_GAP_SHARE_PER_ROUND = 0.02  # solving more finely is wasted while columns are still missing
_PIVOTS_PER_SLOT = 64  # more mean that rounding errors have made the pivots cycle
_RUNNING = -1

# `descend(objective, start, tol, max_iter)` gives the last iterate and the number of steps.
Descend = Callable[[Objective, Iterate, Array, Array], tuple[Iterate, Array]]


class Descent(NamedTuple):
    """Proximal steps, to be taken until the duality gap is `tol`."""

    run: Descend
    tol: Array
    max_iter: Array


class Round(NamedTuple):
    members: GramCache
    coefficients: Float[Array, " k"]
    residual: Residual
    active: ActiveSet
    lam: Float[Array, ""]  # at least the target
    is_descending: Bool[Array, ""]
    gap: Float[Array, ""]  # at `lam`
    iterations: Int[Array, ""]  # proximal steps
    status: Int[Array, ""]


def solve(
    problem: Problem,
    penalty: Penalty,
    capacity: int,
    start: Float[Array, " m"] | None,
    descent: Descent | None,
) -> Round:
    """The last round. With no `descent`, `start` should be near the solution at some λ."""
    X, y = problem
    size, target = X.shape[1], penalty.lam
    is_small = penalty.is_small()
    members = GramCache.empty(X, capacity, keeps_gram_rows=descent is not None)
    max_pivots = jnp.int32(_PIVOTS_PER_SLOT * capacity)

    def residual_norm(residual: Residual) -> Array:
        return jnp.where(is_small, jnp.linalg.norm(residual.vector), 1)

    def is_perfect(coefficients: Array, residual: Residual) -> Array:
        rounding = y.rounding * jnp.maximum(jnp.linalg.norm(coefficients), 1)
        return is_small & (residual_norm(residual) <= rounding)

    def conditions_at(lam: Array, coefficients: Array, residual: Residual) -> Conditions:
        penalties = penalty.at(lam)
        scale = jnp.where(is_small, residual_norm(residual), jnp.linalg.norm(coefficients) + 1)
        tolerances = jnp.maximum(0.1 * epsilon() ** 0.5 * penalties, 8 * epsilon() * scale)
        return Conditions(penalties, tolerances, penalty.positive)

    def objective_on(members: GramCache, lam: Array) -> Objective:
        return Objective(
            lambda vector: dot(vector, members.gram),
            members.gather(y.correlations),
            members.gather(penalty.at(lam), 1),
            penalty.positive,
        )

    def gap_at(lam: Array, whole: Iterate) -> Array:
        return penalty.objective(problem, lam).relative_gap(whole)

    def run_round(state: Round) -> Round:
        origin, lam, active = state.coefficients, state.lam, state.active
        conditions = conditions_at(lam, origin, state.residual)
        # Once the fit is perfect, a further column could only explain rounding errors.
        is_last = (lam == target) & is_perfect(origin, state.residual)
        excess = jnp.where(is_last, 0, conditions.excess(state.residual.correlations))
        in_use = (origin != 0) | (active.signs != 0)
        members = state.members.admit(X, excess, in_use, max(capacity // 2, 1))
        iterate = Iterate(origin, members.gather(state.residual.correlations))

        steps, is_descending = jnp.int32(0), state.is_descending
        if descent is not None:
            tol = jnp.maximum(descent.tol, _GAP_SHARE_PER_ROUND * state.gap**2)
            left = descent.max_iter - state.iterations
            iterate, steps = when(
                is_descending,
                lambda _: descent.run(objective_on(members, lam), iterate, tol, left),
                (iterate, steps),
            )
            is_descending &= ((tol > descent.tol) & (steps > 0)) | (steps >= left)

        def pivot(progress: Progress) -> Progress:
            active = when(
                progress.active.pivots == 0,
                lambda empty: empty.of(members.gram, iterate.coefficients),
                progress.active,
            )
            dependent = jnp.where(active.signs == 0, iterate.coefficients, 0)
            progress = Progress(
                active._replace(is_solved=jnp.bool(False)),
                jnp.where(active.signs == 0, -origin, progress.change),
                progress.correlations + dot(dependent, members.gram),
            )
            tolerances = jnp.where(is_last, jnp.inf, members.gather(conditions.tolerances))
            own = Conditions(members.gather(conditions.penalties, 1), tolerances, penalty.positive)
            rank = X.episodes - X.centred
            return optimize(members.gram, own, origin, progress, rank, max_pivots)

        progress = Progress(active, iterate.coefficients - origin, iterate.correlations)
        active, change, _ = when(~is_descending, pivot, progress)
        coefficients = origin + change
        residual = members.residual_after(problem, state.residual, change, coefficients, is_small)

        whole = Iterate(members.scatter(coefficients, size), residual.correlations)
        conditions = conditions_at(lam, coefficients, residual)
        errors = jnp.where(
            whole.coefficients == 0,
            conditions.excess(whole.correlations),
            jnp.abs(whole.correlations - conditions.penalties * jnp.sign(whole.coefficients))
            - conditions.tolerances,
        )
        errors -= jnp.where(lam > target, _LOOSELY_MET * conditions.penalties, 0)
        is_solved = ~is_descending & active.is_solved & (active.entering < 0)
        is_optimal = is_solved & (is_last | (jnp.max(errors) <= 0))

        is_negligible = penalty.largest(lam) < 8 * epsilon() * residual_norm(residual)
        lower = jnp.where(
            is_negligible | is_perfect(coefficients, residual), 0, lam / _LAMBDA_RATIO
        )
        iterations = state.iterations + steps
        is_full = jnp.all(coefficients != 0) & (capacity < size)
        status = jnp.int32(_RUNNING)
        for has_ended, reason in (
            (active.is_singular | (active.pivots >= max_pivots), Status.PRECISION_LIMIT),
            (is_solved & ~is_optimal & is_full, Status.CAPACITY_REACHED),
            (descent is not None and is_descending & (steps >= left), Status.ITERATION_LIMIT),
            (is_optimal & (lam == target), Status.OK),
            (~jnp.isfinite(jnp.sum(whole.correlations)), Status.NON_FINITE),
        ):
            status = jnp.where(has_ended, jnp.int32(reason), status)
        return Round(
            members,
            coefficients,
            residual,
            active,
            jnp.where(is_optimal, jnp.maximum(lower, target), lam),
            is_descending,
            state.gap if descent is None else gap_at(lam, whole),
            iterations,
            status,
        )

    coefficients, residual = members.gram[0], Residual(y.unit, y.correlations)
    lam = first_lam = penalty.first(y.correlations)
    whole = Iterate(jnp.zeros_like(y.correlations), y.correlations)
    if start is not None:
        members = members.admit(X, jnp.abs(start), coefficients != 0, capacity)
        coefficients = members.gather(start)
        residual = members.residual_after(problem, residual, coefficients, coefficients, is_small)
        whole = Iterate(members.scatter(coefficients, size), residual.correlations)
        # A solution at a smaller λ than the usual first one need not climb back to that. But
        # a perfect fit must climb a little, for it may not be the one with the least ℓ1 norm.
        floor = divide_or_zero(8 * y.rounding, penalty.largest(jnp.ones_like(target)))
        own = jnp.maximum(penalty.least_for(residual.correlations) / 2, floor)
        lam = jnp.clip(own, target, first_lam)
    first = Round(
        members,
        coefficients,
        residual,
        ActiveSet.empty(members.gram),
        lam,
        is_descending=(lam == first_lam) & (descent is not None),
        gap=gap_at(lam, whole),
        iterations=jnp.int32(0),
        status=jnp.where(target >= 0, jnp.int32(_RUNNING), jnp.int32(Status.INVALID_OPTION)),
    )
    end = lax.while_loop(lambda state: state.status == _RUNNING, run_round, first)

    # In a perfect fit, a column that explains no more than rounding errors has the value zero.
    squared_scales = dot(jnp.ones_like(end.coefficients), end.active.L_inv**2)
    is_noise = divide_or_zero(end.coefficients**2, squared_scales) <= (y.rounding / 2) ** 2
    is_noise &= is_perfect(end.coefficients, end.residual) & (end.status == Status.OK)
    return end._replace(coefficients=jnp.where(is_noise, 0, end.coefficients))
