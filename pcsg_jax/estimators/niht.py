"""Normalised iterative hard thresholding (Blumensath and Davies 2010)."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.device.arrays import divide_or_zero, dot, take_each
from pcsg_jax.device.loops import when, while_loop
from pcsg_jax.estimators.base import Arguments, Setting
from pcsg_jax.estimators.parts import thresholding
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.parts.iteration import Approximation
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.thresholding import (
    Pursuit,
    Sparsity,
    Support,
    pursuit_record,
)
from pcsg_jax.estimators.result import Fit
from pcsg_jax.ranges import Count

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

    Returns:
        The fit. Its status is `NOT_APPLICABLE` where K > T.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> fit = niht(X, 3 * X[:, 7] - 2 * X[:, 42], k=2)
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    pursuit = Pursuit(safeguarded_step if backtracking else step, width=1, init=init)
    return pursuit.fit(X, y, k, intercept, max_iter, k_max)


class NihtMemory(NamedTuple):
    """S and its columns, and a bound on |g_j| outside S, which often spares a pass over X."""

    support: Support
    columns: Float[Array, "k T"]
    outside: Float[Array, ""]


def init(problem: Problem, sparsity: Sparsity) -> NihtMemory:
    support = Support.of_largest(problem.y.correlations, sparsity)
    return NihtMemory(support, support.columns(problem), jnp.ones_like(problem.y.norm))


def step_size(g_S: Float[Array, " k"], columns: Float[Array, "k T"]) -> Float[Array, ""]:
    return divide_or_zero(dot(g_S, g_S), jnp.sum(dot(g_S, columns) ** 2))


def step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    theta, residual, memory = current
    g_S = dot(memory.columns, residual)
    mu = step_size(g_S, memory.columns)
    moved = take_each(theta, memory.support.indices) + mu * g_S

    def threshold(state: tuple[Array, NihtMemory]) -> tuple[Array, NihtMemory]:
        g, old = problem.X.rmatvec(residual), state[1]
        support = Support.of_largest(theta + mu * g, sparsity)
        outside = jnp.max(jnp.abs(g - support.restrict(g)))
        changed = jnp.any(support.mask(len(g)) != old.support.mask(len(g)))
        new = when(
            changed,
            lambda _: NihtMemory(support, support.columns(problem), outside),
            old._replace(outside=outside),
        )
        return take_each(theta + mu * g, new.support.indices), new

    # H_K keeps S unless a column outside it could pass the least value on it.
    may_change = mu * memory.outside >= jnp.min(
        jnp.where(memory.support.filled, jnp.abs(moved), jnp.inf)
    )
    values, memory = when(may_change, threshold, (moved, memory))
    new_residual = problem.y.unit - dot(values, memory.columns)
    # A unit column's correlation moves by no more than the residual does.
    outside = memory.outside + jnp.linalg.norm(new_residual - residual)
    memory = memory._replace(outside=jnp.minimum(outside, jnp.linalg.norm(new_residual)))
    return Approximation(memory.support.scatter(values, len(theta)), new_residual, memory)


def safeguarded_step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    theta, residual, memory = current
    g, size = problem.X.rmatvec(residual), len(theta)

    def try_step(state: tuple[Array, Approximation, Array]) -> tuple[Array, Approximation, Array]:
        mu = state[0]
        support = Support.of_largest(theta + mu * g, sparsity)
        new, columns = support.restrict(theta + mu * g), support.columns(problem)
        new_residual = problem.y.unit - dot(take_each(new, support.indices), columns)
        is_changed = jnp.any(support.mask(size) != memory.support.mask(size))
        curvature, length = jnp.sum((new_residual - residual) ** 2), jnp.sum((new - theta) ** 2)
        trial = Approximation(new, new_residual, memory._replace(support=support, columns=columns))
        return mu / 2, trial, is_changed & (mu * curvature > _SAFETY * length)

    mu = step_size(dot(memory.columns, residual), memory.columns)
    return while_loop(lambda state: state[2], try_step, (mu, current, jnp.bool(True)), 1)[1]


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
