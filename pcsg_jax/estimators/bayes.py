"""Bayesian pursuit: local search for the support with the highest posterior."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.ranges import Positive, PositiveSize, Probability, Size
from pcsg_jax.device.arrays import choose, divide_or_zero, epsilon, first_largest
from pcsg_jax.device.loops import repeat, when, while_loop
from pcsg_jax.device.padding import ROW_UNIT, bucket_size
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.base import Arguments, Estimator, Setting, Stage, growing_capacity
from pcsg_jax.estimators.parts.capacity import needs_more_slots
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
from pcsg_jax.estimators.parts.evidence import Evidence, Posterior, is_unresolved, resolution
from pcsg_jax.estimators.parts.problem import Problem, span_tolerance
from pcsg_jax.estimators.parts.sweep import Additions, Sweep
from pcsg_jax.estimators.result import Fit, Status

_MOVES_PER_SLOT = 16
_LARGEST_CAPACITY = 256
_LOOK_AHEAD = 3
_LEAST_GAIN = 1e-3  # in the log posterior, for a look ahead to be followed by another


def bayes_pursuit(
    X: Matrix,
    y: Vector,
    k_max: int,
    intercept: bool = False,
    *,
    sigma: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    prior: Any = None,
    sizes: Any = None,
    totals: Any = None,
    start: Any = None,
) -> Fit:
    """Take the best single add, drop or swap until none raises the support's posterior.

    By default the log posterior of a support of size k, with R² and n degrees of freedom, is
    log(k!/(2m)ᵏ) - (k/2) log(1 + g) - (n/2) log(1 - R² g/(1 + g)), at the likeliest g.

    Args:
        X: The design, (T, m).
        y: The payoffs, (T,).
        k_max: A capacity; the posterior picks the size. The search starts from a greedy support
            this large.
        intercept: Whether to fit one.
        sigma: The noise's standard deviation. It is estimated unless given.
        tau: The standard deviation of a true value, for a normal slab in place of the g-prior.
        prior: The probability that a coalition matters: one number, or one for each.
        sizes: Each column's number of members, for a prior by size in place of `prior`. With k_s
            of the m_s columns of each size it is 1 / Π C(m_s, k_s), halved for each column beyond
            two, and g is at least T. The search then also looks three additions ahead.
        totals: For each column, m_s, where X holds only some of the candidates.
        start: Flags for the columns to start from, in place of the greedy support.

    Returns:
        The least-squares fit on the support, or with `tau` the posterior mean.

    >>> X = jax.random.normal(jax.random.key(0), (40, 100))
    >>> y = 3 * X[:, 7] - 2 * X[:, 42] + 0.1 * jax.random.normal(jax.random.key(1), (40,))
    >>> jnp.flatnonzero(bayes_pursuit(X, y, k_max=10).support).tolist()
    [7, 42]
    """
    data, k_max = checked_data(X, y), checked_count("k_max", k_max)
    rows, coalitions = data[0].shape
    check_at_least_zero(sigma=sigma, tau=tau)
    if k_max == 0:
        raise InputError("k_max must be at least 1: it is the capacity for the support.")
    prior = checked_prior(prior, coalitions)
    if (sizes is None and totals is not None) or (sizes is not None and prior is not None):
        raise InputError("Give sizes or prior, not both; and totals only with sizes.")
    sizes, totals, start = (
        _per_column(name, values, coalitions)
        for name, values in {"sizes": sizes, "totals": totals, "start": start}.items()
    )
    capacity = min(k_max, rows, coalitions)
    return _bayes(data, sigma, tau, prior, capacity, bool(intercept), sizes, totals, start)


def _per_column(name: str, values: Any, coalitions: int) -> Any:
    if values is None:
        return None
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    if values.shape != (coalitions,) or values.dtype.kind not in "biuf":
        raise InputError(f"{name} must have one number per coalition ({coalitions}).")
    return values


class Search(NamedTuple):
    """The state of the local search."""

    sweep: Sweep
    column_terms: Float[Array, ""]
    moves: Int[Array, ""]
    improving: Bool[Array, ""]

    @property
    def evidence(self) -> Evidence:
        return Evidence(jnp.sum(self.sweep.filled), self.sweep.rss, self.column_terms)


class Attempt(NamedTuple):
    """A search from the greedy support, or a second one from the empty support."""

    search: Search
    last_move: Int[Array, ""]
    is_first: Bool[Array, ""]


class Move(NamedTuple):
    """Empty `slot` and then add `column`; -1 skips either half."""

    slot: Array
    column: Array
    evidence: Evidence

    def only_if(self, allowed: Array) -> "Move":
        rss = jnp.where(allowed, self.evidence.rss, jnp.inf)
        return self._replace(evidence=self.evidence._replace(rss=rss))


@partial(jax.jit, static_argnames=("capacity", "intercept"))
def _bayes(
    data: Data,
    sigma: Array | None,
    tau: Array | None,
    prior: Array | None,
    capacity: int,
    intercept: bool,
    sizes: Array | None = None,
    totals: Array | None = None,
    first: Array | None = None,
) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    valid = jnp.bool(True)
    if sigma is not None:
        valid &= sigma >= 0
    if tau is not None:
        valid &= tau > 0
    if prior is not None:
        valid &= jnp.all((prior >= 0) & (prior <= 1))
    if sizes is not None:
        if totals is None:
            ordered = jnp.sort(sizes)
            totals = jnp.searchsorted(ordered, sizes, "right") - jnp.searchsorted(ordered, sizes)
        valid &= jnp.all(jnp.isfinite(sizes) & jnp.isfinite(totals) & (totals >= X.usable))
    if tau is not None and sigma is None:
        pilot = _bayes((X, y), None, None, prior, capacity, intercept, sizes, totals, first)
        fitted = X.matvec(divide_or_zero(pilot.theta, X.inverse_norms))
        degrees = jnp.maximum(X.episodes - intercept - jnp.sum(pilot.support), 1)
        sigma = jnp.linalg.norm(y.norm * y.unit - fitted) / jnp.sqrt(degrees)

    posterior = Posterior.of(problem, sigma, tau, prior)
    if sizes is not None and totals is not None:
        posterior = posterior.with_sizes(sizes, totals)
    max_size = posterior.max_size(capacity)
    start = greedy_start(problem, posterior, capacity, None if first is None else first != 0)
    end = (_search if sizes is None else _search_ahead)(problem, posterior, start, max_size)

    size = end.evidence.size
    is_full = (size >= max_size) & end.sweep.outside.any()
    is_cut_short = is_full | needs_more_slots(problem, posterior, start.sweep, end.sweep)
    if first is not None:  # a start tells nothing of the capacity, unless it did not fit in
        is_cut_short |= jnp.sum(first != 0) > capacity
    status = jnp.where(is_cut_short, Status.CAPACITY_REACHED, Status.OK)
    status = jnp.where(end.improving, Status.ITERATION_LIMIT, status)
    refined, rss = end.sweep.refined(problem, posterior.ridge)
    status = jnp.where(
        (status == Status.OK) & is_unresolved(problem, rss), Status.PRECISION_LIMIT, status
    )
    coefficients = spread(refined, end.sweep.indices, X.shape[1])
    score = jnp.where(size > 0, posterior.score(end.evidence), 0)
    return problem.answer(coefficients, status, valid, iterations=end.moves, log_posterior=score)


def greedy_start(
    problem: Problem, posterior: Posterior, capacity: int, among: Array | None = None
) -> Search:
    """Fill the slots with the best columns in turn, whether or not they raise the posterior."""
    allowed = problem.X.usable if among is None else problem.X.usable & among

    def add(slot: Array, state: tuple[Cholesky, Evidence]) -> tuple[Cholesky, Evidence]:
        factor, before = state
        additions = Additions(allowed, factor.correlations, factor.squared_distance)
        odds = posterior.given(factor.chosen, factor.filled)
        column, after = _best_column(odds, before, additions)
        candidate = factor.candidate(problem.X, column)
        accepted = before.rss - after.rss > problem.y.rounding**2
        accepted &= before.rss > resolution()
        accepted &= candidate.squared_distance > span_tolerance() * candidate.amplification
        factor = factor.refit(slot, candidate, accepted).updated(problem.X, slot, posterior.ridge)
        return factor, choose(accepted, after, before)

    zero = jnp.zeros_like(problem.y.norm)
    start = (
        Cholesky.empty(problem, capacity, posterior.ridge),
        Evidence(jnp.int32(0), zero + 1, zero),
    )
    # Near as many columns as episodes, the inverse would be too inexact to search from.
    size = jnp.clip(posterior.degrees // 2, 1, capacity).astype(jnp.int32)
    size = size if among is None else jnp.minimum(size, jnp.sum(allowed, dtype=size.dtype))
    factor, evidence = repeat(size, capacity, add, start)
    return Search(Sweep.of(problem, factor), evidence.column_terms, evidence.size, jnp.bool(True))


def _search(problem: Problem, posterior: Posterior, start: Search, max_size: Array) -> Search:
    capacity = len(start.sweep.indices)

    def improve(search: Search) -> Search:
        odds = posterior.given(search.sweep.indices, search.sweep.filled)
        moves = _best_add(odds, search), *_best_drop_and_swap(odds, search)
        table = jax.tree.map(lambda *leaves: jnp.stack(leaves), *moves)
        scores = jnp.where(
            table.evidence.size <= max_size, posterior.score(table.evidence), -jnp.inf
        )
        scores = jnp.where(jnp.isfinite(table.evidence.rss), scores, -jnp.inf)
        best = jnp.argmax(scores)
        move = jax.tree.map(lambda leaf: leaf[best], table)
        better = scores[best] > posterior.score(search.evidence)
        return _apply(problem, posterior, search, move, better)

    def unfinished(state: Attempt) -> Array:
        return state.search.improving & (state.search.moves < state.last_move)

    def step(state: Attempt) -> Attempt:
        state = state._replace(search=improve(state.search))
        # An optimum that is worse than no coalition at all gets a second search, from there.
        evidence = state.search.evidence
        poor = (evidence.size > 0) & (posterior.score(evidence) < 0)
        return when(poor & state.is_first & ~unfinished(state), from_nothing, state)

    def from_nothing(_: Any) -> Attempt:
        sweep = Sweep.empty(problem, capacity, posterior.ridge)
        search = Search(sweep, jnp.zeros_like(sweep.rss), jnp.int32(0), jnp.bool(True))
        return Attempt(search, most, jnp.bool(False))

    most = jnp.int32(_MOVES_PER_SLOT * capacity)
    return while_loop(unfinished, step, Attempt(start, start.moves + most, jnp.bool(True))).search


def _search_ahead(problem: Problem, posterior: Posterior, start: Search, max_size: Array) -> Search:
    """From each optimum, force a few additions and search again, for as long as that gains.

    Nested coalitions with opposite values help only together, so no single move reaches them.
    """

    def force(_: Array, search: Search) -> Search:
        move = _best_add(posterior.given(search.sweep.indices, search.sweep.filled), search)
        is_possible = jnp.isfinite(move.evidence.rss) & (move.evidence.size <= max_size)
        return _apply(problem, posterior, search, move, is_possible)

    def attempt(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        best, number, _ = state
        ahead = repeat(jnp.where(number > 0, _LOOK_AHEAD, 0), _LOOK_AHEAD, force, best)
        end = _search(problem, posterior, ahead._replace(improving=jnp.bool(True)), max_size)
        gain = posterior.score(end.evidence) - posterior.score(best.evidence)
        is_new = jnp.any(end.sweep.outside != best.sweep.outside)
        is_better = (number == 0) | (is_new & (gain > _LEAST_GAIN))
        return choose(is_better, end, best), number + 1, is_better

    def unfinished(state: tuple[Search, Array, Array]) -> Array:
        return state[2] & (state[1] <= max_size)

    return while_loop(unfinished, attempt, (start, jnp.int32(0), jnp.bool(True)))[0]


def _apply(
    problem: Problem, posterior: Posterior, search: Search, move: Move, accepted: Array
) -> Search:
    sweep = when(accepted & (move.slot >= 0), lambda s: s.drop(move.slot), search.sweep)
    sweep = when(
        accepted & (move.column >= 0), lambda s: s.add(problem, move.column, posterior.ridge), sweep
    )
    column_terms = jnp.where(accepted, move.evidence.column_terms, search.column_terms)
    return Search(sweep, column_terms, search.moves + accepted, accepted)


def _best_add(posterior: Posterior, search: Search) -> Move:
    sweep = search.sweep
    column, evidence = _best_column(posterior, search.evidence, sweep.additions())
    return Move(jnp.int32(-1), column, evidence).only_if(sweep.can_take(column))


def _best_drop_and_swap(posterior: Posterior, search: Search) -> tuple[Move, Move]:
    sweep, now, pivots = search.sweep, search.evidence, search.sweep.pivots
    losses = jnp.where(sweep.filled, sweep.coefficients**2 / pivots, jnp.inf)
    terms = now.column_terms - posterior.without().column_term(sweep.indices, 1 / pivots)
    dropped = Evidence(jnp.full(len(pivots), now.size - 1), now.rss + losses, terms)

    def swap(slot: Array, without: Evidence) -> tuple[Array, Evidence]:
        odds = posterior if posterior.by_size is None else posterior.without(sweep.indices[slot])
        return _best_column(odds, without, sweep.additions(slot))

    # The margin keeps rounding from swapping equivalent columns back and forth.
    with_margin = dropped._replace(rss=dropped.rss + 256 * epsilon() * losses)
    slots = jnp.arange(len(pivots), dtype=jnp.int32)
    columns, swapped = jax.vmap(swap)(slots, with_margin)

    def best(columns: Array, evidence: Evidence) -> Move:
        slot = _best(posterior, evidence)
        return Move(slot, columns[slot], jax.tree.map(lambda leaf: leaf[slot], evidence))

    drop, exchange = best(jnp.full_like(slots, -1), dropped), best(columns, swapped)
    return drop, exchange.only_if(sweep.can_take(exchange.column, exchange.slot))


def _best_column(
    posterior: Posterior, base: Evidence, additions: Additions
) -> tuple[Array, Evidence]:
    """The best column to add to a support, with its evidence: rss is ∞ if none can be."""
    gains = additions.gains()

    def with_columns(columns: Array | slice) -> Evidence:
        terms = posterior.column_term(columns, additions.squared_distance[columns])
        return Evidence(base.size + 1, base.rss - gains[columns], base.column_terms + terms)

    if posterior.treats_columns_alike:
        column = first_largest(gains)
    else:
        column = _best(posterior, with_columns(slice(None)))
    return column, with_columns(column)


def _best(posterior: Posterior, candidates: Evidence) -> Array:
    """The best of several supports of one size."""
    if posterior.treats_columns_alike:
        return jnp.argmin(candidates.rss).astype(jnp.int32)
    scores = jnp.where(jnp.isfinite(candidates.rss), posterior.score(candidates), -jnp.inf)
    is_best = scores == jnp.max(scores)  # within `argmax`, the logarithms would not vectorise
    return first_largest(is_best.astype(scores.dtype))


def options(
    setting: Setting,
    *,
    k_max: Positive | None = None,
    sigma: Size | None = None,
    tau: PositiveSize | None = None,
    prior: Probability | None = None,
    agents: Positive | None = None,
    intercept: bool | None = None,
) -> Arguments:
    """`agents` asks for the prior by size, on a library of all their coalitions up to some size."""
    given: dict[str, Any] = {"k_max": k_max, "sigma": sigma, "tau": tau, "prior": prior}
    if agents is not None:
        if prior is not None or setting.virtual:
            raise InputError("The option agents takes neither a prior nor a virtual design.")
        given["sizes"], given["totals"] = _sizes_among(agents, setting.coalitions)
    arguments = {name: value for name, value in given.items() if value is not None}
    return arguments | {"intercept": setting.intercept(intercept)}


def _sizes_among(agents: int, coalitions: int) -> tuple[Any, Any]:
    """Each column's size, and how many share it. A library lists the smallest first."""
    counts: list[int] = []
    while sum(counts) < coalitions and len(counts) < agents:
        counts.append(math.comb(agents, len(counts) + 1))
    if sum(counts) != coalitions:
        raise InputError(
            f"With agents = {agents:,}, the library must list all their coalitions up to some "
            f"size, and no others. It has {coalitions:,}."
        )
    sizes = np.arange(1, len(counts) + 1, dtype=np.int32)
    return np.repeat(sizes, counts), np.repeat(np.array(counts, np.float32), counts)


def stages(arguments: Arguments, setting: Setting) -> list[Stage]:
    """Without a `k_max`, the capacity grows up to half the episodes."""
    if "k_max" in arguments:
        return [Stage(arguments)]
    half = bucket_size(setting.episodes, ROW_UNIT // 2) // 2
    most = min(setting.coalitions, half, max(_LARGEST_CAPACITY, 4 * setting.least_capacity))
    return growing_capacity(arguments, setting, "k_max", most)


BAYES = Estimator(
    bayes_pursuit,
    name="bayes",
    takes="standardized",
    options=options,
    max_nonzeros=lambda arguments: arguments["k_max"],
    stages=stages,
    virtual=True,
    column_prior="prior",
    colour="#009E73",
)
