"""One chain of a collapsed Gibbs sampler over supports.

A support is held in slots. A step empties one, and refills it with a column or with nothing, in
proportion to the posterior. So one step can add, drop or swap. θ and σ are integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import choose, take, take_each
from pcsg_jax.device.loops import when
from pcsg_jax.estimators.parts.evidence import Evidence, Posterior, penalized_rss
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.sweep import Sweep
from pcsg_jax.model import sampling
from pcsg_jax.model.sampling import Key

# g is the degrees of freedom times 2^i, with a prior weight of 2^(-i/2).
_G_FACTORS = 2.0 ** np.arange(32)
_G_LOG_PRIOR = np.log(_G_FACTORS**-0.5 / np.sum(_G_FACTORS**-0.5))


class GibbsState(NamedTuple):
    """The totals add up, over the steps, each column's chance of the slot and its value there."""

    sweep: Sweep
    g: Float[Array, ""]
    inclusion_total: Float[Array, " m"]
    value_total: Float[Array, " m"]
    best: Int[Array, " k"]
    best_score: Float[Array, ""]

    @classmethod
    def start(cls, problem: Problem, posterior: Posterior, capacity: int) -> "GibbsState":
        sweep, zeros = Sweep.empty(problem, capacity, None), jnp.zeros_like(problem.y.correlations)
        return cls(sweep, posterior.degrees, zeros, zeros, sweep.indices, zeros[0])


class GibbsDraw(NamedTuple):
    """On the standardised scale. An empty slot has the index -1."""

    indices: Int[Array, " k"]
    coefficients: Float[Array, " k"]
    sigma: Float[Array, ""]
    score: Float[Array, ""]


def refill(
    problem: Problem, posterior: Posterior, chain: GibbsState, slot: Array, u: Array, counts: Array
) -> GibbsState:
    """One step, decided by the uniform number `u`. It adds to the totals if it `counts`."""
    sweep, g = chain.sweep, chain.g
    held = take(sweep.indices, slot)
    loss = take(sweep.coefficients, slot) ** 2 / take(sweep.pivots, slot)
    rest = Evidence(jnp.sum(sweep.filled) - (held >= 0), sweep.rss + loss, 0 * loss)
    additions = sweep.additions(slot)
    is_held = jnp.arange(len(additions.allowed)) == held
    gains = jnp.where(is_held, loss, additions.gains())
    best = Evidence(rest.size + 1, rest.rss - jnp.maximum(jnp.max(gains), 0), 0 * loss)
    # A support with one column more can be put into the slots in this many times more ways.
    ways = (posterior.max_size(len(sweep.indices)) - rest.size).astype(loss.dtype)
    log_odds = posterior.score(best, g) - posterior.score(rest, g) - jnp.log(ways)
    # Supports of one size differ only in their fit, and in their columns' priors.
    ratios = penalized_rss(rest.rss - gains, g) / penalized_rss(best.rss, g)
    log_weights = -posterior.degrees / 2 * jnp.log(ratios)
    if posterior.log_odds is not None:
        log_weights = jnp.where(gains >= 0, log_weights + posterior.log_odds, -jnp.inf)
        largest = jnp.nan_to_num(jnp.max(log_weights), neginf=0)  # or all might underflow
        log_weights, log_odds = log_weights - largest, log_odds + largest
    weights = jnp.where(gains >= 0, jnp.exp(log_weights), 0)
    filled_weight = jnp.sum(weights)
    total = filled_weight + jnp.exp(-jnp.clip(log_odds, -80, 80))
    column = jnp.where(u * total < filled_weight, sampling.weighted_choice(weights, u * total), -1)

    moves = (column != held) & ((column < 0) | sweep.can_take(jnp.maximum(column, 0), slot))
    values = jnp.where(gains > 0, additions.correlations / additions.squared_distance, 0)
    share = counts / total
    inclusion_total = chain.inclusion_total + weights * share
    value_total = chain.value_total + weights * values * (g / (1 + g) * share)

    sweep = when(moves & (held >= 0), lambda s: s.drop(slot), sweep)
    sweep = when(moves & (column >= 0), lambda s: s.add(problem, column, None, slot), sweep)
    score = _log_sum(_scores_by_g(posterior, sweep))
    record = choose(score > chain.best_score, (sweep.indices, score), chain[-2:])
    return GibbsState(sweep, g, inclusion_total, value_total, *record)


def draw(
    problem: Problem, posterior: Posterior, chain: GibbsState, key: Key
) -> tuple[GibbsState, GibbsDraw]:
    """g, σ and θ for the chain's support. Its fit is rebuilt, which clears the rounding errors."""
    g_key, sigma_key, theta_key = sampling.subkeys(key, 3)
    indices = chain.sweep.indices
    normals = sampling.random_normals(theta_key, indices.shape)

    # G⁻¹ is the sum of each addition's direction squared, so these give θ its covariance.
    def rebuild(slot: Array, state: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
        column = take(indices, slot)

        def add(state: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
            sweep = state[0].add(problem, column, None, slot)
            direction = take(sweep.inverse, slot) * lax.rsqrt(take(sweep.pivots, slot))
            return sweep, state[1] + take(normals, slot) * direction

        return when((column >= 0) & (state[0].squared_distance[column] > 0), add, state)

    empty = Sweep.empty(problem, len(indices), None)
    sweep, scatter = lax.fori_loop(0, len(indices), rebuild, (empty, empty.coefficients))

    scores = _scores_by_g(posterior, sweep)
    score = _log_sum(scores)
    place = sampling.weighted_choice(
        jnp.exp(scores - score), sampling.random_uniforms(g_key, (1,))[0]
    )
    g = take(_g_values(posterior), place)
    variance = penalized_rss(sweep.rss, g) / sampling.random_chi_square(
        sigma_key, posterior.degrees
    )
    shrinkage = g / (1 + g)
    coefficients = shrinkage * sweep.coefficients + jnp.sqrt(shrinkage * variance) * scatter
    return chain._replace(sweep=sweep, g=g), GibbsDraw(
        sweep.indices, coefficients, jnp.sqrt(variance), score
    )


def _g_values(posterior: Posterior) -> Array:
    return posterior.degrees * _G_FACTORS.astype(posterior.degrees.dtype)


def _scores_by_g(posterior: Posterior, sweep: Sweep) -> Array:
    terms = 0 * sweep.rss
    if posterior.log_odds is not None:
        odds = take_each(posterior.log_odds, jnp.maximum(sweep.indices, 0))
        terms = jnp.sum(jnp.where(sweep.filled, odds, 0))
    evidence = Evidence(jnp.sum(sweep.filled), sweep.rss, terms)
    log_prior = _G_LOG_PRIOR.astype(sweep.rss.dtype)
    return posterior.score(evidence, _g_values(posterior)) + log_prior


def _log_sum(logs: Array) -> Array:
    return jnp.max(logs) + jnp.log(jnp.sum(jnp.exp(logs - jnp.max(logs))))
