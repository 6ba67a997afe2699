"""Other values that the log would allow: from the posterior, or from resampled logs."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pcsg_jax.device.padding import bucket_size
from pcsg_jax.device.pool import map_in_order
from pcsg_jax.estimators.posterior import Samples
from pcsg_jax.estimators.result import Status
from pcsg_jax.learning.fit.data import Effects, Indices
from pcsg_jax.learning.fit.fitter import Estimate, Fitter, Model
from pcsg_jax.learning.fit.selectors import LEAST_CAPACITY, most_selected

_SWEEPS = 2


class Sampled(NamedTuple):
    """`probability` holds each candidate's as its value. `support` is the best one seen."""

    draws: Effects
    mean: Effects
    probability: Effects
    sigma: float
    support: Indices
    status: Status


def sample(fitter: Fitter, alphas: Sequence[float], size: int, seed: int, runs: int = 1) -> Sampled:
    """Each run gives 200 draws, shared equally by the models with these penalties for singles.

    `size` is that of a likely support.
    """
    parts, indices = (
        [_sample_one(fitter, a, size, seed, runs) for a in alphas],
        fitter.terms.indices,
    )

    def pooled(effects: Iterable[Effects], join: Callable[..., Any]) -> Effects:
        _, values, fixed = zip(*(each.over(indices) for each in effects), strict=True)
        return Effects(indices, join(values), join(fixed)).without_zeros()

    draws, means, probabilities, sigmas, supports, statuses = zip(*parts, strict=True)
    return Sampled(
        pooled(draws, lambda stack: np.concatenate(stack)[:: len(parts)]),
        pooled(means, partial(np.mean, axis=0)),
        pooled(probabilities, partial(np.mean, axis=0)),
        float(np.mean(sigmas)),
        supports[-1],
        max(statuses),
    )


def _sample_one(fitter: Fitter, alpha: float, size: int, seed: int, runs: int) -> Sampled:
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
        probability=probability,
        sigma=float(np.sqrt(np.mean(sigmas**2))),
        support=fitter.pool[np.flatnonzero(best.support)],
        status=Status(int(np.bincount([each.status for each in found]).argmax())),
    )


def _run_chains(fitter: Fitter, alpha: float, size: int, seed: int, runs: int) -> list[Samples]:
    posed, most = fitter.posed(alpha, keeps_twins=True), most_selected(fitter.data)

    def with_capacity(capacity: int) -> list[Samples]:
        options = {"k_max": min(capacity, most), "sweeps": _SWEEPS}
        found = map_in_order(lambda run: posed.sample([seed, run], **options), range(runs))
        is_cramped = any(each.status == Status.CAPACITY_REACHED for each in found)
        return with_capacity(2 * capacity) if is_cramped and capacity < most else found

    return with_capacity(bucket_size(3 * size // 2, LEAST_CAPACITY))


def bootstrap(fitter: Fitter, model: Model, count: int, seed: int) -> Effects | None:
    """A draw for each resample of the episodes that gives an estimate."""
    episodes = len(fitter.data)

    def refit(number: int) -> Estimate:
        drawn = np.random.default_rng([seed, number]).integers(episodes, size=episodes)
        uses = np.bincount(drawn, minlength=episodes).astype(float)
        return Fitter(fitter.terms, fitter.pool, uses).fit(model)

    fits = [fit.effects for fit in map_in_order(refit, range(count)) if fit.status.has_estimate]
    if not fits:
        return None
    indices = reduce(np.union1d, (fit.indices for fit in fits))
    values = np.array([fit.over(indices).values for fit in fits])
    return Effects(indices, values, np.array([fit.fixed for fit in fits]))
