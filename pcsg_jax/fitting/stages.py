"""The loop over an estimator's stages, for studies, `fit_many` and `learn` alike.

A stage with a small capacity settles most problems cheaply. Only those that it leaves at
`CAPACITY_REACHED` go on to the next, so a hard one holds up no other.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.mapping import Rows, widened
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.checks import Matrix, Vector
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.fitting.call import Call


class HasStatus(Protocol):
    """A pytree of NumPy arrays, with a row for each problem."""

    @property
    def status(self) -> Any: ...


Results = TypeVar("Results", bound=HasStatus)


def finish_stages(
    stages: Sequence[Call], results: Results, run: Callable[[Call, Rows], Results]
) -> Results:
    """Take the first stage's results through the later ones. `run` fits some of their rows."""
    for stage in stages[1:]:
        results = refit(results, [Status.CAPACITY_REACHED], partial(run, stage))
    return results


def refit(
    results: Results, statuses: Collection[Status], run: Callable[[Rows], Results]
) -> Results:
    """With `run`'s results in place of those that have one of these statuses."""
    rows = np.flatnonzero(np.isin(results.status, list(statuses)))
    return (
        jax.tree.map(partial(_with_rows, rows=rows), results, run(rows)) if len(rows) else results
    )


def _with_rows(whole: NDArray[Any], part: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """A later stage may return more non-zeros, so the shorter rows are filled up with zeros."""
    shape = np.maximum(whole.shape[1:], part.shape[1:])
    merged = widened(whole, shape)
    with np.errstate(over="ignore"):  # of a float64 result, past float32's range
        merged[rows] = widened(part, shape)
    return merged


def fit_one(stages: Sequence[Call], X: Matrix, y: Vector) -> Fit:
    """The fit of one problem, as NumPy arrays."""

    def run(call: Call, _: Rows | None = None) -> Fit:
        fit = program(call.name)(Call.__call__)(call, X, y)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], fit)

    return jax.tree.map(lambda leaf: leaf[0], finish_stages(stages, run(stages[0]), run))
