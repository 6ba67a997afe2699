"""Bayesian greedy coalition pursuit (Majumdar, Definition 3.1): orthogonal matching pursuit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import Index, epsilon, first_largest, take
from pcsg_jax.device.loops import repeat, when
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.base import Arguments, Estimator, Margin, Setting, Stage, Tuning
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
)
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.greedy import greedy_fit
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.validation import HeldOut, checked_validation
from pcsg_jax.estimators.result import Fit
from pcsg_jax.ranges import Count, Size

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
) -> Fit:
    """Greedily add the column with the largest |X_jᵀr| / ‖X_j‖, and refit by least squares.

    Ties go to the lowest index, and a column in the span of those chosen is never added.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        k_max: The most columns to choose. It is static under `jit`.
        eta: Stop once ‖r‖₂ is at most this. A perfect fit always stops it.
        intercept: Whether to fit one.
        steps: A further limit on the columns, which may be traced.
        validation: Another (X, y). The number of steps that predicts it best is kept.

    Returns:
        The least-squares fit on the chosen columns. `iterations` is their number.

    >>> X = jnp.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1]])
    >>> print(bgcp(X, X @ jnp.array([2, 0, 4]), k_max=3).theta.round(2))
    [2. 0. 4.]
    """
    data, k_max = checked_data(X, y), checked_count("k_max", k_max)
    check_at_least_zero(eta=eta, steps=steps)
    held_out = validation and checked_validation(validation, data[0].shape[1])
    return _bgcp(data, eta, steps, held_out, min(k_max, *data[0].shape), bool(intercept))


class BgcpState(NamedTuple):
    factor: Cholesky  # the support S, the fit on it, and the residual's correlations Xᵀr
    rounding: Float[Array, ""]  # a bound on the error in those correlations


def init(problem: Problem, k_max: int) -> BgcpState:
    """S is empty, and r = y."""
    rounding = jnp.full_like(problem.y.norm, 2 * epsilon())
    return BgcpState(Cholesky.empty(problem, max(k_max, 1)), rounding)


def step(problem: Problem, length: Index, k: Array, state: BgcpState) -> BgcpState:
    """Step k of `length`. Once one is masked, so is each after it."""
    factor, rounding = state

    # Selection: the largest |X_jᵀr| among the columns outside the span of S.
    best = factor.candidate(problem.X, first_largest(jnp.abs(factor.correlations)))

    # Projection: least squares on S and that column.
    factor = factor.refit(k, best, best.is_above(rounding))

    # The new residual's correlations, which only a further step needs.
    factor = when(k + 1 < length, lambda factor: factor.updated(problem.X, k), factor)
    return BgcpState(factor, rounding + factor.rounding_of(k))


@partial(jax.jit, static_argnames=("k_max", "intercept"))
def _bgcp(
    data: Data,
    eta: Array,
    steps: Array | None,
    held_out: HeldOut | None,
    k_max: int,
    intercept: bool,
) -> Fit:
    problem = Problem.pose(*data, intercept)
    length = k_max if steps is None else jnp.minimum(steps, k_max).astype(int)
    end = repeat(length, k_max, partial(step, problem, length), init(problem, k_max))

    # Termination: each step taken from ‖r‖₂ ≤ η is masked. That norm is exact only at the end.
    return greedy_fit(problem, end.factor, end.rounding, length, eta, held_out)


def options(
    setting: Setting, *, k_max: Count | None = None, eta: Size = 0.0, intercept: bool | None = None
) -> Arguments:
    """By default it takes K steps, or when tuned as many as the stages allow."""
    arguments = {"eta": eta, "intercept": setting.intercept(intercept)}
    if setting.tuned and k_max is None:
        return arguments
    capacity = support_capacity(setting.max_k if k_max is None else k_max)
    return arguments | {"k_max": capacity, "steps": setting.traced_count(k_max)}


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """A tuned path rarely needs over T/2 steps, so it gets more only if it comes near that."""
    if "k_max" in arguments or not setting.tuned:
        return [Stage(arguments)]

    def up_to(steps: int) -> Arguments:
        return {**arguments, "k_max": support_capacity(steps), "steps": setting.traced_count(steps)}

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
        scores = jnp.abs(before.factor.correlations)
        lead = jnp.max(jnp.where(is_true, scores, 0)) - jnp.max(jnp.where(is_true, 0, scores))
        lead /= jnp.sqrt(jnp.maximum(before.factor.rss, epsilon()))
        after = step(problem, k, i, before)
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
    tuning=Tuning("steps", path, validation="validation"),
    margin=margin,
    colour="#0072B2",
)
