"""Bayesian greedy coalition pursuit (Majumdar, Definition 3.1): orthogonal matching pursuit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import (
    IN_BOUNDS,
    dot,
    epsilon,
    first_largest,
    minus_rows,
    put,
    spread,
    take,
)
from pcsg_jax.estimators.parts.checks import Data, check_at_least_zero, checked_count, checked_data
from pcsg_jax.estimators.parts.problem import Problem, Standardized, span_tolerance
from pcsg_jax.estimators.result import Fit


def bgcp(
    X: Any,
    y: Any,
    k_max: int,
    eta: ArrayLike = 0.0,
    intercept: bool = False,
    *,
    steps: ArrayLike | None = None,
) -> Fit:
    """Greedily add the column with the largest |X_jᵀr| / ‖X_j‖, and refit by least squares.

    It stops at `k_max` columns, at ‖r‖₂ ≤ `eta`, or at a perfect fit. Ties go to the lowest
    index, and a column in the span of those chosen is never added. `steps` is a further limit
    that, unlike `k_max`, may be traced.

    >>> X = jnp.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
    >>> print(bgcp(X, X @ jnp.array([2, 0, 4]), k_max=3).theta.round(2))
    [2. 0. 4.]
    """
    data, k_max = checked_data(X, y), checked_count("k_max", k_max)
    check_at_least_zero(eta=eta, steps=steps)
    capacity = min(k_max, *data[0].shape)
    limit = capacity if steps is None else jnp.minimum(steps, capacity)
    return _bgcp(data, eta, limit, max(capacity, 1), bool(intercept))


class Path(NamedTuple):
    """Step i orthogonalises its column against the earlier ones, into a unit vector q_i."""

    correlations: Float[Array, " m"]  # Xᵀr
    rounding: Float[Array, ""]  # how far off they may be by now
    taken: Int[Array, ""]
    chosen: Int[Array, " k"]
    gram_rows: Float[Array, "k m"] | None  # of the chosen columns, unless X holds all rows
    recipes: Float[Array, "k k"]  # row i makes q_i from the chosen columns
    payoff_along: Float[Array, " k"]  # q_iᵀy
    refused: Bool[Array, ""]  # the latest offer lay in the span of the chosen
    finished: Bool[Array, ""]


@partial(jax.jit, static_argnames=("capacity", "intercept"))
def _bgcp(data: Data, eta: Array, steps: Array, capacity: int, intercept: bool) -> Fit:
    problem = Problem.pose(*data, intercept)
    path = _pursue(problem, steps, capacity)
    payoff_along, residual_norms = _refine(problem, path)

    going_on = (residual_norms * problem.y.norm > eta) & (residual_norms > problem.y.rounding)
    payoff_along = jnp.where(going_on, payoff_along, 0)
    coefficients = spread(dot(payoff_along, path.recipes), path.chosen, problem.X.shape[1])
    taken = jnp.count_nonzero(payoff_along)
    return problem.answer(coefficients, valid_options=eta >= 0, iterations=taken)


def _pursue(problem: Problem, steps: Array, capacity: int) -> Path:
    X, y = problem
    zeros = partial(jnp.zeros, dtype=y.correlations.dtype)
    start = Path(
        correlations=y.correlations,
        rounding=zeros(()) + 2 * epsilon(),
        taken=jnp.int32(0),
        chosen=jnp.zeros(capacity, jnp.int32),
        gram_rows=zeros((capacity, X.shape[1])) if X.gram_table is None else None,
        recipes=zeros((capacity, capacity)),
        payoff_along=zeros(capacity),
        refused=jnp.bool(False),
        finished=steps <= 0,
    )

    def until_refused(path: Path) -> Path:
        path = _without_spanned(X, path)
        return lax.while_loop(lambda p: ~p.finished & ~p.refused, partial(_step, X, steps), path)

    return lax.while_loop(lambda path: ~path.finished, until_refused, start)


def _step(X: Standardized, steps: Array, path: Path) -> Path:
    best = first_largest(jnp.abs(path.correlations))
    correlation, slots = take(path.correlations, best), jnp.arange(len(path.chosen))
    table, rows = _gram_rows(X, path)
    overlaps = dot(path.recipes, table.at[rows, best].get(**IN_BOUNDS))
    outside_span = 1 - dot(overlaps, overlaps)
    direction = (slots == path.taken) - dot(overlaps, path.recipes)

    refused = outside_span <= span_tolerance()
    # Steps that chase rounding errors would amplify them without bound.
    is_noise = ~(jnp.abs(correlation) > path.rounding)
    is_noise |= ~refused & (outside_span < 4 * epsilon() * dot(direction, direction))
    accepted = ~refused & ~is_noise

    scale = jnp.where(accepted, lax.rsqrt(outside_span), 0)  # 0 masks the whole step
    recipe, along, taken = scale * direction, scale * correlation, path.taken + accepted
    path = Path(
        correlations=put(path.correlations, best, correlation * accepted),
        rounding=path.rounding + epsilon() * jnp.sum(jnp.abs(along * recipe)),
        taken=taken,
        chosen=jnp.where(slots < path.taken, path.chosen, best),  # spare slots reread a cached row
        gram_rows=None if path.gram_rows is None else put(table, path.taken, X.gram_row(best)),
        recipes=put(path.recipes, path.taken, recipe),
        payoff_along=put(path.payoff_along, path.taken, along),
        refused=refused,
        finished=is_noise | (taken >= steps),
    )
    count = jnp.where(path.finished, 0, taken)
    correlations = minus_rows(path.correlations, along * recipe, *_gram_rows(X, path), count)
    return path._replace(correlations=correlations)


def _without_spanned(X: Standardized, path: Path) -> Path:
    """Clear the correlations of all columns in the span, so that none is offered in vain."""
    zeros = jnp.zeros_like(path.correlations)

    def project(step: Array, outside_span: Array) -> Array:
        overlaps = minus_rows(zeros, path.recipes[step], *_gram_rows(X, path), step + 1)
        return outside_span - overlaps**2

    outside_span = lax.fori_loop(0, path.taken, project, zeros + 1)
    correlations = jnp.where(outside_span > span_tolerance(), path.correlations, 0)
    return path._replace(correlations=correlations, refused=jnp.bool(False))


def _gram_rows(X: Standardized, path: Path) -> tuple[Float[Array, "rows m"], Int[Array, " k"]]:
    """A table, and where in it the chosen columns' Gram rows are."""
    if X.gram_table is not None:
        return X.gram_table, path.chosen
    assert path.gram_rows is not None
    return path.gram_rows, jnp.arange(len(path.chosen))


def _refine(problem: Problem, path: Path) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Correct q_iᵀy against the true residual, and find ‖r‖ before each step.

    Gram updates square the condition number. Summing the norms from the last step backwards
    avoids the cancellation in 1 - Σ(q_iᵀy)², which would hide any ‖r‖ below √ε.
    """
    columns = problem.X.columns(path.chosen)
    residual = problem.y.unit - dot(dot(path.payoff_along, path.recipes), columns)
    correction = dot(path.recipes, dot(columns, residual))
    payoff_along = path.payoff_along + correction
    left_over = jnp.maximum(dot(residual, residual) - dot(correction, correction), 0)
    still_to_come = dot(jnp.triu(jnp.ones_like(path.recipes)), payoff_along**2)
    return payoff_along, jnp.sqrt(left_over + still_to_come)
