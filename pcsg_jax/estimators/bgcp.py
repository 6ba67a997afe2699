"""Bayesian greedy coalition pursuit (Majumdar, Definition 3.1): orthogonal matching pursuit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.device.arrays import Index, epsilon, first_largest, take
from pcsg_jax.device.loops import repeat, when
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.parts.checks import Data, check_at_least_zero, checked_count, checked_data
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.validation import HeldOut, checked_validation, cut_where_best
from pcsg_jax.estimators.result import Fit


def bgcp(
    X: Any,
    y: Any,
    k_max: int,
    eta: ArrayLike = 0.0,
    intercept: bool = False,
    *,
    steps: ArrayLike | None = None,
    validation: tuple[Any, Any] | None = None,
) -> Fit:
    """Greedily add the column with the largest |X_jᵀr| / ‖X_j‖, and refit by least squares.

    `X` is (T, m), and `y` (T,).
    It stops at `k_max` columns, at ‖r‖₂ ≤ `eta`, or at a perfect fit. Ties go to the lowest
    index, and a column in the span of those chosen is never added. `steps` is a further limit
    that, unlike `k_max`, may be traced. With `validation`, another (X, y), it keeps the number of
    steps that predicts those best.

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
    rounding: Float[Array, ""]  # how far off those correlations may be by now

    @classmethod
    def initial(cls, problem: Problem, k_max: int) -> "BgcpState":
        """S is empty, and r = y."""
        return cls(
            Cholesky.empty(problem, max(k_max, 1)), jnp.full_like(problem.y.norm, 2 * epsilon())
        )


def step(problem: Problem, length: Index, k: Array, state: BgcpState) -> BgcpState:
    """Step k of the definition. Once one is masked, so is each after it."""
    factor, rounding = state

    # Selection: the largest |X_jᵀr| among the columns outside the span of S.
    best = factor.candidate(problem.X, first_largest(jnp.abs(factor.correlations)))

    # Steps that chase rounding errors would amplify them without bound.
    accepted = jnp.abs(best.correlation) > rounding
    accepted &= best.squared_distance >= 4 * epsilon() * (1 + best.amplification)

    # Projection: least squares on the new S.
    factor = factor.refit(k, best, accepted)

    # The residual's new correlations, which only a further step needs.
    factor = when(k + 1 < length, lambda factor: factor.updated(problem.X, k), factor)
    moved = jnp.abs(take(factor.Qty, k) * take(factor.L_inv, k))
    return BgcpState(factor, rounding + epsilon() * jnp.sum(moved))


@partial(jax.jit, static_argnames=("k_max", "intercept"))
def _bgcp(
    data: Data,
    eta: Array,
    steps: Array | None,
    held_out: HeldOut | None,
    k_max: int,
    intercept: bool,
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)

    length = k_max if steps is None else jnp.minimum(steps, k_max).astype(int)
    factor = repeat(
        length, k_max, partial(step, problem, length), BgcpState.initial(problem, k_max)
    ).factor

    # Termination: each step taken from ‖r‖ ≤ η is masked. That norm is exact only now.
    Qty, residual_norms = factor.refined(problem)
    going_on = (residual_norms * y.norm > eta) & (residual_norms > y.rounding)
    Qty = jnp.where(going_on, Qty, 0)
    if held_out is not None:
        Qty = cut_where_best(problem, factor, Qty, length, held_out)

    coefficients = spread(factor.coefficients(Qty), factor.chosen, X.shape[1])
    taken = jnp.count_nonzero(Qty)
    return problem.answer(coefficients, valid_options=eta >= 0, iterations=taken)
