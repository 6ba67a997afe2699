"""The Lasso by ISTA and FISTA (Beck and Teboulle 2009), finished exactly on its support."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import choose, divide_or_zero, dot, epsilon, pytree, static
from pcsg_jax.device.loops import bounded_while_loop, when, while_loop
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.base import (
    Arguments,
    Estimator,
    Margin,
    Setting,
    Stage,
    Told,
    Tuning,
    refuse_with_tuning,
)
from pcsg_jax.estimators.parts import continuation
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
)
from pcsg_jax.estimators.parts.linear import largest_eigenvalue
from pcsg_jax.estimators.parts.objective import Iterate, Objective, Penalty
from pcsg_jax.estimators.parts.problem import LARGEST_TABLE, Problem
from pcsg_jax.estimators.parts.pruning import Pruning
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.model.storage import as_real_array
from pcsg_jax.ranges import Count, Size

_LIPSCHITZ_MARGIN = 1.1
_STEPS_PER_ROUND = 48  # on an accelerator; the next round takes up what is left
_WARM_START_GAP = 3e-3  # enough where the steps only lead to a smaller λ
_LARGEST_EXACT_SUPPORT = 2048
_GAP_WITHOUT_PIVOTS = 1e-3  # as a share of the objective
_WORKING_SETS = (32, 96, 192, 384)
DEFAULT_C0 = math.sqrt(2)
_PATH_LENGTH = 240


def fista(
    X: Matrix,
    y: Vector,
    lam: ArrayLike,
    tol: ArrayLike = 1e-4,
    intercept: bool = False,
    standardize: bool = False,
    *,
    max_iter: ArrayLike = 10_000,
    threshold: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    refit: bool = False,
    working_set: int = 0,
    start: ArrayLike | None = None,
    positive: bool = False,
) -> Fit:
    """Minimise ‖y - Xθ‖²/(2T) + λ‖θ‖₁, by accelerated proximal gradient steps.

    Active-set pivots then make the solution exact, so `tol` and `start` change only the time.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        lam: λ. Zero stands for its limit: of all least-squares fits, that with the least ‖θ‖₁.
        tol: The duality gap, over ‖y‖²/(2T), at which the steps give way to the pivots.
        intercept: Whether to fit one. It has no penalty.
        standardize: Whether to apply λ as if each column had ‖X_j‖² = T.
        max_iter: The most steps. If they fall short of `tol`, the last iterate is returned.
        threshold: Afterwards, drop each |θ_j| at or below this.
        keep: Afterwards, leave only the so many largest.
        refit: Whether to fit what is left by least squares.
        working_set: If not 0, iterate on only so many columns at a time. That is far faster,
            and gives `CAPACITY_REACHED` if the solution needs more.
        start: A θ to begin from, such as the solution at a larger λ.
        positive: Whether to require θ ≥ 0.

    Returns:
        The fit. `iterations` counts the proximal steps, and `gap` is that before any pruning.

    >>> fista(jnp.eye(2), jnp.array([3.0, 0.5]), lam=0.5).theta.round(2).tolist()
    [2.0, 0.0]
    """
    pruning, flags = Pruning(threshold, keep, bool(refit)), map(bool, (standardize, positive))
    lasso = Lasso(lam, tol, max_iter, start, pruning, working_set, True, *flags)
    return lasso.fit(checked_data(X, y), bool(intercept))


def ista(
    X: Matrix,
    y: Vector,
    lam: ArrayLike,
    tol: ArrayLike = 1e-4,
    intercept: bool = False,
    standardize: bool = False,
    *,
    max_iter: ArrayLike = 10_000,
    threshold: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    refit: bool = False,
    working_set: int = 0,
    start: ArrayLike | None = None,
    positive: bool = False,
) -> Fit:
    """The Lasso by plain soft thresholding: `fista` without its momentum, and so slower.

    The arguments and the result are those of `fista`.

    >>> print(ista([[2, 0], [0, 2]], [4.0, 0.2], lam=1.0).theta.round(1))
    [1.5 0. ]
    """
    pruning, flags = Pruning(threshold, keep, bool(refit)), map(bool, (standardize, positive))
    lasso = Lasso(lam, tol, max_iter, start, pruning, working_set, False, *flags)
    return lasso.fit(checked_data(X, y), bool(intercept))


def soft_threshold(values: Array, thresholds: ArrayLike, positive: bool = False) -> Array:
    """The proximal operator of the ℓ1 norm; with `positive`, restricted to values of at least 0."""
    shrunk = values - jnp.clip(values, -jnp.asarray(thresholds), thresholds)
    return jnp.maximum(shrunk, 0) if positive else shrunk


class FistaState(NamedTuple):
    iterate: Iterate  # x_k
    extrapolated: Iterate  # y_{k+1}, where the next step starts
    t: Float[Array, ""]  # t_{k+1}
    lipschitz: Float[Array, ""]  # L, the inverse of the step size
    gap: Float[Array, ""]
    iterations: Int[Array, ""]


def proximal_gradient(
    objective: Objective,
    start: Iterate,
    tol: ArrayLike,
    max_iter: ArrayLike,
    accelerated: bool,
    loop: Callable[..., FistaState] = while_loop,
) -> tuple[Iterate, Int[Array, ""]]:
    """ISTA, or FISTA with O'Donoghue and Candès's restart: the last iterate and the step count."""

    def step(state: FistaState) -> FistaState:
        point, lipschitz = state.extrapolated, state.lipschitz
        gradient_step = point.coefficients + point.correlations / lipschitz
        new = soft_threshold(gradient_step, objective.penalties / lipschitz, objective.positive)
        iterate = objective.at(new)

        # Backtracking: where the step shows L to be too small, raise L and discard the step.
        difference = new - point.coefficients
        squared_length = dot(difference, difference)
        curvature = dot(difference, point.correlations - iterate.correlations)
        rounding = 8 * epsilon() * jnp.sqrt(squared_length)
        too_long = curvature > lipschitz * (squared_length + rounding)
        iterate = choose(too_long, state.iterate, iterate)
        lipschitz = jnp.where(too_long, _LIPSCHITZ_MARGIN * curvature / squared_length, lipschitz)

        extrapolated, t = iterate, state.t
        if accelerated:
            restarts = too_long | (dot(difference, new - state.iterate.coefficients) < 0)
            previous = jnp.where(restarts, 1, state.t)
            t = (1 + jnp.sqrt(1 + 4 * previous**2)) / 2
            extrapolation = (previous - 1) / t
            # The gradient is linear in β, so it is extrapolated too, and costs no product.
            extrapolated = jax.tree.map(
                lambda x, before: x + extrapolation * (x - before), iterate, state.iterate
            )
        gap = objective.relative_gap(iterate)
        return FistaState(iterate, extrapolated, t, lipschitz, gap, state.iterations + 1)

    def unfinished(state: FistaState) -> Bool[Array, ""]:
        # Rounding errors put a floor under the gap, which a smaller `tol` could never pass.
        floor = epsilon() * (16 + state.lipschitz) * jnp.sum(jnp.abs(state.iterate.coefficients))
        return (state.gap > jnp.maximum(tol, floor)) & (state.iterations < max_iter)

    lipschitz = _LIPSCHITZ_MARGIN * largest_eigenvalue(objective.gram_times, objective.Xty)
    gap = objective.relative_gap(start)
    end = loop(
        unfinished, step, FistaState(start, start, 1 + 0 * gap, lipschitz, gap, jnp.int32(0))
    )
    return end.iterate, end.iterations


@pytree
class Lasso:
    """The arguments of `fista` and `ista`."""

    lam: ArrayLike
    tol: ArrayLike
    max_iter: ArrayLike
    start: ArrayLike | None
    pruning: Pruning
    working_set: int = static()
    accelerated: bool = static()
    standardize: bool = static()
    positive: bool = static()

    def fit(self, data: Data, intercept: bool) -> Fit:
        check_at_least_zero(lam=self.lam, tol=self.tol, max_iter=self.max_iter)
        check_at_least_zero(threshold=self.pruning.threshold, keep=self.pruning.keep)
        checked_count("working_set", self.working_set)
        start = None if self.start is None else as_real_array("start", self.start)
        if start is not None and start.shape != data[0].shape[1:]:
            raise InputError(f"start must have the shape {data[0].shape[1:]}, not {start.shape}.")
        return _solve(data, replace(self, start=start), intercept)


@partial(jax.jit, static_argnames="intercept")
def _solve(data: Data, lasso: Lasso, intercept: bool) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    penalty = Penalty.of(problem, lasso.lam, lasso.standardize, lasso.positive)
    size, units = X.shape[1], X.inverse_norms * y.norm
    start = None
    if lasso.start is not None:
        start = jnp.nan_to_num(divide_or_zero(lasso.start, units), posinf=0, neginf=0)
        start = jnp.maximum(start, 0) if lasso.positive else start
    is_final = penalty.first(y.correlations) == penalty.lam
    tol = jnp.where(is_final, lasso.tol, jnp.maximum(lasso.tol, _WARM_START_GAP))
    objective = penalty.objective(problem, penalty.lam)

    if lasso.working_set:
        loop = partial(bounded_while_loop, most=_STEPS_PER_ROUND)
        descend = partial(proximal_gradient, accelerated=lasso.accelerated, loop=loop)
        descent = continuation.Descent(descend, tol, jnp.asarray(lasso.max_iter, jnp.int32))
        end = continuation.solve(problem, penalty, min(lasso.working_set, size), start, descent)
        members, status, iterations = end.members, end.status, end.iterations
        iterate = Iterate(members.scatter(end.coefficients, size), end.residual.correlations)
        kept, refitted = lasso.pruning.apply(
            lambda vector: dot(vector, members.gram),
            members.gather(y.correlations),
            end.coefficients,
            members.gather(units),
        )
        coefficients = members.scatter(kept, size)
    else:
        iterate, status, iterations = _on_whole_library(problem, penalty, lasso, start, tol)
        coefficients, refitted = lasso.pruning.apply(*objective[:2], iterate.coefficients, units)

    status = jnp.where((status == Status.OK) & ~refitted, Status.PRECISION_LIMIT, status)
    valid, gap = jnp.minimum(lasso.lam, lasso.tol) >= 0, objective.relative_gap(iterate)
    return problem.answer(coefficients, status, valid, iterations=iterations, gap=gap)


def _on_whole_library(
    problem: Problem, penalty: Penalty, lasso: Lasso, start: Array | None, tol: Array
) -> tuple[Iterate, Array, Array]:
    """The textbook iteration, and then the pivots: the solution, its status and the steps taken."""
    X, y = problem
    descend = partial(proximal_gradient, accelerated=lasso.accelerated)
    first = penalty.objective(problem, penalty.first(y.correlations))
    iterate = Iterate(0 * y.correlations, y.correlations) if start is None else first.at(start)
    iterate, steps = descend(first, iterate, tol, lasso.max_iter)
    # Beside a support of up to T columns, the working set needs slots for those that try to enter.
    capacity = min(X.shape[1], 2 * X.shape[0], _LARGEST_EXACT_SUPPORT)

    def finish(_: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        end = continuation.solve(problem, penalty, capacity, iterate.coefficients, None)
        coefficients = end.members.scatter(end.coefficients, X.shape[1])
        return Iterate(coefficients, end.residual.correlations), end.status

    has_converged = (steps < lasso.max_iter) | (first.relative_gap(iterate) <= tol)
    iterate, status = when(has_converged, finish, (iterate, jnp.int32(Status.ITERATION_LIMIT)))
    if capacity > min(X.shape) or capacity == X.shape[1]:
        return iterate, status, steps

    # A support too large to factor gets more steps, until rounding stops them.
    objective = penalty.objective(problem, penalty.lam)

    def value_at(point: Iterate) -> Array:
        return objective.rss(point) + 2 * dot(objective.penalties, jnp.abs(point.coefficients))

    def go_on(_: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        last, more = descend(objective, iterate, 0, lasso.max_iter - steps)
        is_certified = objective.relative_gap(last) < _GAP_WITHOUT_PIVOTS * value_at(last)
        status = jnp.where(is_certified, Status.OK, Status.PRECISION_LIMIT)
        status = jnp.where(steps + more < lasso.max_iter, status, Status.ITERATION_LIMIT)
        status = jnp.where(penalty.lam > 0, status, Status.CAPACITY_REACHED)
        return last, jnp.int32(status), steps + more

    return when(status == Status.CAPACITY_REACHED, go_on, (iterate, status, steps))


def options(
    setting: Setting,
    *,
    lam: Size | None = None,
    c0: Size = DEFAULT_C0,
    tol: Size = 1e-4,
    max_iter: Count = 10_000,
    standardize: bool = True,
    threshold: Size | None = None,
    keep: Count | Literal["k"] | None = None,
    refit: bool = False,
    working_set: bool = True,
    positive: bool | None = None,
    intercept: bool | None = None,
) -> Arguments:
    """By default λ = c₀σ√(log m / T)."""
    own_c0 = None if c0 == DEFAULT_C0 else c0
    if lam is not None and own_c0 is not None:
        raise InputError("Give the Lasso lam or c0, not both.")
    refuse_with_tuning(setting, lam=lam, c0=own_c0, keep=keep if keep == "k" else None)
    per_sigma = c0 * math.sqrt(math.log(setting.coalitions) / setting.episodes)
    default = (
        Told("sigma", factor=per_sigma) if setting.sigma is None else per_sigma * setting.sigma
    )
    arguments = {
        "lam": default if lam is None else lam,
        "tol": tol,
        "max_iter": setting.traced_count(max_iter),
        "standardize": standardize,
        "threshold": threshold,
        "keep": None if keep is None else setting.traced_count(None if keep == "k" else keep),
        "refit": refit,
        "positive": bool(positive),
        "intercept": setting.intercept(intercept),
    }
    return arguments if working_set else arguments | {"working_set": 0}


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """Growing working sets, and the whole library last."""
    if "working_set" in arguments:
        return [Stage(arguments)]
    # A solution holds the true columns and about as many again, and a tuned path more.
    least = min(_WORKING_SETS[1] if setting.tuned else 2 * setting.k, _WORKING_SETS[-1])
    sizes = sorted({min(size, setting.coalitions) for size in _WORKING_SETS if size >= least})
    affordable = [size for size in sizes if size <= setting.affordable_columns]
    return [*(Stage({**arguments, "working_set": size}) for size in affordable), Stage(arguments)]


def max_nonzeros(arguments: Arguments) -> int | None:
    return arguments.get("working_set") or None


def scratch(arguments: Arguments, rows: int, coalitions: int) -> int:
    """A Gram row or a column for each member of the working set, and two square matrices."""
    if capacity := arguments.get("working_set"):
        return int(capacity * (coalitions + rows + 2 * capacity))
    capacity = min(coalitions, 2 * rows, _LARGEST_EXACT_SUPPORT)
    return capacity * (min(rows, LARGEST_TABLE // capacity) + 2 * capacity)


def path(problem: Problem, arguments: Arguments) -> Array:
    """From the least λ that gives θ̂ = 0 down to 0. As in glmnet, 50 values span 1e-4, or 0.01."""
    X, y = problem
    unit = Penalty.of(problem, 1, arguments["standardize"], arguments["positive"])
    largest = divide_or_zero(unit.least_for(y.correlations), unit.lam)
    span = jnp.where(X.episodes > X.design.library_size(), 1e-4, 1e-2)
    return jnp.append(largest * span ** (np.arange(_PATH_LENGTH) / 49), 0)


def margin(spec: Arguments) -> Margin:
    if spec["keep"] != "k":
        raise InputError('rare needs keep = "k".')
    return separation


def separation(
    fit: Callable[..., Fit], arguments: Arguments, problem: Problem, is_true: Bool[Array, " m"]
) -> Float[Array, ""]:
    """The least true |θ̂_j| less the largest false one, or less the threshold if that is more."""
    sizes = jnp.nan_to_num(jnp.abs(fit(keep=None, threshold=None, refit=False).theta))
    threshold = 0 if arguments["threshold"] is None else arguments["threshold"]
    rival = jnp.maximum(jnp.max(jnp.where(is_true, 0, sizes)), threshold)
    return jnp.min(jnp.where(is_true, sizes, jnp.finfo(sizes.dtype).max)) - rival


FISTA = Estimator(
    fista,
    takes="standardized",
    options=options,
    max_nonzeros=max_nonzeros,
    stages=stages,
    tuning=Tuning("lam", path, warm_start="start"),
    scratch=scratch,
    margin=margin,
    lasso_penalty="lam",
    virtual=True,
    colour="#D55E00",
)
ISTA = replace(FISTA, fit=ista, name="ista", colour="#E69F00")
