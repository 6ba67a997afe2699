"""One estimator on one log under many weightings of its rows: the folds and the bootstrap."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.arrays import float_type, pytree
from pcsg_jax.device.pool import run_unordered
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.pipeline import Pipeline
from pcsg_jax.model.storage import Design, Packed

Weights = NDArray[np.float64]

_BATCH_BYTES = 1 << 22
_LARGEST_BATCH = 16
_COUNTING_PAYS_FROM = 1 << 20  # bytes of packed design; below, a second compilation costs more


class Job(NamedTuple):
    """`weights` makes the row weights when they are needed, so that few are held at once."""

    weights: Callable[[], Weights]
    options: dict[str, Any]


class Estimate(NamedTuple):
    support: NDArray[np.int64]
    values: NDArray[np.float64]
    intercept: float
    status: Status


@pytree
class Reweighted:
    """The source of `learn`: an item is a weight, or a flag, for each row, and some options."""

    design: Design
    payoffs: Any

    @property
    def shared(self) -> None:
        return None

    def fit(self, call: Call, item: tuple[Any, dict[str, Any]]) -> Fit:
        weights, options = item
        if weights.dtype == bool:
            return call(self.design.keep_rows(weights), self.payoffs, **options)
        return call(self.design.scale_rows(jnp.sqrt(weights)), self.payoffs, **options)


def fit_jobs(
    stages: list[Call], design: Design, payoffs: Weights, jobs: Sequence[Job]
) -> list[Estimate]:
    """An estimate for each job, in their order."""
    # Float32 would lose small effects on top of a large mean.
    offset = float(payoffs.mean()) if stages[0].options.get("intercept") else 0.0
    source = Reweighted(design, by_row(design, payoffs - offset))
    pipeline = Pipeline(stages, source, design.shape, tree_bytes(design))
    size = int(np.clip(_BATCH_BYTES // tree_bytes(design), 1, _LARGEST_BATCH))
    may_count = isinstance(design.storage, Packed) and tree_bytes(design) >= _COUNTING_PAYS_FROM

    def fit_batch(first: int) -> tuple[int, list[Estimate]]:
        batch = list(jobs[first : first + size])
        padded = batch + batch[-1:] * (size - len(batch))
        weights = np.stack([by_row(design, job.weights()) for job in padded])
        if may_count and np.isin(weights, (0, 1)).all():
            weights = weights.astype(bool)
        options = {key: np.stack([job.options[key] for job in padded]) for key in batch[0].options}
        fits = pipeline((weights, options), len(batch))
        return first, [_estimate(fits, row, offset) for row in range(len(batch))]

    batches = sorted(run_unordered(fit_batch, range(0, len(jobs), size)), key=lambda pair: pair[0])
    return [estimate for _, estimates in batches for estimate in estimates]


def by_row(design: Design, values: Weights) -> NDArray[np.floating]:
    """A number for each episode, as the device takes it: with zeros for the spare rows."""
    padded = np.zeros(design.shape[0], float_type())
    padded[: len(values)] = values
    return padded


def _estimate(fits: Fit, row: int, offset: float) -> Estimate:
    support = np.flatnonzero(fits.support[row])
    values, intercept = np.asarray(fits.theta[row, support], float), float(fits.intercept[row])
    return Estimate(support, values, intercept + offset, Status(int(fits.status[row])))
