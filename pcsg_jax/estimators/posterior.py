"""The posterior over supports, by sampling: every support counts by its probability."""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Interval
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.markup import html_table
from pcsg_jax.common.ranges import Positive
from pcsg_jax.device.arrays import first_largest, take, take_each
from pcsg_jax.device.loops import map_few
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.base import Arguments, Estimator, Setting
from pcsg_jax.estimators.bayes import greedy_start, stages
from pcsg_jax.estimators.parts import gibbs
from pcsg_jax.estimators.parts.capacity import needs_more_slots
from pcsg_jax.estimators.parts.checks import (
    Data,
    Matrix,
    Vector,
    checked_count,
    checked_data,
    checked_key,
    checked_prior,
)
from pcsg_jax.estimators.parts.evidence import Posterior, is_unresolved
from pcsg_jax.estimators.parts.gibbs import GibbsDraw, GibbsState
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Fit, Status, has_estimate
from pcsg_jax.model.sampling import Key, fixed_key, random_uniforms, subkey

_MOST_RHAT = 1.25
_MOST_INCLUSION_ERROR = 0.15
_OFTEN_FULL = 0.05
_MOST_DRAWS = 1_000_000


class Samples(NamedTuple):
    """What `sample_posterior` found, in the caller's units.

    `inclusion` is each coalition's probability of mattering, and `mean` that of θ, with its
    `intercept`. `draws` has a θ in each row, and `sigma` the noise of each. `support` is the best
    one seen, and `log_posterior` its score against the empty one.

    `rhat` is the split R̂ of that score, and `inclusion_error` the largest Monte Carlo error of an
    inclusion probability. Above 1.25 or 0.15, `status` is `CHAINS_DISAGREE`.
    """

    inclusion: Float[Array, " m"]
    mean: Float[Array, " m"]
    intercept: Float[Array, ""]
    draws: Float[Array, "draws m"]
    sigma: Float[Array, " draws"]
    support: Bool[Array, " m"]
    log_posterior: Float[Array, ""]
    rhat: Float[Array, ""]
    inclusion_error: Float[Array, ""]
    status: Int[Array, ""]

    def _repr_html_(self) -> str | None:
        if self.status.ndim:
            return None
        inclusion, mean = np.asarray(self.inclusion, float), np.asarray(self.mean, float)
        low, high = np.quantile(np.asarray(self.draws, float), [0.025, 0.975], axis=0)
        likely = [j for j in np.argsort(-inclusion) if inclusion[j] >= 0.05]
        rows = ((j, f"{inclusion[j]:.0%}", mean[j], low[j], high[j]) for j in likely)
        header = "column", "probability", "mean", "2.5%", "97.5%"
        return html_table(Status(int(self.status)).advice, header, rows)


def sample_posterior(
    key: Any,
    X: Matrix,
    y: Vector,
    k_max: int = 16,
    intercept: bool = True,
    *,
    chains: int = 4,
    draws: int = 200,
    sweeps: int = 1,
    prior: Any = None,
) -> Samples:
    """Sample supports S of up to `k_max` coalitions from p(S | y), told neither K nor σ.

    With R² that of least squares on S, k its size and n the degrees of freedom,

        p(S | y) ∝ k!/(2m)ᵏ · Σ_g p(g) (1 + g)^(-k/2) (1 - R² g/(1 + g))^(-n/2),

    for Zellner's g-prior with g = n, 2n, 4n, ... and p(g) ∝ 1/√g.

    Args:
        key: A JAX random key.
        X: The design, (T, m).
        y: The payoffs, (T,).
        k_max: The largest support.
        intercept: Whether to fit one.
        chains: The number of Gibbs chains. Each has a warm-up half as long as its draws.
        draws: The number of draws from all chains together.
        sweeps: How often a chain refills each of its `k_max` slots between two draws.
        prior: The probability that a coalition matters: one number, or one for each. The product
            of the support's odds then replaces k!/(2m)ᵏ.

    Returns:
        The `Samples`.

    >>> X = jax.random.normal(jax.random.key(0), (40, 100))
    >>> y = 3 * X[:, 7] - 2 * X[:, 42] + 0.1 * jax.random.normal(jax.random.key(1), (40,))
    >>> samples = sample_posterior(jax.random.key(2), X, y)
    >>> jnp.flatnonzero(samples.inclusion > 0.9).tolist(), samples.draws.shape
    ([7, 42], (200, 100))
    """
    data = checked_data(X, y)
    counts = {
        "k_max": (k_max, 1),
        "chains": (chains, 2),
        "draws": (draws, 8),
        "sweeps": (sweeps, 1),
    }
    for name, (count, least) in counts.items():
        if checked_count(name, count) < least:
            raise InputError(f"{name} must be at least {least}, not {count}.")
    if draws < 4 * chains:
        raise InputError(f"{chains} chains need at least {4 * chains} draws, not {draws}.")
    capacity, prior = min(k_max, *data[0].shape), checked_prior(prior, data[0].shape[1])
    return _sample(checked_key(key), data, prior, capacity, bool(intercept), chains, draws, sweeps)


