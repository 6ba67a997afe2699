"""MCP (Zhang 2010) and SCAD (Fan and Li 2001), by coordinate descent (Breheny and Huang 2011)."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax import toolkit
from pcsg_jax.toolkit import (
    Arguments,
    Count,
    Fit,
    InputError,
    Matrix,
    Problem,
    Setting,
    Size,
    Stage,
    Status,
    Vector,
    dot,
    put,
    take,
)

_ENTERING = 8  # the most columns that join the working set at once
_SWEEPS_PER_ROUND = 8  # on an accelerator, where a longer descent goes on in the next round
_WORKING_SETS = (32, 64, 128, 512, 2048)
_CLEAR_OF_ROUNDING = 64
_DEFAULT_C0 = math.sqrt(2)


class MCP(NamedTuple):
    """Its slope falls from λ at 0, to 0 at γλ."""

    gamma: Any

    @property
    def gamma_above(self) -> int:
        return 1

    @property
    def steepest(self) -> Any:
        """The largest slope of `prox`."""
        return 1 / (1 - 1 / self.gamma)

    def prox(self, size: Array, lam: Array) -> Array:
        """The b ≥ 0 that minimises (b - size)²/2 plus the penalty."""
        return jnp.clip((size - lam) / (1 - 1 / self.gamma), 0, size)


class SCAD(NamedTuple):
    """Its slope is λ up to λ, and falls to 0 at γλ."""

    gamma: Any

    @property
    def gamma_above(self) -> int:
        return 2

    @property
    def steepest(self) -> Any:
        """The largest slope of `prox`."""
        return 1 / (1 - 1 / (self.gamma - 1))

    def prox(self, size: Array, lam: Array) -> Array:
        """The b ≥ 0 that minimises (b - size)²/2 plus the penalty."""
        tapered = (size - lam / (1 - 1 / self.gamma)) / (1 - 1 / (self.gamma - 1))
        return jnp.clip(jnp.maximum(size - lam, tapered), 0, size)


def mcp(
    X: Matrix,
    y: Vector,
    lam: ArrayLike,
    gamma: ArrayLike = 3.0,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 10_000,
    working_set: int | None = None,
    start: ArrayLike | None = None,
) -> Fit:
    """Minimise ‖y - Xθ‖²/(2T) + Σ p(|θ_j|), where p'(t) = max(λ - t/γ, 0).

    The penalty applies as if each column had ‖X_j‖² = T. It is not convex, so the path is part of
    the definition (https://doi.org/10.1214/10-AOAS388): λ falls from the least that gives θ̂ = 0,
    by a factor of 10 in 25 steps, and each step descends from the solution before.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        lam: λ.
        gamma: γ, above 1. Values over γλ are not shrunk, and a large γ gives the Lasso.
        intercept: Whether to fit one. It has no penalty.
        max_iter: The most sweeps at one λ.
        working_set: The most columns in a sweep, beyond which the status is `CAPACITY_REACHED`.
            By default, all that a solution can need, up to 2,048. It is static under `jit`.
        start: A θ from which to descend at `lam` alone, in place of the path.

    Returns:
        A point that no change of one θ_j improves. `iterations` counts the sweeps.

    >>> mcp(2 * jnp.eye(4), jnp.array([8.0, 4.0, 1.0, 0.0]), lam=1.0).theta.round(2).tolist()
    [4.0, 1.5, 0.0, 0.0]
    """
    return _fit(MCP(gamma), X, y, lam, intercept, max_iter, working_set, start)


def scad(
    X: Matrix,
    y: Vector,
    lam: ArrayLike,
    gamma: ArrayLike = 3.7,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 10_000,
    working_set: int | None = None,
    start: ArrayLike | None = None,
) -> Fit:
    """As `mcp`, with p'(t) = λ up to t = λ, and max(γλ - t, 0)/(γ - 1) beyond. γ must be above 2.

    >>> scad(2 * jnp.eye(4), jnp.array([8.0, 4.0, 1.0, 0.0]), lam=1.0).theta.round(2).tolist()
    [4.0, 1.0, 0.0, 0.0]
    """
    return _fit(SCAD(gamma), X, y, lam, intercept, max_iter, working_set, start)


def _fit(
    penalty: MCP | SCAD,
    X: Matrix,
    y: Vector,
    lam: ArrayLike,
    intercept: bool,
    max_iter: ArrayLike,
    working_set: int | None,
    start: Any,
) -> Fit:
    data = toolkit.checked_data(X, y)
    rows, columns = data[0].shape
    toolkit.check_at_least_zero(lam=lam, max_iter=max_iter)
    _check_gamma(penalty)
    if start is not None and np.shape(start) != (columns,):
        raise InputError(f"start must have the shape ({columns},), not {np.shape(start)}.")
    slots = _enough_slots(rows, columns) if working_set is None else working_set
    if not toolkit.checked_count("working_set", slots):
        raise InputError("working_set must be at least 1. Leave it out for the largest.")
    start = None if start is None else jnp.asarray(start, float)
    return _solve(data, penalty, lam, max_iter, start, min(slots, columns), bool(intercept))


def _check_gamma(penalty: MCP | SCAD) -> None:
    """At or below the bound, the problem in one θ_j is not convex either."""
    toolkit.check_at_least_zero(gamma=penalty.gamma)
    if not isinstance(penalty.gamma, jax.core.Tracer) and penalty.gamma <= penalty.gamma_above:
        name = type(penalty).__name__
        raise InputError(f"{name} needs a gamma above {penalty.gamma_above}, not {penalty.gamma}.")


def _enough_slots(rows: int, columns: int) -> int:
    return min(columns, 2 * rows + _ENTERING, _WORKING_SETS[-1])


class PathPoint(NamedTuple):
    """A point on the path. Columns and payoffs have the norm 1."""

    beta: Float[Array, " m"]
    correlations: Float[Array, " m"]  # Xᵀr
    position: Int[Array, ""]  # of λ on the path
    sweeps: Int[Array, ""]  # at this λ
    all_sweeps: Int[Array, ""]
    status: Int[Array, ""]
    is_finished: Bool[Array, ""]
    unsettled: Bool[Array, " m"]  # the working set of a descent that has not ended
    length: Float[Array, ""]  # of that descent's latest sweep


@partial(jax.jit, static_argnames=("slots", "intercept"))
def _solve(
    data: toolkit.Data,
    penalty: MCP | SCAD,
    lam: Array,
    max_iter: Array,
    start: Array | None,
    slots: int,
    intercept: bool,
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    is_valid = (lam >= 0) & (penalty.gamma > penalty.gamma_above)
    lam = jnp.where(y.norm > 0, jnp.minimum(lam * jnp.sqrt(X.episodes) / y.norm, 1e9), 1)
    if start is None:
        lams = jnp.maximum(_unit_path(problem), lam)
        beta, correlations = jnp.zeros_like(y.correlations), y.correlations
    else:
        beta = jnp.nan_to_num(start / (X.inverse_norms * y.norm), posinf=0, neginf=0)
        lams, correlations = lam[None], X.rmatvec(y.unit - X.matvec(beta))
    zero, is_sound = jnp.int32(0), is_valid & X.finite & jnp.isfinite(y.norm)
    no_descent = jnp.zeros(beta.shape, bool), jnp.full_like(lam, jnp.inf)
    end = toolkit.while_loop(
        lambda state: ~state.is_finished,
        partial(_round, problem, penalty, lams, max_iter, slots),
        PathPoint(
            beta, correlations, zero, zero, zero, jnp.int32(Status.OK), ~is_sound, *no_descent
        ),
        steps_per_check=1,
    )
    by_rounding = (lam > 0) & (lam < _CLEAR_OF_ROUNDING * _rounding(end.beta))
    status = jnp.where(by_rounding & (end.status == Status.OK), Status.PRECISION_LIMIT, end.status)
    return problem.answer(end.beta, status, is_valid, iterations=end.all_sweeps)


def _unit_path(problem: Problem) -> Float[Array, " n"]:
    """λ on the standardised scale, from the least that gives θ̂ = 0."""
    # Made anew: JAX would keep a shared array in the precision in which it first saw it.
    shares = np.append(10 ** (-np.arange(200) / 25), 0)
    return jnp.max(jnp.abs(problem.y.correlations)) * shares


def _rounding(beta: Array) -> Float[Array, ""]:
    """About the error in a correlation."""
    return 4 * toolkit.epsilon() * (1 + jnp.sqrt(dot(beta, beta)))


def _round(
    problem: Problem,
    penalty: MCP | SCAD,
    lams: Array,
    max_iter: Array,
    slots: int,
    state: PathPoint,
) -> PathPoint:
    """Descend on the support and the columns that most want to join it. If no more do, lower λ."""
    X, y = problem
    lam, rounding = take(lams, state.position), _rounding(state.beta)
    entry = jnp.maximum(lam, y.rounding) + rounding  # the correlation at which a column joins

    def pull(beta: Array, correlations: Array) -> Array:
        return jnp.where(beta == 0, jnp.maximum(jnp.abs(correlations) - entry, 0), 0)

    def update(old: Array, correlation: Array) -> Array:
        z = old + correlation
        stays_out = (old == 0) & (jnp.abs(z) <= entry - rounding / 2)
        return jnp.where(stays_out, 0, jnp.sign(z) * penalty.prox(jnp.abs(z), lam))

    entering = toolkit.among_largest(pull(state.beta, state.correlations), _ENTERING)
    is_member = jnp.where(state.unsettled.any(), state.unsettled, (state.beta != 0) | entering)
    wanted = jnp.sum(is_member, dtype=jnp.int32)
    is_full, count = wanted > slots, jnp.where(wanted > slots, 0, wanted)
    members = toolkit.nonzeros(jnp.where(is_full, 0, is_member.astype(lam.dtype)), slots)[0]
    columns, gram = _columns_and_gram(X, members, count)

    def gather(vector: Array) -> Array:
        return jnp.where(jnp.arange(slots) < count, vector[members], 0)

    origin, at_origin = gather(state.beta), gather(state.correlations)

    # Were it a running sum, rounding would lose small changes, and the values would drift for ever.
    def correlation(j: Array, beta: Array) -> Array:
        return take(at_origin, j) - dot(take(gram, j), beta - origin)

    def goes_on(cycle: Cycle) -> Array:
        return cycle.has_moved & (cycle.number < max_iter)

    last = toolkit.bounded_while_loop(
        goes_on,
        partial(_cycle, update, correlation, penalty.steepest, count),
        Cycle(origin, state.sweeps, state.length, jnp.bool(True)),
        _SWEEPS_PER_ROUND,
    )
    beta = jnp.where(is_full, state.beta, toolkit.spread(last.beta, members, X.shape[1]))
    correlations = X.rmatvec(y.unit - dot(last.beta, columns))
    is_cut = goes_on(last)  # by `_SWEEPS_PER_ROUND`, so the next round resumes this descent
    is_at_limit = last.has_moved & ~is_cut
    is_over = is_at_limit | (~is_cut & ~jnp.any(pull(beta, correlations) > 0))  # at this λ
    status = jnp.where(is_at_limit, Status.ITERATION_LIMIT, state.status)
    return PathPoint(
        beta,
        correlations,
        position=state.position + is_over,
        sweeps=jnp.where(is_over, 0, last.number),
        all_sweeps=state.all_sweeps + last.number - state.sweeps,
        status=jnp.where(is_full, Status.CAPACITY_REACHED, status),
        is_finished=is_full | (is_over & ~(lam > lams[-1])),
        unsettled=is_cut & is_member,
        length=jnp.where(is_cut, last.length, jnp.inf),
    )


def _columns_and_gram(
    X: toolkit.Standardized, members: Int[Array, " k"], count: Array
) -> tuple[Float[Array, "k T"], Float[Array, "k k"]]:
    """Of the first `count` members, with zeros for the others."""

    def add(slot: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        column = X.columns(take(members, slot)[None])[0]
        columns = put(both[0], slot, column)
        return columns, put(both[1], slot, dot(columns, column))

    slots, zeros = len(members), partial(jnp.zeros, dtype=X.means.dtype)
    empty = zeros((slots, X.shape[0])), zeros((slots, slots))
    columns, lower = toolkit.repeat(count, slots, add, empty)
    return columns, jnp.where(jnp.tri(slots, dtype=bool), lower, lower.T)


class Cycle(NamedTuple):
    """On the working set."""

    beta: Float[Array, " k"]
    number: Int[Array, ""]
    length: Float[Array, ""]  # the largest change in a value
    has_moved: Bool[Array, ""]


def _cycle(update: Any, correlation: Any, steepest: Array, count: Array, before: Cycle) -> Cycle:
    """Each member in turn takes its best value, given the others."""

    def visit(j: Array, beta: Array) -> Array:
        return put(beta, j, update(take(before.beta, j), correlation(j, beta)))

    beta = toolkit.repeat(count, len(before.beta), visit, before.beta)
    length, rounding = jnp.max(jnp.abs(beta - before.beta)), _rounding(beta)
    # `prox` magnifies rounding errors, which can then toss a value to and fro for ever.
    is_circling = (length >= before.length) & (length <= steepest * rounding / 2)
    return Cycle(beta, before.number + 1, length, (length > rounding / 4) & ~is_circling)


def _options_of(default: MCP | SCAD) -> Any:
    def options(
        setting: Setting,
        *,
        lam: Size | None = None,
        c0: Size = _DEFAULT_C0,
        gamma: Size = default.gamma,
        max_iter: Count = 10_000,
        intercept: bool | None = None,
    ) -> Arguments:
        """By default λ = c₀σ√(log m / T), as for the Lasso."""
        own_c0 = None if c0 == _DEFAULT_C0 else c0
        if lam is not None and own_c0 is not None:
            raise InputError("Give lam or c0, not both.")
        toolkit.refuse_with_tuning(setting, lam=lam, c0=own_c0)
        _check_gamma(type(default)(gamma))
        told = toolkit.Told(
            "sigma", factor=c0 * (math.log(setting.coalitions) / setting.episodes) ** 0.5
        )
        by_sigma = told if setting.sigma is None else told.value(setting.sigma)
        return {
            "lam": by_sigma if lam is None else lam,
            "gamma": gamma,
            "max_iter": setting.traced_count(max_iter),
            "intercept": setting.intercept(intercept),
        }

    return options


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """Growing working sets."""
    if arguments.get("working_set") is not None:
        return [Stage(arguments)]
    tuned = setting.tune_up_to if setting.counts_columns else _WORKING_SETS[0]
    enough = _enough_slots(setting.episodes, setting.coalitions)
    most = next(size for size in _WORKING_SETS if size >= enough)
    least = min((tuned if setting.tuned else setting.k) + _ENTERING, most)
    sizes = (min(size, setting.coalitions) for size in _WORKING_SETS if least <= size <= most)
    return [Stage({**arguments, "working_set": size}) for size in sizes]


def path(problem: Problem, arguments: Arguments) -> Array:
    """The values that a direct call passes through."""
    X, y = problem
    return _unit_path(problem) * y.norm / jnp.sqrt(X.episodes)


def tune_up_to(setting: Setting) -> int:
    """Unshrunk values on T/2 of many columns fit noise so well that even EBIC prefers them."""
    return setting.episodes // (4 if setting.coalitions >= setting.episodes else 2)


def scratch(arguments: Arguments, rows: int, coalitions: int) -> int:
    slots = arguments.get("working_set") or _enough_slots(rows, coalitions)
    return int(slots * (rows + 2 * slots))


MCP_RECORD = toolkit.Estimator(
    mcp,
    takes="standardized",
    options=_options_of(MCP(3.0)),
    max_nonzeros=lambda arguments: arguments.get("working_set"),
    stages=stages,
    tuning=toolkit.Tuning("lam", path, warm_start="start", up_to=tune_up_to),
    scratch=scratch,
    virtual=True,
    colour="#882255",
)
SCAD_RECORD = replace(
    MCP_RECORD, fit=scad, name="scad", options=_options_of(SCAD(3.7)), colour="#117733"
)
