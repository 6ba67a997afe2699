"""Normalised iterative hard thresholding (Blumensath and Davies 2010)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.device.arrays import divide_or_zero, dot, take_each
from pcsg_jax.device.loops import when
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


def niht(
    X: Matrix,
    y: Vector,
    k: ArrayLike,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 1000,
    k_max: int | None = None,
) -> Fit:
    """Repeat θ ← H_K(θ + μg), with g = Xᵀr and μ = ‖g_S‖² / ‖X_S g_S‖² on θ's support S.

    Args:
        X: The design, (T, m). Its columns are scaled to norm 1 for the fit.
        y: The payoffs, (T,).
        k: K, the number of columns to keep.
        intercept: Whether to fit one.
        max_iter: The most steps.
        k_max: A static bound on `k`, which may then be traced.

    Returns:
        The fit. Its status is `NOT_APPLICABLE` where K > T.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> fit = niht(X, 3 * X[:, 7] - 2 * X[:, 42], k=2)
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    return Pursuit(step, width=1, init=init).fit(X, y, k, intercept, max_iter, k_max)


class NihtMemory(NamedTuple):
    """S and its columns, and a bound on |g_j| outside S, which often spares a pass over X."""

    support: Support
    columns: Float[Array, "k T"]
    outside: Float[Array, ""]


def init(problem: Problem, sparsity: Sparsity) -> NihtMemory:
    support = Support.of_largest(problem.y.correlations, sparsity)
    return NihtMemory(support, support.columns(problem), jnp.ones_like(problem.y.norm))


def step(problem: Problem, sparsity: Sparsity, current: Approximation) -> Approximation:
    theta, residual, memory = current
    g_S = dot(memory.columns, residual)
    mu = divide_or_zero(dot(g_S, g_S), jnp.sum(dot(g_S, memory.columns) ** 2))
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


NIHT = pursuit_record(niht, colour="#9467BD")