def posterior(
    X: Matrix,
    y: Vector,
    k_max: int = 16,
    intercept: bool = False,
    *,
    key: Any = None,
    chains: int = 4,
    draws: int = 200,
    sweeps: int = 1,
) -> Fit:
    """As an estimator: θ̂ is the posterior mean, and the support the best one seen."""
    key = fixed_key() if key is None else key
    found = sample_posterior(key, X, y, k_max, intercept, chains=chains, draws=draws, sweeps=sweeps)
    return Fit(
        theta=found.mean,
        support=found.support,
        intercept=found.intercept,
        status=found.status,
        iterations=jnp.int32(draws),
        gap=jnp.nan * found.intercept,
        log_posterior=found.log_posterior,
    )


@partial(jax.jit, static_argnames=("capacity", "intercept", "chains", "draws", "sweeps"))
def _sample(
    key: Key,
    data: Data,
    prior: Array | None,
    capacity: int,
    intercept: bool,
    chains: int,
    draws: int,
    sweeps: int,
) -> Samples:
    problem = X, y = Problem.pose(*data, intercept)
    posterior, kept = Posterior.of(problem, None, None, prior), -(-draws // chains)
    max_size, steps, warm_up = posterior.max_size(capacity), sweeps * capacity, kept // 2
    # The totals cover whole sweeps, or a column that never leaves its slot would miss a visit.
    whole_sweeps = kept * steps // max_size
    first_counted = (warm_up + kept) * steps - whole_sweeps * max_size

    def run(number: Array) -> tuple[GibbsState, GibbsDraw]:
        def advance(chain: GibbsState, index: Array) -> tuple[GibbsState, GibbsDraw]:
            draw_key = subkey(subkey(key, number), index)
            uniforms = random_uniforms(draw_key, (steps,))

            def step(i: Array, chain: GibbsState) -> GibbsState:
                done, u = index * steps + i, take(uniforms, i)
                slot = (done % max_size).astype(jnp.int32)
                return gibbs.refill(problem, posterior, chain, slot, u, done >= first_counted)

            return gibbs.draw(problem, posterior, lax.fori_loop(0, steps, step, chain), draw_key)

        start = GibbsState.start(problem, posterior, capacity)
        chain, drawn = lax.scan(advance, start, jnp.arange(warm_up + kept, dtype=jnp.int32))
        return chain, jax.tree.map(lambda leaf: leaf[warm_up:], drawn)

    numbers = jnp.arange(chains)
    ends, drawn = map_few(run, numbers)

    # A coalition is in at most one slot, so its chances of each slot add up.
    inclusions = jnp.minimum(ends.inclusion_total / whole_sweeps, 1)
    error = jnp.max(jnp.std(inclusions, axis=0, ddof=1)) / chains**0.5
    rhat = _split_rhat(drawn.score)
    is_full = jnp.sum(drawn.indices >= 0, axis=-1) >= max_size
    is_often_full = (jnp.mean(is_full) > _OFTEN_FULL) & (jnp.sum(X.usable) > max_size)
    disagree = (rhat > _MOST_RHAT) | (error > _MOST_INCLUSION_ERROR)
    status = jnp.where(disagree, Status.CHAINS_DISAGREE, Status.OK)
    last = jax.tree.map(lambda leaf: leaf[0], ends.sweep)
    greedy = greedy_start(problem, posterior, capacity).sweep
    is_cut_short = is_often_full | needs_more_slots(problem, posterior, greedy, last)
    status = jnp.where(is_cut_short, Status.CAPACITY_REACHED, status)
    rss = last.refined(problem, None)[1]
    status = jnp.where(
        (status == Status.OK) & is_unresolved(problem, rss), Status.PRECISION_LIMIT, status
    )
    # Each total is a sum over visits, so their ratio is the mean value where it is included.
    values = jnp.sum(ends.value_total, axis=0) / jnp.maximum(
        jnp.sum(ends.inclusion_total, 0), 1e-30
    )
    valid = jnp.bool(True) if prior is None else jnp.all((prior >= 0) & (prior <= 1))
    fit = problem.answer(jnp.mean(inclusions, axis=0) * values, status, valid)

    winner = first_largest(ends.best_score)
    best, size = take(ends.best, winner), X.shape[1]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:draws], drawn)
    scales = take_each(X.inverse_norms, jnp.maximum(flat.indices, 0)) * y.norm
    thetas = lax.map(
        lambda one: spread(one[0], one[1], size), (flat.coefficients * scales, flat.indices)
    )

    def mask_invalid(figure: Array) -> Array:
        return jnp.where(has_estimate(fit.status), figure, jnp.nan)

    return Samples(
        inclusion=mask_invalid(jnp.mean(inclusions, axis=0)),
        mean=fit.theta,
        intercept=fit.intercept,
        draws=mask_invalid(thetas),
        sigma=mask_invalid(flat.sigma * y.norm),
        support=mask_invalid(spread((best >= 0).astype(rhat.dtype), best, size)) > 0,
        log_posterior=mask_invalid(take(ends.best_score, winner)),
        rhat=mask_invalid(rhat),
        inclusion_error=mask_invalid(error),
        status=fit.status,
    )


