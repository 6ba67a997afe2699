"""From the steps of a greedy method to its fit: where to stop, and whether rounding decided."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import Index
from pcsg_jax.device.loops import when
from pcsg_jax.device.sparse import spread, sum_of_rows
from pcsg_jax.estimators.parts.cholesky import Cholesky
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.validation import HeldOut, best_steps
from pcsg_jax.estimators.result import Fit, Status

_CLEAR_OF_ROUNDING = 64  # a residual so many times the rounding error leaves the choice to the data


def greedy_fit(
    problem: Problem,
    factor: Cholesky,
    rounding: Float[Array, ""],
    length: Index,
    eta: ArrayLike,
    held_out: HeldOut | None,
) -> Fit:
    """The fit after the last of `length` steps that began with ‖r‖₂ above `eta`.

    `rounding` bounds the error in the factor's correlations. With `held_out`, the fit is after the
    step that predicts those episodes best.
    """
    X, y = problem
    Qty, residual_norms = factor.refined(problem)
    steps = jnp.arange(len(Qty))
    wanted = (residual_norms * y.norm > eta) & (residual_norms > y.rounding) & (steps < length)
    stopped_early = jnp.any(wanted & ~factor.filled)
    status = jnp.int32(Status.OK)
    if held_out is not None:
        best = best_steps(problem, factor, jnp.where(wanted, Qty, 0), length, held_out)
        wanted &= steps < best
        could_go_on = length < jnp.minimum(X.max_rank, jnp.sum(X.usable))
        status = jnp.where((best == length) & could_go_on, Status.PATH_EDGE, status)

    # Past T/2 columns almost any support fits, so the residual falls to rounding whatever y is.
    is_informative = wanted & (2 * steps < X.episodes)
    by_rounding = jnp.any(is_informative & (residual_norms < _CLEAR_OF_ROUNDING * rounding))
    by_rounding = when(
        stopped_early & ~by_rounding & (held_out is None),
        lambda _: _left_a_correlation(problem, factor, rounding),
        by_rounding,
    )
    Qty = jnp.where(wanted, Qty, 0)
    coefficients = spread(factor.coefficients(Qty), factor.chosen, X.shape[1])
    status = jnp.where(by_rounding, Status.PRECISION_LIMIT, status)
    valid = jnp.asarray(eta) >= 0
    return problem.answer(coefficients, status, valid, iterations=jnp.count_nonzero(Qty))


def _left_a_correlation(problem: Problem, factor: Cholesky, rounding: Array) -> Bool[Array, ""]:
    """Whether a column was refused as in the span, though the residual shows that it is not."""
    table, rows = factor.gram_table(problem.X)
    explained = sum_of_rows(factor.coefficients(), table, rows, jnp.sum(factor.filled))
    return jnp.max(jnp.abs(problem.y.correlations - explained)) > 16 * rounding
