"""Normalised iterative hard thresholding (Blumensath and Davies 2010)."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.common.ranges import Count
from pcsg_jax.device.arrays import divide_or_zero, dot, take_each
from pcsg_jax.device.loops import when, while_loop
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.base import Arguments, Setting
from pcsg_jax.estimators.parts import thresholding
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.parts.iteration import Approximation
from pcsg_jax.estimators.parts.least_squares import Gathered
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.thresholding import (
    Pursuit,
    Sparsity,
    pursuit_record,
)
from pcsg_jax.estimators.result import Fit

_SAFETY = 0.99


def niht(
    X: Matrix,
    y: Vector,
    k: ArrayLike,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 1000,
    k_max: int | None = None,
    backtracking: bool = False,
    cg: bool = False,
) -> Fit:
    """Repeat θ ← H_K(θ + μg), with g = Xᵀr and μ = ‖g_S‖² / ‖X_S g_S‖² on θ's support S.

    Args:
        X: The design, (T, m). Its columns are scaled to norm 1 for the fit.
        y: The payoffs, (T,).
        k: K, the number of columns to keep.
        intercept: Whether to fit one.
        max_iter: The most steps.
        k_max: A static bound on `k`, which may then be traced.
        backtracking: The paper's safeguard, without which it can diverge: while a step changes
            the support and μ > 0.99 ‖Δθ‖² / ‖XΔθ‖², μ is halved.
        cg: Whether to use X only through its products.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` where K > T.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> fit = niht(X, 3 * X[:, 7] - 2 * X[:, 42], k=2)
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    pursuit = Pursuit(gathered_step, width=1, init=gather_first, steps_per_check=4)
    if backtracking or cg:
        pursuit = pursuit._replace(
            step=safeguarded_step if backtracking else step, init=first_support
        )
    return pursuit.fit(X, y, k, intercept, max_iter, k_max, cg)


def first_support(problem: Problem, sparsity: Sparsity) -> Bool[Array, " m"]:
    return sparsity.largest(problem.y.correlations)


def step(
    problem: Problem, sparsity: Sparsity, current: Approximation, backtracking: bool = False
) -> Approximation:
    """As published. Its memory is S."""
    (X, y), (theta, residual, support) = problem, current
    g = X.rmatvec(residual)
    g_S = jnp.where(support, g, 0)
    image = X.matvec(g_S)

    def try_step(state: tuple[Array, Approximation, Array]) -> tuple[Array, Approximation, Array]:
        mu = state[0]
        new_support = sparsity.largest(theta + mu * g)
        new, is_changed = jnp.where(new_support, theta + mu * g, 0), jnp.any(new_support != support)
        # On the same support the step is μg_S, whose product with X is known.
        new_residual = when(is_changed, lambda _: y.unit - X.matvec(new), residual - mu * image)
        curvature, length = jnp.sum((new_residual - residual) ** 2), jnp.sum((new - theta) ** 2)
        is_too_long = is_changed & (mu * curvature > _SAFETY * length)
        return mu / 2, Approximation(new, new_residual, new_support), is_too_long

    first = divide_or_zero(dot(g_S, g_S), dot(image, image)), current, jnp.bool(True)
    if not backtracking:
        return try_step(first)[1]
    return while_loop(lambda state: state[2], try_step, first, steps_per_check=1)[1]


safeguarded_step = partial(step, backtracking=True)


class NihtMemory(NamedTuple):
    """S with its columns, and a bound on |g_j| outside S."""

    support: Bool[Array, " m"]
    gathered: Gathered
    outside: Float[Array, ""]


def gather_first(problem: Problem, sparsity: Sparsity) -> NihtMemory:
    support = first_support(problem, sparsity)
    gathered = Gathered.of(problem, support, sparsity.capacity)
    return NihtMemory(support, gathered, jnp.ones_like(problem.y.norm))


def gathered_step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    """The same step on S's own columns, with a pass over X only where S might change."""
    theta, residual, memory = current
    indices, filled, columns = memory.gathered
    g_S = dot(columns, residual)
    mu = divide_or_zero(dot(g_S, g_S), jnp.sum(dot(g_S, columns) ** 2))
    moved = take_each(theta, indices) + mu * g_S

    def threshold(state: tuple[Array, NihtMemory]) -> tuple[Array, NihtMemory]:
        g, old = problem.X.rmatvec(residual), state[1]
        support = sparsity.largest(theta + mu * g)
        gathered = when(
            jnp.any(support != old.support),
            lambda _: Gathered.of(problem, support, sparsity.capacity),
            old.gathered,
        )
        new = NihtMemory(support, gathered, jnp.max(jnp.where(support, 0, jnp.abs(g))))
        return take_each(theta + mu * g, gathered.indices), new

    # H_K keeps S unless a column outside it could pass the least value on it.
    may_change = mu * memory.outside >= jnp.min(jnp.where(filled, jnp.abs(moved), jnp.inf))
    values, memory = when(may_change, threshold, (moved, memory))
    indices, filled, columns = memory.gathered
    new_residual = problem.y.unit - dot(values, columns)
    # A unit column's correlation moves by no more than the residual does.
    outside = memory.outside + jnp.linalg.norm(new_residual - residual)
    memory = memory._replace(outside=jnp.minimum(outside, jnp.linalg.norm(new_residual)))
    new = spread(jnp.where(filled, values, 0), indices, len(theta))
    return Approximation(new, new_residual, memory)


def options(
    setting: Setting,
    *,
    k: Count | None = None,
    max_iter: Count = 1000,
    intercept: bool | None = None,
    backtracking: bool | None = None,
) -> Arguments:
    arguments = thresholding.options(setting, k=k, max_iter=max_iter, intercept=intercept)
    return {**arguments, "backtracking": bool(backtracking)}


NIHT = replace(pursuit_record(niht, colour="#9467BD"), options=options)
