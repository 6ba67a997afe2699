"""Bayesian greedy coalition pursuit (Majumdar, Definition 3.1): orthogonal matching pursuit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import Count, Size
from pcsg_jax.device.arrays import Index, epsilon, first_largest, take
from pcsg_jax.device.loops import repeat, when
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.estimators.base import Arguments, Estimator, Margin, Setting, Stage, Tuning
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
    checked_prior,
)
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.greedy import greedy_fit
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.validation import HeldOut, checked_validation
from pcsg_jax.estimators.result import Fit

_WON_TIE = 1e-30  # the margin of a true column that wins a tie by its lower index


def bgcp(
    X: Matrix,
    y: Vector,
    k_max: int,
    eta: ArrayLike = 0.0,
    intercept: bool = False,
    *,
    steps: ArrayLike | None = None,
    validation: tuple[Matrix, Vector] | None = None,
    prior: Any = None,
) -> Fit:
    """Greedily add the column with the largest |X_jᵀr| / ‖X_j‖, and refit by least squares.

    Ties go to the lowest index, and a column in the span of those chosen is never added. In a
    batch of dense designs, rounding can break the tie between identical columns.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        k_max: The most columns to choose. It is static under `jit`.
        eta: Stop once ‖r‖₂ is at most this. A perfect fit always stops it.
        intercept: Whether to fit one.
        steps: A further limit on the columns, which may be traced.
        validation: Another (X, y). The number of steps that predicts it best is kept.
        prior: For each column, the probability that it matters. A step then takes the largest
            T (X_jᵀr)² / (2 ‖X_j‖² ‖r‖²) + log prior_j.

    Returns:
        The least-squares fit on the chosen columns. `iterations` is their number.

    >>> X = jnp.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
    >>> print(bgcp(X, X @ jnp.array([2, 0, 4]), k_max=3).theta.round(2))
    [2. 0. 4.]
    """
    return pursue(correlation, X, y, k_max, eta, intercept, steps, validation, prior)


class BgcpState(NamedTuple):
    factor: Cholesky  # the support S, the fit on it, and the residual's correlations Xᵀr
    rounding: Float[Array, ""]  # a bound on the error in those correlations


Selection = Callable[[BgcpState], Float[Array, " m"]]  # each column's merit, at most ‖r‖


def correlation(state: BgcpState) -> Float[Array, " m"]:
    """|X_jᵀr|, which is 0 for a column in the span of S."""
    return jnp.abs(state.factor.correlations)


def init(problem: Problem, k_max: int) -> BgcpState:
    """S is empty, and r = y."""
    rounding = jnp.full_like(problem.y.norm, 2 * epsilon())
    return BgcpState(Cholesky.empty(problem, max(k_max, 1)), rounding)


def step(
    problem: Problem, select: Selection, length: Index, k: Array, state: BgcpState
) -> BgcpState:
    """Step k of `length`. Once one is masked, so is each after it."""
    factor, rounding = state

    # Selection: the column of the largest merit.
    best = factor.candidate(problem.X, first_largest(select(state)))

    # Projection: least squares on S and that column.
    factor = factor.refit(k, best, best.is_admissible(rounding))

    # The new residual's correlations, which only a further step needs.
    factor = when(k + 1 < length, lambda factor: factor.updated(problem.X, k), factor)
    return BgcpState(factor, rounding + factor.rounding_of(k))


def with_prior(select: Selection, prior: Array, episodes: Array) -> Selection:
    """The log posterior odds of adding each column, to first order and up to a constant."""
    log_prior = jnp.log(prior) - math.log(jnp.finfo(prior.dtype).tiny)  # at least 0

    def log_odds(state: BgcpState) -> Float[Array, " m"]:
        merits = select(state)
        odds = episodes * merits**2 / (2 * jnp.maximum(state.factor.rss, epsilon())) + log_prior
        return jnp.where((merits > state.rounding) & (prior > 0), odds, 0)

    return log_odds


def pursue(
    select: Selection,
    X: Matrix,
    y: Vector,
    k_max: int,
    eta: ArrayLike,
    intercept: bool,
    steps: ArrayLike | None,
    validation: tuple[Matrix, Vector] | None,
    prior: Any,
) -> Fit:
    """`bgcp` under any rule of selection."""
    data, k_max = checked_data(X, y), checked_count("k_max", k_max)
    check_at_least_zero(eta=eta, steps=steps)
    rows, coalitions = data[0].shape
    held_out = validation and checked_validation(validation, coalitions)
    prior, k_max = checked_prior(prior, coalitions), min(k_max, rows, coalitions)
    return _pursue(data, eta, steps, held_out, prior, select, k_max, bool(intercept))


@partial(jax.jit, static_argnames=("select", "k_max", "intercept"))
def _pursue(
    data: Data,
    eta: Array,
    steps: Array | None,
    held_out: HeldOut | None,
    prior: Array | None,
    select: Selection,
    k_max: int,
    intercept: bool,
) -> Fit:
    problem = Problem.pose(*data, intercept)
    if prior is not None:
        select = with_prior(select, prior, problem.X.episodes)
    length = k_max if steps is None else jnp.minimum(steps, k_max).astype(int)
    end = repeat(length, k_max, partial(step, problem, select, length), init(problem, k_max))

    # Termination: each step taken from ‖r‖₂ ≤ η is masked. That norm is exact only at the end.
    return greedy_fit(problem, end.factor, end.rounding, length, eta, held_out)


def options(
    setting: Setting, *, k_max: Count | None = None, eta: Size = 0.0, intercept: bool | None = None
) -> Arguments:
    """By default it takes K steps, or when tuned as many as the stages allow."""
    arguments = {"eta": eta, "intercept": setting.intercept(intercept)}
    if setting.tuned and k_max is None:
        return arguments
    capacity = support_capacity(setting.max_k if k_max is None else k_max, setting.coalitions)
    return arguments | {"k_max": capacity, "steps": setting.traced_count(k_max)}


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """A tuned path rarely needs over T/2 steps, so it gets more only if it comes near that."""
    if "k_max" in arguments or not setting.tuned:
        return [Stage(arguments)]

    def up_to(steps: int) -> Arguments:
        return {**arguments, "k_max": support_capacity(steps), "steps": setting.traced_count(steps)}

    if setting.counts_columns:
        return [Stage(up_to(min(setting.tune_up_to, setting.coalitions)))]
    if setting.coalitions < setting.episodes:
        return [Stage(up_to(setting.coalitions))]
    half = setting.episodes // 2
    return [Stage(up_to(half), max_support=3 * half // 4), Stage(up_to(setting.episodes))]


def path(problem: Problem, arguments: Arguments) -> Array:
    return jnp.minimum(jnp.arange(arguments["k_max"] + 1, dtype=jnp.int32), arguments["steps"])


def margin(spec: Arguments) -> Margin:
    if spec["k_max"] is not None or spec["eta"]:
        raise InputError("rare needs it to take K steps. Leave out k_max and eta.")
    return least_lead


def least_lead(
    fit: Callable[..., Fit], arguments: Arguments, problem: Problem, is_true: Bool[Array, " m"]
) -> Float[Array, ""]:
    """The least lead, over the K steps, of the best true column over the best false one.

    As differences of cosines with the residual, the leads of all steps are on one scale.
    """
    k, capacity = jnp.count_nonzero(is_true), min(arguments["k_max"], *problem.X.shape)

    def watch(i: Array, carry: tuple[BgcpState, Array]) -> tuple[BgcpState, Array]:
        before, least = carry
        scores = correlation(before)
        lead = jnp.max(jnp.where(is_true, scores, 0)) - jnp.max(jnp.where(is_true, 0, scores))
        lead /= jnp.sqrt(jnp.maximum(before.factor.rss, epsilon()))
        after = step(problem, correlation, k, i, before)
        is_right = take(is_true, first_largest(scores)) & take(after.factor.filled, i)
        lead = jnp.where(is_right, jnp.maximum(lead, _WON_TIE), jnp.minimum(lead, 0))
        return after, jnp.minimum(least, lead)

    start = init(problem, capacity), (k <= capacity).astype(problem.y.norm.dtype)
    return repeat(jnp.minimum(k, capacity), capacity, watch, start)[1]


def max_nonzeros(arguments: Arguments) -> int:
    return int(arguments["k_max"])


BGCP = Estimator(
    bgcp,
    takes="standardized",
    options=options,
    max_nonzeros=max_nonzeros,
    stages=stages,
    tuning=Tuning("steps", path, validation="validation", reported_in="iterations"),
    margin=margin,
    virtual=True,
    column_prior="prior",
    colour="#0072B2",
)
