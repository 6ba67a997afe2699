"""Posterior and bootstrap draws."""

from functools import reduce
from typing import NamedTuple

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.padding import bucket_size
from pcsg_jax.device.pool import map_in_order
from pcsg_jax.estimators.posterior import Samples
from pcsg_jax.estimators.result import Status
from pcsg_jax.learning.fit.data import Effects, Floats, Indices
from pcsg_jax.learning.fit.fitter import Estimate, Fitter
from pcsg_jax.learning.fit.models import Fitted
from pcsg_jax.learning.fit.ridge import SparseRidge
from pcsg_jax.learning.fit.selectors import LEAST_CAPACITY, most_selected

_SWEEPS = 2
_DRAWS_PER_RUN = 200


class Sampled(NamedTuple):
    """`probability` holds each candidate's as its value. `support` is the best one seen."""

    draws: Effects
    mean: Effects
    probability: Effects
    sigma: float
    support: Indices
    status: Status


def sample(fitted: Fitted, seed: int, runs: int = 1) -> Sampled:
    """From the posterior of this model, in its own coding. Each run gives 200 draws."""
    if fitted.hierarchy is not None:
        return _sample_normal(fitted, fitted.hierarchy.penalties, seed, runs * _DRAWS_PER_RUN)
    fitter, alpha, size = fitted.fitter, fitted.model.alpha, len(fitted.estimate.support)
    reduced, count = fitter.reduced(alpha), len(fitter.pool)
    found = _run_chains(fitter, alpha, size, seed, runs)
    thetas = np.concatenate([each.draws[:, :count] for each in found]).astype(float)
    sigmas = np.concatenate([each.sigma for each in found]).astype(float)
    chances = np.mean([each.inclusion[:count] for each in found], axis=0, dtype=float)
    probability = Effects(fitter.pool, chances, np.zeros(0)).over(fitter.terms.indices)
    probability.values[np.isin(probability.indices, fitter.data.singles) & (alpha < np.inf)] = 1
    best = max(found, key=lambda each: float(each.log_posterior))
    return Sampled(
        draws=reduced.effects(thetas, reduced.scatter(sigmas, np.random.default_rng(seed))),
        mean=reduced.effects(np.mean([each.mean[:count] for each in found], axis=0, dtype=float)),
        probability=probability.without_zeros(),
        sigma=float(np.sqrt(np.mean(sigmas**2))),
        support=fitter.pool[np.flatnonzero(best.support)],
        status=Status(int(np.bincount([each.status for each in found]).argmax())),
    )


def _sample_normal(fitted: Fitted, penalties: Floats, seed: int, count: int) -> Sampled:
    """Under ridge alone, the posterior is normal."""
    (mean, support, status), fitter = fitted.estimate, fitted.fitter
    if fitted.has_equations:
        sigma = (reduced := fitted.reduced).variance(np.zeros(0), 0) ** 0.5
        scatter = reduced.scatter(np.full(count, sigma), np.random.default_rng(seed))
        draws = reduced.effects(np.zeros((count, 0)), scatter)
    else:
        draws, sigma = SparseRidge(fitter.data, fitter.uses).effects(penalties, count, seed)
    certain = mean._replace(values=np.ones(len(mean.indices)))
    return Sampled(draws, mean, certain, sigma, support, status)


def _run_chains(fitter: Fitter, alpha: float, size: int, seed: int, runs: int) -> list[Samples]:
    posed, most = fitter.posed(alpha, keeps_twins=True), most_selected(fitter.data)
    if posed.prior is not None:
        # As in a listed library, each coalition found makes another more likely.
        posed = posed._replace(prior=np.minimum(posed.prior * (size + 1) / 2, 0.5))

    def with_capacity(capacity: int) -> list[Samples]:
        options = {"k_max": min(capacity, most), "sweeps": _SWEEPS}
        found = map_in_order(lambda run: posed.sample([seed, run], **options), range(runs))
        is_full = any(each.status == Status.CAPACITY_REACHED for each in found)
        return with_capacity(2 * capacity) if is_full and capacity < most else found

    found = with_capacity(bucket_size(3 * size // 2, LEAST_CAPACITY))
    if float_type() != np.float64 and any(each.status == Status.PRECISION_LIMIT for each in found):
        with jax.enable_x64(True):
            return _run_chains(fitter, alpha, size, seed, runs)
    return found


def bootstrap(fitted: Fitted, units: Indices, count: int, seed: int) -> Effects | None:
    """A draw for each resample that gives an estimate. Rows of one unit are drawn together."""
    fitter, total = fitted.fitter, units.max() + 1

    def refit(number: int) -> Estimate:
        drawn = np.random.default_rng([seed, number]).integers(total, size=total)
        uses = fitter.uses * np.bincount(drawn, minlength=total)[units]
        resampled = Fitter(fitter.terms, fitter.pool, uses)
        return Fitted.of(resampled, fitted.model, fitted.hierarchy).estimate

    fits = [fit.effects for fit in map_in_order(refit, range(count)) if fit.status.has_estimate]
    if not fits:
        return None
    indices = reduce(np.union1d, (fit.indices for fit in fits))
    values = np.array([fit.over(indices).values for fit in fits])
    return Effects(indices, values, np.array([fit.fixed for fit in fits]))
