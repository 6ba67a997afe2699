"""The log posterior of a support, with θ integrated out, against that of the empty support."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pcsg_jax.device.arrays import divide_or_zero, epsilon, pytree
from pcsg_jax.estimators.parts.problem import Problem

_G_PER_COALITION = 4
_FREE_TERMS = 2
_EXACT_FIT = 1e-8  # the share of ‖y‖² below which float64 equations leave only rounding


class Evidence(NamedTuple):
    """All that the posterior needs to know of a support, on the standardised scale."""

    size: Array
    rss: Array  # the residual sum of squares; with τ, plus the ridge penalty
    column_terms: Array  # what the columns add one by one: prior odds, and with τ a determinant


class SizePrior(NamedTuple):
    """A support with k_s of the m_s coalitions of each size has the prior weight 1 / Π C(m_s, k_s).

    That halves with each coalition beyond two. There are far more triples than pairs, so a triple
    needs more evidence, and does not raise the bar for the pairs.
    """

    sizes: Int[Array, " m"]
    totals: Float[Array, " m"]  # m_s, for each column's size
    chosen: Int[Array, " m"]  # k_s, likewise

    def log_odds(self, fewer: int = 0) -> Float[Array, " m"]:
        """Of each column's joining, with so many fewer of its size in the support."""
        chosen = jnp.maximum(self.chosen - fewer, 0).astype(self.totals.dtype)
        return jnp.log1p(chosen) - jnp.log(jnp.maximum(self.totals - chosen, 1))


def log_posterior_by_size(rss: float, degrees: float, sizes: Any, totals: Any) -> float:
    """`Posterior.score` of one support under a `SizePrior`, on the host and in float64.

    `sizes` and `totals` are those of its columns.
    """
    count, rss = len(sizes), max(rss, _EXACT_FIT)
    earlier = np.triu(sizes[:, None] == sizes, 1).sum(axis=0)
    prior = np.log((earlier + 1) / (totals - earlier)).sum()
    prior -= max(count - _FREE_TERMS, 0) * math.log(2)
    g = max((1 - rss) * (degrees - count) / (max(count, 1) * rss) - 1, degrees)
    misfit = rss + (1 - rss) / (1 + g)
    return float(prior - count / 2 * math.log1p(g) - degrees / 2 * math.log(misfit))


