"""Solve the Lasso exactly at any λ, zero included, by rounds on a working set.

Each round admits the columns that break the optimality conditions most, improves the fit on the
working set, and checks the conditions on the whole library. The first rounds use proximal steps,
which find most of the support cheaply, and the later ones active-set pivots, which are exact.

At a small λ both are slow from a cold start. So λ begins large, and is lowered in steps. Once the
fit is perfect to rounding, r/λ is the dual vector that proves its ℓ1 norm the least. The conditions
must hold in full there, before the last step to λ = 0, where they say nothing. If no fit is
perfect, y is replaced by its least-squares fit, for which one is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import coarsened, divide_or_zero, dot, epsilon, float_type
from pcsg_jax.device.loops import when, while_loop
from pcsg_jax.estimators.parts.active_set import ActiveSet, Conditions, Progress, optimize
from pcsg_jax.estimators.parts.gram_cache import GramCache, Residual
from pcsg_jax.estimators.parts.objective import Iterate, Objective, Penalty
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Status

_LAMBDA_RATIO = 8  # between one λ and the next
_LOOSELY_MET = 0.25  # of its penalty: a violation that may stand while λ is on its way down
_GAP_SHARE_PER_ROUND = 0.02  # solving more finely is wasted while columns are still missing
# A solution takes up to two pivots for each slot. Far more mean that rounding has made them cycle,
# which float32 leaves early to a fit in float64.
_SPARE_PIVOTS, _PIVOTS_PER_SLOT = 1024, {"float32": 4, "float64": 64}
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
    is_certified: Bool[Array, ""]  # the support is that of a perfect fit with the least ℓ1 norm
    gap: Float[Array, ""]  # at `lam`
    iterations: Int[Array, ""]  # proximal steps
    status: Int[Array, ""]


class Continuation(NamedTuple):
    """What all rounds share. `penalty.lam` is the target, and `capacity` the working set's size."""

    problem: Problem
    penalty: Penalty
    capacity: int
    descent: Descent | None = None

    def solve(self, start: Float[Array, " m"] | None) -> Round:
        """The last round. With no `descent`, `start` should be near the solution at some λ."""
        end = while_loop(
            lambda s: s.status == _RUNNING, self.step, self.init(start), steps_per_check=1
        )

        # In a perfect fit, a column that explains no more than rounding errors has the value zero.
        squared_scales = dot(jnp.ones_like(end.coefficients), end.active.L_inv**2)
        explained = divide_or_zero(end.coefficients**2, squared_scales)
        is_noise = explained <= (self.problem.y.rounding / 2) ** 2
        is_noise &= self._is_perfect(end.coefficients, end.residual) & (end.status == Status.OK)
        is_lost = ~jnp.isfinite(jnp.sum(end.residual.correlations))
        return end._replace(coefficients=jnp.where(is_noise | is_lost, 0, end.coefficients))

    def init(self, start: Float[Array, " m"] | None) -> Round:
        (X, y), penalty = self.problem, self.penalty
        members = GramCache.empty(X, self.capacity, keeps_gram_rows=self.descent is not None)
        coefficients, residual = members.gram[0], Residual(y.unit, y.correlations)
        lam = usual_lam = penalty.warm_start_lambda(y.correlations)
        whole = Iterate(jnp.zeros_like(y.correlations), y.correlations)
        if start is not None:
            members = members.admit(X, jnp.abs(start), coefficients != 0, self.capacity)
            coefficients = members.gather(start)
            residual = self._residual_after(members, residual, coefficients, coefficients)
            whole = Iterate(members.scatter(coefficients, X.shape[1]), residual.correlations)
            # A solution at a smaller λ than the usual first one need not climb back to that. But
            # a perfect fit must climb a little, for it may not be the one with the least ℓ1 norm.
            own = jnp.maximum(penalty.lambda_max(residual.correlations) / 2, self._clear_lambda)
            if self.descent is None:  # the start may be wrong, and need long pivots
                own = jnp.maximum(own, self._safe_lambda)
            lam = jnp.clip(own, penalty.lam, usual_lam)
        return Round(
            members,
            coefficients,
            residual,
            ActiveSet.empty(members.gram),
            lam,
            is_descending=(lam == usual_lam) & (self.descent is not None),
            is_certified=jnp.bool(False),
            gap=penalty.objective(self.problem, lam).relative_gap(whole),
            iterations=jnp.int32(0),
            status=jnp.int32(jnp.where(penalty.lam >= 0, _RUNNING, Status.INVALID_OPTION)),
        )

    def step(self, state: Round) -> Round:
        origin, lam = state.coefficients, state.lam
        conditions = self._conditions(lam, origin, state.residual)
        # Once the support is certified, a further column could only explain rounding errors.
        excess = jnp.where(state.is_certified, 0, conditions.excess(state.residual.correlations))
        in_use = (origin != 0) | (state.active.signs != 0)
        # The pivots keep whichever of two identical columns has the earlier slot. With tied
        # scores, that slot goes to the lower index.
        scores, most = coarsened(excess), max(self.capacity // 2, 1)
        members = state.members.admit(self.problem.X, scores, in_use, most)

        state, iterate = self._descend(state._replace(members=members))
        active, change, _ = when(
            ~state.is_descending,
            lambda progress: self._pivot(state, conditions, iterate.coefficients, progress),
            Progress(state.active, iterate.coefficients - origin, iterate.correlations),
        )
        residual = self._residual_after(members, state.residual, change, origin + change)
        state = state._replace(coefficients=origin + change, residual=residual, active=active)
        return self._judged(state)

    def _descend(self, state: Round) -> tuple[Round, Iterate]:
        """Proximal steps on the working set, for as long as those are wanted."""
        members, descent = state.members, self.descent
        iterate = Iterate(state.coefficients, members.gather(state.residual.correlations))
        if descent is None:
            return state, iterate
        objective = Objective(
            lambda vector: dot(vector, members.gram),
            members.gather(self.problem.y.correlations),
            members.gather(self.penalty.at(state.lam), 1),
            self.penalty.positive,
        )
        tol = jnp.maximum(descent.tol, _GAP_SHARE_PER_ROUND * state.gap**2)
        left = descent.max_iter - state.iterations
        end, steps = when(
            state.is_descending,
            lambda _: descent.run(objective, iterate, tol, left),
            (iterate, jnp.int32(0)),
        )
        goes_on = state.is_descending & (((tol > descent.tol) & (steps > 0)) | (steps >= left))
        return state._replace(is_descending=goes_on, iterations=state.iterations + steps), end

    def _pivot(
        self, state: Round, conditions: Conditions, coefficients: Array, progress: Progress
    ) -> Progress:
        """Make the fit on the working set exact, from these coefficients."""
        X, members, origin = self.problem.X, state.members, state.coefficients
        active = when(
            progress.active.pivots == 0,
            lambda empty: empty.of(members.gram, coefficients),
            progress.active,
        )
        dependent = jnp.where(active.signs == 0, coefficients, 0)
        progress = Progress(
            active._replace(is_solved=jnp.bool(False)),
            jnp.where(active.signs == 0, -origin, progress.change),
            progress.correlations + dot(dependent, members.gram),
        )
        tolerances = jnp.where(state.is_certified, jnp.inf, members.gather(conditions.tolerances))
        own = Conditions(members.gather(conditions.penalties, 1), tolerances, conditions.positive)
        return optimize(members.gram, own, origin, progress, X.max_rank, self._max_pivots)

    def _judged(self, state: Round) -> Round:
        """Check the conditions on the whole library. Then end, lower λ, or go on at this one."""
        members, coefficients, residual, active, lam = state[:5]
        size, target = self.problem.X.shape[1], self.penalty.lam
        whole = Iterate(members.scatter(coefficients, size), residual.correlations)
        conditions = self._conditions(lam, coefficients, residual)
        is_perfect = self._is_perfect(coefficients, residual)
        # A violation must not be left for a λ at which the rounding of its pivot would drown it.
        is_loose = (lam > target) & ~is_perfect & (lam > _LAMBDA_RATIO * self._safe_lambda)
        allowed = jnp.where(is_loose, _LOOSELY_MET * conditions.penalties, 0)
        is_met = jnp.max(conditions.violations(*whole) - allowed) <= 0
        is_solved = ~state.is_descending & active.is_solved & (active.entering < 0)
        is_optimal = is_solved & (state.is_certified | is_met)

        is_negligible = self.penalty.largest(lam) < 8 * epsilon() * self._residual_norm(residual)
        is_outside = self.problem.X.usable & (whole.coefficients == 0)
        is_last = is_optimal & (lam == target)
        # Beside a large residual, rounding hides the ℓ1 norm's choice among dependent columns.
        projects = is_last & is_negligible & ~is_perfect & is_outside.any()
        is_hidden = is_outside & conditions.is_undecided(whole.correlations)
        is_doubtful = ~is_negligible & ~is_perfect & is_hidden.any()

        is_full = jnp.all(coefficients != 0) & (self.capacity < size)
        is_spent = self.descent is not None and state.iterations >= self.descent.max_iter
        status = jnp.int32(_RUNNING)
        for has_ended, reason in (
            (active.is_singular | (active.pivots >= self._max_pivots), Status.PRECISION_LIMIT),
            (is_solved & ~is_optimal & is_full, Status.CAPACITY_REACHED),
            (state.is_descending & is_spent, Status.ITERATION_LIMIT),
            (is_last & ~projects, Status.OK),
            (is_last & is_doubtful, Status.PRECISION_LIMIT),
            # If the data are to blame, the caller's `answer` says so.
            (~jnp.isfinite(jnp.sum(whole.correlations)), Status.PRECISION_LIMIT),
        ):
            status = jnp.where(has_ended, jnp.int32(reason), status)

        if self.descent is not None:
            gap = self.penalty.objective(self.problem, lam).relative_gap(whole)
            state = state._replace(gap=gap)
        lower = jnp.where(is_negligible | is_perfect, 0, lam / _LAMBDA_RATIO)
        lam = jnp.where(is_optimal, jnp.maximum(lower, target), lam)
        return state._replace(
            residual=jax.tree.map(lambda part: jnp.where(projects, 0, part), residual),
            lam=jnp.where(projects, self._clear_lambda, lam),
            is_certified=state.is_certified | (is_optimal & is_perfect),
            status=status,
        )

    @property
    def _clear_lambda(self) -> Float[Array, ""]:
        """About the least λ at which the fit is not perfect to rounding."""
        rounding = self.problem.y.rounding
        return divide_or_zero(8 * rounding, self.penalty.largest(jnp.ones_like(rounding)))

    @property
    def _safe_lambda(self) -> Float[Array, ""]:
        """About the least λ whose correlations survive a long pivot, which errs by about ε."""
        root = jnp.full_like(self.penalty.lam, epsilon() ** 0.5)
        return divide_or_zero(root, self.penalty.largest(jnp.ones_like(root)))

    @property
    def _max_pivots(self) -> Array:
        return jnp.int32(_SPARE_PIVOTS + _PIVOTS_PER_SLOT[float_type().name] * self.capacity)

    def _conditions(self, lam: Array, coefficients: Array, residual: Residual) -> Conditions:
        penalties, norm = self.penalty.at(lam), self._residual_norm(residual)
        scale = jnp.where(self.penalty.is_small(), norm, jnp.linalg.norm(coefficients) + 1)
        tolerances = jnp.maximum(0.1 * epsilon() ** 0.5 * penalties, 8 * epsilon() * scale)
        return Conditions(penalties, tolerances, self.penalty.positive)

    def _residual_after(
        self, members: GramCache, before: Residual, change: Array, coefficients: Array
    ) -> Residual:
        is_small = self.penalty.is_small()
        return members.residual_after(self.problem, before, change, coefficients, is_small)

    def _residual_norm(self, residual: Residual) -> Float[Array, ""]:
        """Only at a small λ is the residual's vector kept up to date."""
        return jnp.where(self.penalty.is_small(), jnp.linalg.norm(residual.vector), 1)

    def _is_perfect(self, coefficients: Array, residual: Residual) -> Bool[Array, ""]:
        rounding = self.problem.y.rounding * jnp.maximum(jnp.linalg.norm(coefficients), 1)
        return self.penalty.is_small() & (self._residual_norm(residual) <= rounding)
