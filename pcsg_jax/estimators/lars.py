"""The Lasso by homotopy (Osborne, Presnell and Turlach 2000; Efron et al. 2004).

The solution is piecewise linear in λ. Between two knots the support S and its signs s are fixed,
and as λ falls by γ, the coefficients rise by γd with G_SS d = s, and Xᵀr falls by γa with a = G d.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.common.ranges import Count, Size
from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon, first_largest, put, take
from pcsg_jax.device.loops import rarely, when, while_loop
from pcsg_jax.device.sparse import spread, sum_of_rows
from pcsg_jax.estimators import lasso
from pcsg_jax.estimators.base import Arguments, Setting, Stage, Tuning
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    check_at_least_zero,
    checked_count,
    checked_data,
)
from pcsg_jax.estimators.parts.continuation import Continuation
from pcsg_jax.estimators.parts.objective import Penalty
from pcsg_jax.estimators.parts.problem import LARGEST_TABLE, Problem, span_tolerance
from pcsg_jax.estimators.parts.pruning import Pruning
from pcsg_jax.estimators.result import Fit, Status

_CAPACITIES = (32, 128, 256, 512, 1024, 2048)
_KNOTS_PER_SLOT = 16
_SPARE_SLOTS = 32  # in the working set of a correction


def lars(
    X: Matrix,
    y: Vector,
    lam: ArrayLike = 0.0,
    intercept: bool = False,
    standardize: bool = False,
    *,
    positive: bool = False,
    threshold: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    refit: bool = False,
    k_max: int | None = None,
) -> Fit:
    """Minimise ‖y - Xθ‖²/(2T) + λ‖θ‖₁, by following the solution from θ = 0 down to λ.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        lam: λ. Zero gives basis pursuit.
        intercept: Whether to fit one. It has no penalty.
        standardize: Whether to apply λ as if each column had ‖X_j‖² = T.
        positive: Whether to require θ ≥ 0.
        threshold: Afterwards, drop each |θ_j| at or below this.
        keep: Afterwards, leave only the so many largest.
        refit: Whether to fit what is left by least squares.
        k_max: The largest support on the way. By default T or m, up to 2,048.

    Returns:
        The fit. `iterations` counts the knots.

    >>> lars(jnp.eye(2), jnp.array([3.0, 0.5]), lam=0.5).theta.round(2).tolist()
    [2.0, 0.0]
    """
    data = checked_data(X, y)
    check_at_least_zero(lam=lam, threshold=threshold, keep=keep)
    shape = data[0].shape
    most = (
        min(_CAPACITIES[-1], LARGEST_TABLE // shape[1])
        if k_max is None
        else checked_count("k_max", k_max)
    )
    flags = map(bool, (intercept, standardize, positive))
    return _lars(
        data, lam, Pruning(threshold, keep, bool(refit)), max(min(most, *shape), 1), *flags
    )


class Knot(NamedTuple):
    """A point of the path. A slot is empty where its sign is 0, and so are its row and column."""

    lam: Float[Array, ""]
    indices: Int[Array, " k"]
    signs: Float[Array, " k"]
    can_enter: Bool[Array, " m"]
    state: Float[Array, " m+k"]  # -Xᵀr, and then the coefficients
    velocity: Float[Array, " m+k"]  # a, and then d
    table: Float[Array, "k m+k"]  # for orthonormal q_i that span S: Xᵀq_i, and q_i's weights on S
    used: Int[Array, ""]  # no slot from here on has been filled
    knots: Int[Array, ""]
    is_full: Bool[Array, ""]


def step(problem: Problem, penalty: Penalty, knot: Knot) -> Knot:
    """Go to the next knot, where a column enters or leaves; or else to the end."""
    size, weights, to_end = problem.X.shape[1], penalty.weights, knot.lam - penalty.lam
    correlations, a, d = -knot.state[:size], knot.velocity[:size], knot.velocity[size:]

    # An event shows at the end of the segment, as a broken condition. Rounding alone makes none.
    at_end = correlations - to_end * a
    side = jnp.ones_like(a) if penalty.positive else jnp.sign(at_end)
    excess = side * at_end - penalty.lam * weights
    enters = knot.can_enter & (excess > 4 * epsilon()) & (weights > side * a)
    overshoot = -knot.signs * (knot.state[size:] + to_end * d)
    leaves = (overshoot > 16 * epsilon()) & (knot.signs * d < 0)
    # Each is how far λ still is from its target at the event.
    left_at = jnp.concatenate(
        [
            jnp.where(enters, excess / (weights - side * a), 0),
            jnp.where(leaves, overshoot / jnp.abs(d), 0),
        ]
    )
    event = first_largest(left_at)
    left = jnp.minimum(take(left_at, event), to_end)
    state = knot.state + (to_end - left) * knot.velocity
    knot = knot._replace(lam=penalty.lam + left, state=state, knots=knot.knots + 1)
    sign = take(side, jnp.minimum(event, size - 1))
    knot = when((left > 0) & (event < size), partial(add, problem, weights, event, sign), knot)
    return when((left > 0) & (event >= size), partial(drop, event - size), knot)


def add(problem: Problem, weights: Array, column: Array, sign: Array, knot: Knot) -> Knot:
    """The Cholesky update. A column in the span of S is only barred from entering."""
    column, slots = (
        jnp.minimum(column, len(weights) - 1),
        jnp.arange(len(knot.signs), dtype=jnp.int32),
    )
    slot = jnp.min(jnp.where(knot.signs == 0, slots, len(slots) - 1))
    overlaps = take(knot.table, column, axis=1)
    squared_distance = 1 - dot(overlaps, overlaps)
    projection = sum_of_rows(overlaps, knot.table, slots, knot.used)
    # The distance is a difference, whose rounding error grows with the column's regression on S.
    regression = projection[len(weights) :]
    least = jnp.maximum(span_tolerance(), 16 * epsilon() * dot(regression, regression))
    is_independent = (squared_distance > least) & (
        jnp.count_nonzero(knot.signs) < problem.X.max_rank
    )
    has_free_slot = take(knot.signs, slot) == 0
    scale = jnp.where(is_independent & has_free_slot, lax.rsqrt(squared_distance), 0)
    own = jnp.concatenate([problem.X.gram_row(column), slots == slot])
    row = scale * (own - projection)
    shortfall = sign * take(weights, column) - take(knot.velocity, column)
    return knot._replace(
        indices=put(knot.indices, slot, jnp.where(has_free_slot, column, take(knot.indices, slot))),
        signs=put(knot.signs, slot, take(knot.signs, slot) + sign * (scale > 0)),
        can_enter=put(knot.can_enter, column, False),
        velocity=knot.velocity + shortfall * scale * row,
        table=put(knot.table, slot, take(knot.table, slot) + row),
        used=jnp.maximum(knot.used, slot + 1),
        is_full=is_independent & ~has_free_slot,
    )


def drop(slot: Array, knot: Knot) -> Knot:
    """The downdate. A Householder reflection turns q_slot into the direction that S loses."""
    size, slots = len(knot.can_enter), jnp.arange(len(knot.signs), dtype=jnp.int32)
    slot = jnp.maximum(slot, 0)
    weights = take(knot.table, size + slot, axis=1)
    lost = sum_of_rows(weights, knot.table, slots, knot.used)
    length = jnp.copysign(jnp.linalg.norm(weights), take(weights, slot))
    normal = weights + length * (slots == slot)
    image = divide_or_zero(2 * (lost + length * take(knot.table, slot)), dot(normal, normal))
    stays = jnp.arange(len(lost)) != size + slot
    velocity = knot.velocity - divide_or_zero(take(knot.velocity, size + slot), length**2) * lost
    return knot._replace(
        signs=put(knot.signs, slot, 0),
        can_enter=put(knot.can_enter, take(knot.indices, slot), True),
        state=knot.state * stays,
        velocity=velocity * stays,
        table=jnp.where((slots != slot)[:, None] & stays, knot.table - jnp.outer(normal, image), 0),
    )


def certified(problem: Problem, penalty: Penalty, end: Knot) -> tuple[Float[Array, " m"], Array]:
    """The coefficients, refined against the true residual, and whether they are optimal."""
    X, y = problem
    size, penalties = X.shape[1], penalty.at(penalty.lam)
    L_inv, values = end.table[:, size:], end.state[size:]
    residual = y.unit - X.matvec(spread(values, end.indices, size))
    correlations = X.rmatvec(residual)
    gradient = dot(L_inv, correlations[end.indices] - penalties[end.indices] * end.signs)
    correction = dot(gradient, end.table)
    values, correlations = values + correction[size:], correlations - correction[:size]
    is_perfect = dot(residual, residual) - dot(gradient, gradient) <= y.rounding**2
    is_noise = values**2 <= (y.rounding / 2) ** 2 * dot(jnp.ones_like(values), L_inv**2)
    values = jnp.where(is_perfect & is_noise, 0, values)

    # At λ = 0 the correlations say nothing. Their limit over λ is a, which is the certificate.
    is_limit = is_perfect & (penalty.lam == 0)
    a = X.rmatvec(X.matvec(spread(end.velocity[size:], end.indices, size)))
    duals = jnp.where(is_limit, a, correlations)
    bounds = jnp.where(is_limit, penalty.weights, penalties)
    slack = epsilon() ** 0.5 * bounds / 2
    is_feasible = jnp.all((duals if penalty.positive else jnp.abs(duals)) <= bounds + slack)
    is_tight = jnp.all(
        end.signs * duals[end.indices] >= jnp.abs(end.signs) * (bounds - slack)[end.indices]
    )
    is_settled = jnp.linalg.norm(correction[size:]) < epsilon() ** 0.5
    is_optimal = is_feasible & is_tight & is_settled & jnp.all(values * end.signs >= 0)
    return spread(values, end.indices, size), is_optimal & (is_limit | ~penalty.is_small())


@partial(jax.jit, static_argnames=("capacity", "intercept", "standardize", "positive"))
def _lars(
    data: Data,
    lam: Array,
    pruning: Pruning,
    capacity: int,
    intercept: bool,
    standardize: bool,
    positive: bool,
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    size, penalty = X.shape[1], Penalty.of(problem, lam, standardize, positive)
    zeros, zero = jnp.zeros(capacity, y.norm.dtype), jnp.int32(0)
    state = jnp.concatenate([-y.correlations, zeros])
    largest = jnp.maximum(penalty.lambda_max(y.correlations), penalty.lam)
    table, indices = jnp.outer(zeros, state), jnp.zeros(capacity, jnp.int32)
    start = Knot(largest, indices, zeros, X.usable, state, 0 * state, table, zero, zero, zero > 0)

    def unfinished(knot: Knot) -> Array:
        return (knot.lam > penalty.lam) & ~knot.is_full & (knot.knots < _KNOTS_PER_SLOT * capacity)

    end = while_loop(unfinished, partial(step, problem, penalty), start)
    coefficients, is_optimal = certified(problem, penalty, end)

    # Ties between dependent columns, and knots within rounding of each other, can mislead the path.
    def correct(_: tuple[Array, Array]) -> tuple[Array, Array]:
        slots = min(capacity + _SPARE_SLOTS, size)
        near = jnp.maximum(coefficients, 0) if positive else coefficients
        last = Continuation(problem, penalty, slots).solve(jnp.nan_to_num(near))
        return last.members.scatter(last.coefficients, size), last.status

    status = jnp.int32(jnp.where(end.is_full, Status.CAPACITY_REACHED, Status.OK))
    coefficients, status = rarely(~is_optimal & ~end.is_full, correct, (coefficients, status))
    gram_times, units = penalty.objective(problem, penalty.lam).gram_times, X.inverse_norms * y.norm
    coefficients, refitted = pruning.apply(gram_times, y.correlations, coefficients, units)
    status = jnp.where((status == Status.OK) & ~refitted, Status.PRECISION_LIMIT, status)
    return problem.answer(coefficients, status, lam >= 0, iterations=end.knots)


def options(
    setting: Setting,
    *,
    lam: Size | None = None,
    c0: Size = lasso.DEFAULT_C0,
    standardize: bool = True,
    positive: bool = False,
    threshold: Size | None = None,
    keep: Count | Literal["k"] | None = None,
    refit: bool = False,
    intercept: bool | None = None,
) -> Arguments:
    """The defaults are those of the other Lasso methods."""
    arguments = lasso.options(
        setting,
        lam=lam,
        c0=c0,
        standardize=standardize,
        positive=positive,
        threshold=threshold,
        keep=keep,
        refit=refit,
        intercept=intercept,
    )
    return {name: value for name, value in arguments.items() if name not in ("tol", "max_iter")}


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """The capacity grows from about 3K until it holds any support."""
    if "k_max" in arguments:
        return [Stage(arguments)]
    most = min(setting.episodes, setting.coalitions, setting.affordable_columns)
    enough = next((size for size in _CAPACITIES if size >= most), _CAPACITIES[-1])
    least = min(_CAPACITIES[1] if setting.tuned else 3 * setting.max_k, enough)
    return [Stage({**arguments, "k_max": size}) for size in _CAPACITIES if least <= size <= enough]


def max_nonzeros(arguments: Arguments) -> int:
    return int(arguments["k_max"] or _CAPACITIES[-1]) + _SPARE_SLOTS


def scratch(arguments: Arguments, rows: int, coalitions: int) -> int:
    slots = min(max_nonzeros(arguments), coalitions)
    return slots * (coalitions + rows + 3 * slots)


LARS = replace(
    lasso.FISTA,
    fit=lars,
    name="lars",
    options=options,
    max_nonzeros=max_nonzeros,
    stages=stages,
    tuning=Tuning("lam", lasso.path),
    scratch=scratch,
    colour="#CC6677",
)