def _split_rhat(scores: Float[Array, "chains draws"]) -> Float[Array, ""]:
    """Gelman and Rubin's, over half chains. Differences of much less than 1 do not count."""
    half = scores.shape[1] // 2
    halves = scores[:, -2 * half :].reshape(-1, half)
    within = jnp.mean(jnp.var(halves, axis=1, ddof=1)) + 1
    return jnp.sqrt(1 + jnp.var(jnp.mean(halves, axis=1), ddof=1) / within)


def options(
    setting: Setting,
    *,
    k_max: Positive | None = None,
    chains: Annotated[int, Interval(ge=2, le=_MOST_DRAWS)] = 4,
    draws: Annotated[int, Interval(ge=1, le=_MOST_DRAWS)] = 200,
    sweeps: Positive = 1,
    intercept: bool | None = None,
) -> Arguments:
    if draws < 4 * chains:
        raise InputError(f"{chains} chains need at least {4 * chains} draws.")
    arguments = {"chains": chains, "draws": draws, "sweeps": sweeps}
    capacity = {} if k_max is None else {"k_max": k_max}
    return arguments | capacity | {"intercept": setting.intercept(intercept)}


def scratch(arguments: Arguments, rows: int, coalitions: int) -> int:
    slots = min(arguments.get("k_max", 16), rows)
    in_chains = 2 * arguments.get("chains", 4) * slots * (rows + coalitions)
    return int(in_chains + 3 * slots * arguments.get("draws", 200))


POSTERIOR = Estimator(
    posterior,
    told=("key",),
    takes="standardized",
    options=options,
    stages=stages,
    scratch=scratch,
    statuses=(Status.CHAINS_DISAGREE,),
    colour="#332288",
)
