"""The Lasso's objective on the standardised scale: ½‖y - Xβ‖² + Σ penalty_j |β_j|, with ‖y‖ = 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import divide_or_zero, dot, epsilon
from pcsg_jax.estimators.parts.linear import Operator
from pcsg_jax.estimators.parts.problem import Problem

_EXCLUDED = 2.0  # no correlation is above 1, so this penalty is as good as infinity
_FIRST_SHARE = 0.03  # of the least λ that gives θ̂ = 0; below it, proximal steps crawl


class Iterate(NamedTuple):
    coefficients: Float[Array, " n"]  # β
    correlations: Float[Array, " n"]  # Xᵀr, the negative gradient of the squared error


class Objective(NamedTuple):
    """The data enter only as Xᵀy and products with XᵀX, of the library or of a working set."""

    gram_times: Operator
    Xty: Float[Array, " n"]
    penalties: Float[Array, " n"]
    positive: bool  # whether β ≥ 0 is required

    def at(self, coefficients: Float[Array, " n"]) -> Iterate:
        return Iterate(coefficients, self.Xty - self.gram_times(coefficients))

    def rss(self, iterate: Iterate) -> Float[Array, ""]:
        return jnp.maximum(1 - dot(iterate.coefficients, self.Xty + iterate.correlations), 0)

    def relative_gap(self, iterate: Iterate) -> Float[Array, ""]:
        """The duality gap over ½‖y‖². The dual point is the residual, shrunk until feasible."""
        coefficients, correlations = iterate
        pull = correlations if self.positive else jnp.abs(correlations)
        # Below rounding a correlation is zero; without this floor λ = 0 would have no dual point.
        shrink = 1 / jnp.maximum(jnp.max(pull / jnp.maximum(self.penalties, 8 * epsilon())), 1)
        slack = self.penalties * jnp.abs(coefficients) - shrink * coefficients * correlations
        return (1 - shrink) ** 2 * self.rss(iterate) + 2 * jnp.abs(jnp.sum(slack))


class Penalty(NamedTuple):
    """Column j has the penalty `lam · weights[j]`. An unusable column has the weight 0."""

    lam: Float[Array, ""]
    weights: Float[Array, " m"]
    positive: bool

    @classmethod
    def of(cls, problem: Problem, lam: ArrayLike, standardize: bool, positive: bool) -> "Penalty":
        """From the λ of ‖y - Xθ‖²/(2T) + λ‖θ‖₁, in the caller's units."""
        X, y = problem
        root = jnp.sqrt(X.episodes)
        weights = X.usable.astype(root.dtype) if standardize else root * X.inverse_norms
        return cls(divide_or_zero(lam * root, y.norm), weights, positive)

    def at(self, lam: Array) -> Float[Array, " m"]:
        return jnp.where(self.weights > 0, jnp.minimum(lam * self.weights, _EXCLUDED), _EXCLUDED)

    def largest(self, lam: Array) -> Float[Array, ""]:
        return lam * jnp.max(self.weights)

    def objective(self, problem: Problem, lam: Array) -> Objective:
        """Over the whole library."""
        X, y = problem
        penalties = self.at(lam)
        return Objective(lambda v: X.rmatvec(X.matvec(v)), y.correlations, penalties, self.positive)

    def lambda_max(self, correlations: Float[Array, " m"]) -> Float[Array, ""]:
        """The least λ at which no column with these correlations would enter."""
        pull = jnp.maximum(correlations, 0) if self.positive else jnp.abs(correlations)
        return jnp.max(divide_or_zero(pull, self.weights))

    def warm_start_lambda(self, Xty: Float[Array, " m"]) -> Float[Array, ""]:
        """The λ to solve for first."""
        return jnp.maximum(self.lam, _FIRST_SHARE * self.lambda_max(Xty))

    def is_small(self) -> Bool[Array, ""]:
        """Whether an error of ε‖y‖ in a correlation would matter beside some column's penalty."""
        return jnp.min(self.at(self.lam)) < 8 * epsilon() ** 0.5
