"""The Lasso by ISTA and FISTA (Beck and Teboulle 2009): as published, or finished exactly."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import Count, PositiveSize, Size
from pcsg_jax.device.arrays import divide_or_zero, dot, pytree, static
from pcsg_jax.device.loops import when, while_loop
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
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
)
from pcsg_jax.estimators.parts.exact_lasso import (
    LARGEST_EXACT_SUPPORT,
    LassoSolution,
    StepSettings,
    exact_lasso,
)
from pcsg_jax.estimators.parts.linear import LANCZOS_STEPS, Operator, lanczos_eigenvalue
from pcsg_jax.estimators.parts.objective import Penalty
from pcsg_jax.estimators.parts.problem import LARGEST_TABLE, Problem
from pcsg_jax.estimators.parts.proximal import momentum, soft_threshold
from pcsg_jax.estimators.parts.pruning import Pruning
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.model.storage import as_real_array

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
    textbook: bool = False,
    lipschitz: ArrayLike | None = None,
) -> Fit:
    """Minimise ‖y - Xθ‖²/(2T) + λ‖θ‖₁, by accelerated proximal gradient steps.

    By default active-set pivots then make the solution exact, so `tol` and `start` change only the
    time. With `textbook`, it is the iteration of https://doi.org/10.1137/080716542 alone. From
    z₁ = x₀ and t₁ = 1, with f the squared error,

        x_k = soft(z_k - ∇f(z_k)/L, λ/L),    t_{k+1} = (1 + √(1 + 4t_k²))/2,
        z_{k+1} = x_k + (t_k - 1)/t_{k+1} · (x_k - x_{k-1}).

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        lam: λ. Zero stands for its limit: of all least-squares fits, that with the least ‖θ‖₁.
        tol: The duality gap, over ‖y‖²/(2T), at which the steps end. With `textbook`, 0 takes
            exactly `max_iter` of them.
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
        textbook: Whether to run the published iteration, with no restart, continuation or pivot.
        lipschitz: Its L. By default, the largest eigenvalue of XᵀX/T.

    Returns:
        The fit. `iterations` counts the proximal steps, and `gap` is that before any pruning.

    >>> fista(jnp.eye(2), jnp.array([3.0, 0.5]), lam=0.5).theta.round(2).tolist()
    [2.0, 0.0]
    >>> int(fista(jnp.eye(2), jnp.array([3.0, 0.5]), 0.5, 0, max_iter=7, textbook=True).iterations)
    7
    """
    return Lasso(
        lam=lam,
        tol=tol,
        max_iter=max_iter,
        start=start,
        lipschitz=lipschitz,
        pruning=Pruning(threshold, keep, bool(refit)),
        working_set=working_set,
        accelerated=True,
        standardize=bool(standardize),
        positive=bool(positive),
        textbook=bool(textbook),
    ).fit(checked_data(X, y), bool(intercept))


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
    textbook: bool = False,
    lipschitz: ArrayLike | None = None,
) -> Fit:
    """The Lasso by plain soft thresholding: `fista` without its momentum, and so slower.

    The arguments and the result are those of `fista`.

    >>> print(ista([[2, 0], [0, 2]], [4.0, 0.2], lam=1.0).theta.round(1))
    [1.5 0. ]
    """
    return Lasso(
        lam=lam,
        tol=tol,
        max_iter=max_iter,
        start=start,
        lipschitz=lipschitz,
        pruning=Pruning(threshold, keep, bool(refit)),
        working_set=working_set,
        accelerated=False,
        standardize=bool(standardize),
        positive=bool(positive),
        textbook=bool(textbook),
    ).fit(checked_data(X, y), bool(intercept))


class TextbookState(NamedTuple):
    x: Float[Array, " m"]  # x_k
    z: Float[Array, " m"]  # z_{k+1}, where the next step starts
    t: Float[Array, ""]  # t_{k+1}
    k: Int[Array, ""]


def textbook_iteration(
    gradient: Operator,
    prox: Operator,
    L: Float[Array, ""],
    x_0: Float[Array, " m"],
    accelerated: bool,
    unfinished: Callable[[TextbookState], Array],
) -> TextbookState:
    """ISTA and FISTA with a constant step, as published. `prox` is soft thresholding at λ/L."""

    def step(state: TextbookState) -> TextbookState:
        x_before, z, t, k = state
        x = prox(z - gradient(z) / L)
        t, weight = momentum(t)
        return TextbookState(x, x + weight * (x - x_before) if accelerated else x, t, k + 1)

    return while_loop(unfinished, step, TextbookState(x_0, x_0, jnp.ones_like(L), jnp.int32(0)))


@pytree
class Lasso:
    """The arguments of `fista` and `ista`."""

    lam: ArrayLike
    tol: ArrayLike
    max_iter: ArrayLike
    start: ArrayLike | None
    lipschitz: ArrayLike | None
    pruning: Pruning
    working_set: int = static()
    accelerated: bool = static()
    standardize: bool = static()
    positive: bool = static()
    textbook: bool = static()

    def fit(self, data: Data, intercept: bool) -> Fit:
        check_at_least_zero(lam=self.lam, tol=self.tol, max_iter=self.max_iter)
        check_at_least_zero(threshold=self.pruning.threshold, keep=self.pruning.keep)
        check_at_least_zero(lipschitz=self.lipschitz)
        if checked_count("working_set", self.working_set) and self.textbook:
            raise InputError("The textbook iteration has no working_set. Leave one of them out.")
        if self.lipschitz is not None and not self.textbook:
            raise InputError("lipschitz sets the step of the textbook iteration: add textbook.")
        start = None if self.start is None else as_real_array("start", self.start)
        if start is not None and start.shape != data[0].shape[1:]:
            raise InputError(f"start must have the shape {data[0].shape[1:]}, not {start.shape}.")
        return _solve(data, replace(self, start=start), intercept)


@partial(jax.jit, static_argnames="intercept")
def _solve(data: Data, lasso: Lasso, intercept: bool) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    penalty = Penalty.of(problem, lasso.lam, lasso.standardize, lasso.positive)
    units, start = X.inverse_norms * y.norm, None
    if lasso.start is not None:
        start = jnp.nan_to_num(divide_or_zero(lasso.start, units), posinf=0, neginf=0)
        start = jnp.maximum(start, 0) if lasso.positive else start
    if lasso.textbook:
        iterate, status, iterations, members = _as_published(problem, penalty, start, lasso)
    else:
        settings = StepSettings(lasso.accelerated, lasso.tol, lasso.max_iter)
        solution = exact_lasso(problem, penalty, start, settings, lasso.working_set)
        iterate, status, iterations, members = solution

    objective = penalty.objective(problem, penalty.lam)
    whole = y.correlations, iterate.coefficients, units
    if members is None:
        coefficients, refitted = lasso.pruning.apply(objective.gram_times, *whole)
    else:
        kept, refitted = lasso.pruning.apply(
            partial(dot, members.gram), *map(members.gather, whole)
        )
        coefficients = members.scatter(kept, X.shape[1])
    status = jnp.where((status == Status.OK) & ~refitted, Status.PRECISION_LIMIT, status)
    valid = jnp.minimum(lasso.lam, lasso.tol) >= 0
    if lasso.lipschitz is not None:
        valid &= jnp.greater(lasso.lipschitz, 0)
    gap = objective.relative_gap(iterate)
    return problem.answer(coefficients, status, valid, iterations=iterations, gap=gap)


def _as_published(
    problem: Problem, penalty: Penalty, start: Array | None, lasso: Lasso
) -> LassoSolution:
    """The iteration is on the caller's own columns, with x = θ/‖y‖ to keep its numbers in range."""
    X, y = problem
    T, objective = X.episodes, penalty.objective(problem, penalty.lam)
    norms = X.usable * jnp.sqrt(T) if lasso.standardize else divide_or_zero(1, X.inverse_norms)

    def gradient(x: Array) -> Array:
        return norms * X.rmatvec(X.matvec(norms * x) - y.unit) / T

    if lasso.lipschitz is None:
        L = lanczos_eigenvalue(lambda x: norms * objective.gram_times(norms * x) / T, norms)
    else:
        L = jnp.asarray(lasso.lipschitz, T.dtype)
    L = jnp.where(L > 0, L, 1)  # X is zero, and so is the solution
    threshold = divide_or_zero(lasso.lam, y.norm) / L
    has_tol = jnp.greater(lasso.tol, 0)

    def is_above_tol(x: Array) -> Array:
        def compare(_: Array) -> Array:
            return objective.relative_gap(objective.at(norms * x)) > lasso.tol

        return when(has_tol, compare, jnp.bool(True))

    end = textbook_iteration(
        gradient,
        partial(soft_threshold, thresholds=threshold, positive=lasso.positive),
        L,
        x_0=0 * norms if start is None else divide_or_zero(start, norms),
        accelerated=lasso.accelerated,
        unfinished=lambda state: (state.k < lasso.max_iter) & is_above_tol(state.x),
    )
    iterate = objective.at(norms * end.x)
    is_short = has_tol & (objective.relative_gap(iterate) > lasso.tol)
    return LassoSolution(iterate, jnp.where(is_short, Status.ITERATION_LIMIT, Status.OK), end.k)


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
    textbook: bool | None = None,
    lipschitz: PositiveSize | None = None,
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
    if textbook:
        return arguments | {"textbook": True, "lipschitz": lipschitz, "working_set": 0}
    if lipschitz is not None:
        raise InputError("lipschitz sets the step of the textbook iteration: add textbook = true.")
    return arguments if working_set else arguments | {"working_set": 0}


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """Growing working sets, and the whole library last."""
    if "working_set" in arguments or arguments.get("textbook"):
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
    if arguments.get("textbook"):
        return LANCZOS_STEPS**2
    if capacity := arguments.get("working_set"):
        return int(capacity * (coalitions + rows + 2 * capacity))
    capacity = min(coalitions, 2 * rows, LARGEST_EXACT_SUPPORT)
    return capacity * (min(rows, LARGEST_TABLE // capacity) + 2 * capacity)


def path(problem: Problem, arguments: Arguments) -> Array:
    """From the least λ that gives θ̂ = 0 down to 0. As in glmnet, 50 values span 1e-4, or 0.01."""
    X, y = problem
    unit = Penalty.of(problem, 1, arguments["standardize"], arguments["positive"])
    largest = divide_or_zero(unit.lambda_max(y.correlations), unit.lam)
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
