"""One estimator on one log under many weightings of its rows: the folds and the bootstrap."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.arrays import divide_or_zero, float_type
from pcsg_jax.device.mapping import BatchMap, on_host
from pcsg_jax.device.pool import run_unordered
from pcsg_jax.device.sizing import tree_bytes
from pcsg_jax.estimators.epc import epc
from pcsg_jax.estimators.result import Fit, Status, make_fit
from pcsg_jax.fitting.call import Call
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


def fit_jobs(
    stages: list[Call], design: Design, payoffs: Weights, jobs: Sequence[Job]
) -> list[Estimate]:
    """Each job through the stages, until one does not end at `CAPACITY_REACHED`."""
    # Float32 would lose small effects on top of a large mean.
    offset = 0.0 if stages[0].estimator is epc else float(payoffs.mean())
    centred = jnp.asarray(payoffs - offset)
    size = int(np.clip(_BATCH_BYTES // tree_bytes(design), 1, _LARGEST_BATCH))
    may_count = isinstance(design, Packed) and tree_bytes(design) >= _COUNTING_PAYS_FROM

    def fit_batch(first: int) -> tuple[int, list[Estimate]]:
        batch = list(jobs[first : first + size])
        padded = batch + batch[-1:] * (size - len(batch))
        weights = np.stack([job.weights() for job in padded])
        as_mask = may_count and np.isin(weights, (0, 1)).all()
        options = {key: np.stack([job.options[key] for job in padded]) for key in batch[0].options}
        items = weights.astype(bool if as_mask else float_type()), options
        done, rows = dict[int, Estimate](), np.arange(len(batch))
        for call in stages:
            run = BatchMap(_fit_weighted, tree_bytes(design) + call.scratch_bytes(*design.shape))
            fits = on_host(run((call, design, centred), items, rows), len(rows))
            done |= {row: _estimate(fits, place, offset) for place, row in enumerate(rows.tolist())}
            if not len(rows := rows[fits.status == Status.CAPACITY_REACHED]):
                break
        return first, [done[row] for row in range(len(batch))]

    batches = sorted(run_unordered(fit_batch, range(0, len(jobs), size)), key=lambda pair: pair[0])
    return [estimate for _, estimates in batches for estimate in estimates]


def _estimate(fits: Fit, row: int, offset: float) -> Estimate:
    support = np.flatnonzero(fits.support[row])
    values, intercept = np.asarray(fits.theta[row, support], float), float(fits.intercept[row])
    return Estimate(support, values, intercept + offset, Status(int(fits.status[row])))


def _fit_weighted(shared: tuple[Call, Design, Any], item: tuple[Any, dict[str, Any]]) -> Fit:
    (call, design, payoffs), (weights, options) = shared, item
    if call.estimator is epc:  # a mean, which takes the weights as they are
        totals, counts = design.rmatvec(weights * payoffs), design.rmatvec(weights * 1.0)
        return make_fit(divide_or_zero(totals, counts))
    design = (
        design.keep_rows(weights) if weights.dtype == bool else design.scale_rows(jnp.sqrt(weights))
    )
    return call(design, payoffs, **options)
