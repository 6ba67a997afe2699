"""The theory's quantities as columns of a study. To add some, list a function in `DIAGNOSTICS`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from pcsg_jax import theory
from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.estimators.base import Told
from pcsg_jax.estimators.parts.problem import Standardized, standardize
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.virtual.columns import GaussianColumns
from pcsg_jax.model.virtual.design import Virtual
from pcsg_jax.theory.bounds import column_scales

_GRAM_DEVIATION_UP_TO = 4096

Columns = dict[str, Array]


@pytree
class Request:
    """What to measure, and what is the same for all replicates."""

    model: DataModel
    shared_design: Design | None
    population: Array | None
    lam: ArrayLike | Told  # the method's λ, or NaN if it is no Lasso
    names: tuple[str, ...] = static()
    intercept: bool = static()
    k_max: int = static()


class Diagnosed(NamedTuple):
    request: Request
    design: Design
    X: Standardized
    theta: Array
    noise: Array
    sigma: Array
    estimate: Array

    @property
    def k(self) -> Array:
        return jnp.count_nonzero(self.theta)

    @property
    def noise_scale(self) -> Array:
        """σ√(log m / T), the paper's unit for signal and noise."""
        return self.sigma * jnp.sqrt(jnp.log(len(self.theta)) / self.X.episodes)

    def on_support(self, function: Callable[..., Array]) -> Array:
        return function(self.X, self.theta, k_max=self.request.k_max)


def _coherence(case: Diagnosed) -> Columns:
    mu, least = theory.coherence(case.X), theory.minimum_signal(case.X, case.theta)
    sizes = len(case.theta), case.X.episodes
    return {
        "coherence": mu,
        "coherence_holds": mu * (2 * case.k - 1) < 1,
        "greedy_guarantee": theory.greedy_guarantee(least, mu, case.k, case.sigma, *sizes),
    }


def _below_one(name: str, function: Callable[..., Array]) -> Callable[[Diagnosed], Columns]:
    def measure(case: Diagnosed) -> Columns:
        value = case.on_support(function)
        return {name: value, f"{name}_holds": value < 1}

    return measure


def _restricted_eigenvalue(case: Diagnosed) -> Columns:
    return {
        "kappa_lower": case.on_support(theory.restricted_eigenvalue_lower),
        "kappa_upper": case.on_support(theory.restricted_eigenvalue_upper),
    }


def _signal_and_noise(case: Diagnosed) -> Columns:
    return {
        "minimum_signal": theory.minimum_signal(case.X, case.theta) / case.noise_scale,
        "noise_level": theory.noise_level(case.X, case.noise) / case.noise_scale,
    }


def _gram_deviation(case: Diagnosed) -> Columns:
    assert case.request.population is not None
    return {"gram_deviation": theory.gram_deviation(case.design, case.request.population)}


def _lasso_bounds(case: Diagnosed) -> Columns:
    lam = case.request.lam
    lam = lam.value(case.sigma) if isinstance(lam, Told) else lam
    error = (case.estimate - case.theta) * column_scales(case.X)
    kappa = case.on_support(theory.restricted_eigenvalue_lower)
    bounds = theory.lasso_bounds(lam, case.k, kappa)
    columns = {
        "noise_event": theory.noise_event(case.X, case.noise, lam),
        "cone_ratio": theory.cone_ratio(error, case.theta),
        "prediction_error": jnp.sum(case.X.matvec(error) ** 2),
        "prediction_bound": bounds.prediction,
        "support_l2_error": jnp.linalg.norm(jnp.where(case.theta != 0, error, 0)),
        "support_l2_bound": bounds.support_l2,
        "scaled_l1_error": jnp.sum(jnp.abs(error)),
        "scaled_l1_bound": bounds.l1,
    }
    return {key: jnp.where(jnp.isnan(lam), jnp.nan, value) for key, value in columns.items()}


DIAGNOSTICS: dict[str, Callable[[Diagnosed], Columns]] = {
    "coherence": _coherence,
    "exact_recovery": _below_one("exact_recovery", theory.exact_recovery),
    "irrepresentable": _below_one("irrepresentable", theory.irrepresentable),
    "restricted_eigenvalue": _restricted_eigenvalue,
    "signal_and_noise": _signal_and_noise,
    "gram_deviation": _gram_deviation,
    "lasso_bounds": _lasso_bounds,
}
OF_THE_SUPPORT = ("exact_recovery", "irrepresentable", "signal_and_noise")  # need not all of X


def check_diagnostics(names: list[str], coalitions: int) -> None:
    for name in names:
        require_choice("diagnostic", name, DIAGNOSTICS)
    if "gram_deviation" in names and coalitions > _GRAM_DEVIATION_UP_TO:
        raise InputError(f"gram_deviation takes up to {_GRAM_DEVIATION_UP_TO:,} coalitions.")


def diagnose(request: Request, item: tuple[Any, Any, Design | None]) -> Columns:
    """The requested columns, for a replicate's number, its estimate and any chosen episodes."""
    number, estimate, chosen = item
    design, payoffs, theta, sigma = request.model.draw(number, chosen or request.shared_design)
    if isinstance(design, GaussianColumns):
        nothing = jnp.zeros(request.k_max + 2, jnp.int32)
        virtual, payoffs = Virtual.posed(design, theta, payoffs, request.model.episodes, nothing)
        # The first coordinates give each column's products with the true ones and the noise.
        design = Dense(virtual.coordinates.table, virtual.row_scale)
        seen = design.centred().design if request.intercept else design
        X = replace(standardize(virtual, request.intercept), design=seen)
    else:
        X = standardize(design, request.intercept)
    noise = payoffs - design.sparse_matvec(theta)
    case = Diagnosed(request, design, X, theta, noise, sigma, estimate)
    measured = (DIAGNOSTICS[name](case) for name in request.names)
    return {key: value.astype(theta.dtype) for group in measured for key, value in group.items()}
