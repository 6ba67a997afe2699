"""The Lasso by ISTA and FISTA (Beck and Teboulle 2009), over the whole library."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.device.arrays import divide_or_zero, pytree, static
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.parts.checks import Data, check_at_least_zero, checked_count, checked_data
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.proximal import Objective, Point, descend
from pcsg_jax.estimators.parts.pruning import Pruning
from pcsg_jax.estimators.parts.working_set import solve_on_working_set
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.model.storage import as_real_array


def fista(
    X: Any,
    y: Any,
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
) -> Fit:
    """Minimise ‖y - Xθ‖²/(2T) + λ‖θ‖₁, to a duality gap of `tol` times ‖y‖²/(2T).

    `standardize` applies λ as if each column had ‖X_j‖² = T. Afterwards `threshold` drops each
    |θ_j| at or below it, `keep` leaves the so many largest, and `refit` fits what is left by
    least squares. With `working_set`, only that many columns are iterated on at a time: far
    faster, to the same gap, or `CAPACITY_REACHED` if the solution needs more. `start` is a θ to
    begin from, such as the solution at a larger λ.

    `X` is (T, m), and `y` (T,).

    >>> fista(jnp.eye(2), jnp.array([3.0, 0.5]), lam=0.5, tol=1e-6).theta.round(2).tolist()
    [2.0, 0.0]
    """
    pruning = Pruning(threshold, keep, bool(refit))
    settings = Settings(lam, tol, max_iter, start, pruning, True, bool(standardize), working_set)
    data = checked_data(X, y)
    return _solve(data, settings.checked(data[0].shape[1]), bool(intercept))


def ista(
    X: Any,
    y: Any,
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
) -> Fit:
    """The Lasso by plain soft thresholding: `fista` without its momentum, and so slower.

    It minimises ‖y - Xθ‖²/(2T) + λ‖θ‖₁, for `X` of shape (T, m) and `y` of (T,).

    >>> print(ista([[2, 0], [0, 2]], [4.0, 0.2], lam=1.0).theta.round(1))
    [1.5 0. ]
    """
    pruning = Pruning(threshold, keep, bool(refit))
    settings = Settings(lam, tol, max_iter, start, pruning, False, bool(standardize), working_set)
    data = checked_data(X, y)
    return _solve(data, settings.checked(data[0].shape[1]), bool(intercept))


@pytree
class Settings:
    lam: ArrayLike
    tol: ArrayLike
    max_iter: ArrayLike
    start: Any
    pruning: Pruning
    accelerated: bool = static()
    standardize: bool = static()
    working_set: int = static()

    def checked(self, coalitions: int) -> "Settings":
        check_at_least_zero(lam=self.lam, tol=self.tol, max_iter=self.max_iter)
        check_at_least_zero(threshold=self.pruning.threshold, keep=self.pruning.keep)
        checked_count("working_set", self.working_set)
        if self.start is None:
            return self
        start = as_real_array("start", self.start)
        if start.shape != (coalitions,):
            raise InputError(f"start must have the shape ({coalitions},), not {start.shape}.")
        return replace(self, start=start)


@partial(jax.jit, static_argnames="intercept")
def _solve(data: Data, settings: Settings, intercept: bool) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    penalties = _penalties(problem, settings)
    limits = settings.tol, settings.max_iter, settings.accelerated
    units = X.inverse_norms * y.norm
    start = settings.start
    if start is not None:
        start = jnp.nan_to_num(divide_or_zero(start, units), posinf=0, neginf=0)
    if settings.working_set:
        capacity = min(settings.working_set, len(penalties))
        coefficients, gap, iterations, refitted = solve_on_working_set(
            problem, penalties, capacity, start, settings.pruning, *limits
        )
    else:
        objective = Objective(lambda v: X.rmatvec(X.matvec(v)), y.correlations, penalties)
        point = Point(jnp.zeros_like(penalties), y.correlations)
        if start is not None:
            point = Point(start, y.correlations - objective.gram_times(start))
        end = descend(objective, point, *limits)
        gap, iterations = end.gap, end.iterations
        coefficients, refitted = settings.pruning.apply(objective, end.point.coefficients, units)

    status = jnp.where(refitted & (gap <= settings.tol), Status.OK, Status.ITERATION_LIMIT)
    cramped = (gap > settings.tol) & (iterations < settings.max_iter)
    status = jnp.where(cramped, Status.CAPACITY_REACHED, status)
    valid = jnp.minimum(settings.lam, settings.tol) >= 0
    return problem.answer(coefficients, status, valid, iterations=iterations, gap=gap)


def _penalties(problem: Problem, settings: Settings) -> Float[Array, " m"]:
    """λ for unit columns and payoffs. No correlation is above 1, so 2 is as good as infinity."""
    X, y = problem
    per_column = jnp.sqrt(X.episodes) if settings.standardize else X.episodes * X.inverse_norms
    penalties = jnp.minimum(divide_or_zero(settings.lam * per_column, y.norm), 2)
    return jnp.where(X.usable, penalties, 2)