@pytree
class Posterior:
    """Where σ and τ are both known, the slab is N(0, τ²). Otherwise it is Zellner's g-prior.

    There g takes its most likely value, but at least max(4m, T), and an unknown σ is integrated
    out. Without prior probabilities, a support of size k has the prior weight k!/(2m)ᵏ. Each
    further coalition then at least halves the prior of the size; with an exact half, supports
    near the whole library would be so few that the search could never leave them.

    Under a prior `by_size`, g need only be at least T, and `log_odds` depend on the support.
    """

    degrees: Float[Array, ""]
    noise_variance: Float[Array, ""] | None
    ridge: Float[Array, " m"] | None
    log_odds: Float[Array, " m"] | None
    coalitions: Float[Array, ""]
    by_size: SizePrior | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        sigma: ArrayLike | None,
        tau: ArrayLike | None,
        prior: ArrayLike | None,
    ) -> "Posterior":
        X, y = problem
        degrees = jnp.maximum(X.episodes - X.centred, 1)
        variance = ridge = log_odds = None
        if sigma is not None:
            variance = jnp.maximum(divide_or_zero(sigma, y.norm) ** 2, resolution() / degrees)
        if variance is not None and tau is not None:
            ridge = variance * (y.norm * X.inverse_norms / tau) ** 2
            ridge = jnp.where(X.usable & (y.norm > 0), ridge, 1)
        if prior is not None:
            chances = jnp.broadcast_to(jnp.asarray(prior, X.means.dtype), X.means.shape)
            log_odds = jnp.log(chances) - jnp.log1p(-jnp.minimum(chances, 1 - epsilon()))
        return cls(
            degrees, variance, ridge, log_odds, jnp.asarray(X.design.library_size(), degrees.dtype)
        )

    def with_sizes(self, sizes: Array, totals: Array) -> "Posterior":
        by_size = SizePrior(sizes, totals.astype(self.degrees.dtype), jnp.zeros_like(sizes))
        return replace(self, by_size=by_size, log_odds=by_size.log_odds())

    def given(self, support: Int[Array, " k"], filled: Bool[Array, " k"]) -> "Posterior":
        """With the odds of joining this support."""
        if (prior := self.by_size) is None:
            return self
        is_alike = (prior.sizes[support][:, None] == prior.sizes) & filled[:, None]
        prior = prior._replace(chosen=jnp.sum(is_alike, axis=0))
        return replace(self, by_size=prior, log_odds=prior.log_odds())

    def without(self, column: Array | None = None) -> "Posterior":
        """With the odds once this column has left the support; by default, one of each size."""
        if (prior := self.by_size) is None:
            return self
        is_alike = True if column is None else prior.sizes == prior.sizes[column]
        return replace(self, log_odds=jnp.where(is_alike, prior.log_odds(1), prior.log_odds()))

    @property
    def treats_columns_alike(self) -> bool:
        """If so, the best of several supports of one size is the one that explains most."""
        return self.ridge is None and self.log_odds is None

    def column_term(self, columns: Array | slice, squared_distance: Array) -> Array:
        """What each column adds on joining a support, at this squared distance from its span."""
        term = jnp.zeros_like(squared_distance)
        if self.log_odds is not None:
            term += self.log_odds[columns]
        if self.ridge is not None:
            term -= jnp.log(squared_distance / self.ridge[columns]) / 2
        return term

    def score(self, evidence: Evidence, g: ArrayLike | None = None) -> Array:
        """The log prior plus the log marginal likelihood; by default at the likeliest g."""
        size = evidence.size.astype(evidence.rss.dtype)
        explained, total = 1 - evidence.rss, evidence.column_terms
        if self.log_odds is None:
            total += gammaln(size + 1) - size * jnp.log(2.0 * self.coalitions)
        if self.by_size is not None:
            total -= jnp.maximum(size - _FREE_TERMS, 0) * math.log(2)
        if self.ridge is not None and self.noise_variance is not None:
            return total + explained / (2 * self.noise_variance)
        g = self._likeliest_g(size, evidence.rss) if g is None else g
        total -= size / 2 * jnp.log(1 + g)
        if self.noise_variance is not None:
            return total + g / (1 + g) * explained / (2 * self.noise_variance)
        return total - self.degrees / 2 * jnp.log(penalized_rss(evidence.rss, g))

    def _likeliest_g(self, size: Array, rss: Array) -> Array:
        per_column = (1 - rss) / jnp.maximum(size, 1)
        if self.noise_variance is None:
            g = per_column * (self.degrees - size) / jnp.maximum(rss, resolution()) - 1
        else:
            g = per_column / self.noise_variance - 1
        if self.by_size is not None:
            return jnp.maximum(self.degrees, g)
        return jnp.maximum(jnp.maximum(_G_PER_COALITION * self.coalitions, self.degrees), g)

    def max_size(self, capacity: int) -> Array:
        """Past half the episodes almost any support fits, and an unknown σ loses its meaning."""
        most = self.degrees / 2 if self.noise_variance is None else self.degrees
        return jnp.clip(most.astype(jnp.int32), 1, capacity)


def penalized_rss(rss: Array, g: ArrayLike) -> Array:
    """The residual sum of squares, plus the g-prior's penalty on the fit."""
    return jnp.maximum(rss, resolution()) + (1 - rss) / (1 + g)


def resolution() -> float:
    """The share of ‖y‖² below which rank-one updates cannot tell a residual from zero."""
    return 32 * epsilon()


def is_unresolved(problem: Problem, rss: Array) -> Bool[Array, ""]:
    """Whether a fit with this true RSS is not perfect, yet too near it for scores to be exact."""
    return (rss > problem.y.rounding**2) & (rss < 32 * resolution())
