"""A method on the host: the device draws, the user's code fits, and the device scores."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import BatchMap, Rows, map_batch
from pcsg_jax.device.vectors import fetch
from pcsg_jax.estimators.result import Status, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.on_host import HostFit, HostPath, HostProblem, OnHost
from pcsg_jax.model.storage import Design
from pcsg_jax.study.engine.program import DRAWS, SCORES, GridPoint
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.engine.steps import FitOutput, GroundTruth, Observed

_BYTES_AT_ONCE = 16 << 20
_MOST_AT_ONCE = 64


def host_length(point: GridPoint) -> int:
    """How many replicates go to the host at once."""
    return int(np.clip(_BYTES_AT_ONCE // _matrix_bytes(point), 1, _MOST_AT_ONCE))


def _matrix_bytes(point: GridPoint) -> int:
    return point.cell.bucket_rows * point.setting.coalitions * int(float_type().itemsize)


@dataclass(frozen=True)
class HostBatch:
    observed: Observed
    truth: GroundTruth

    def scores(self, point: GridPoint, call: Call, rows: Rows, are_stragglers: bool) -> Scores:
        length = self.truth.number.shape[0]
        thetas = np.zeros((length, point.setting.coalitions), float_type())
        intercepts, statuses = np.zeros_like(thetas[:, 0]), np.zeros(length, np.int32)
        values = np.zeros_like(intercepts)
        for row, fit in zip(rows, self._fits(point, call, rows), strict=True):
            thetas[row], intercepts[row], values[row] = fit.theta, fit.intercept, fit.value
            statuses[row] = Status[fit.status]
        as_fitted = BatchMap(SCORES, _as_fitted, None, thetas[0].nbytes)
        fitted = as_fitted((thetas, intercepts, statuses, call.tuning and values), rows)
        return fetch(point.programs(call).score((fitted, self.truth), rows), rows)

    def error_in(self, point: GridPoint, row: Rows) -> str | None:
        """The traceback of the first stage that raises an exception on this one row."""
        errors = (self._fits(point, call, row)[0].error for call in point.plan.stages)
        return next(filter(None, errors), None)

    def _fits(self, point: GridPoint, call: Call, rows: Rows) -> list[HostFit]:
        method, shared = point.plan.estimator.fit, point.steps.draw.design
        assert isinstance(method, OnHost)
        matrices = map_batch(DRAWS, _as_matrices, shared, self.observed, rows, _matrix_bytes(point))
        episodes, problems = point.cell.episodes, []
        for row in range(len(rows)):
            quantities, *sets = jax.tree.map(lambda leaf, row=row: leaf[row], matrices)
            data, *held_out = ((X[:episodes], y[:episodes]) for X, y in sets)
            problems.append(host_problem(call, *data, quantities._asdict(), *held_out))
        return method.fit_each(problems) if problems else []


def host_problem(
    call: Call, X: Any, y: Any, quantities: dict[str, Any], held_out: Any = None
) -> HostProblem:
    """From NumPy arrays. K and σ become Python's numbers."""
    plain = {name: value if value.ndim else value.item() for name, value in quantities.items()}
    arguments = call.told(**plain).arguments
    max_support = min(int(call.max_support), call.max_nonzeros or X.shape[1])
    if call.tuning is None:
        return HostProblem(X, y, arguments, max_support)
    argument, values, warm_start, validation, reported_in, _ = call.tuning
    held_out = held_out and (held_out[0].astype(float), held_out[1].astype(float))
    if held_out and validation is not None:
        arguments |= {validation: held_out}
        return HostProblem(X, y, arguments, max_support, reported_in=reported_in)
    assert not callable(values)
    up_to = None if call.tune_up_to is None else int(call.tune_up_to)
    path = HostPath(argument, values, warm_start, call.criterion, up_to, held_out)
    return HostProblem(X, y, arguments, max_support, path)


def _as_matrices(shared: Design | None, observed: Observed) -> tuple[Any, ...]:
    sets: Any = [(shared or observed.design, observed.payoffs), *filter(None, [observed.held_out])]
    return observed.quantities, *((design.to_matrix(), payoffs) for design, payoffs in sets)


def _as_fitted(_: None, item: tuple[Any, Any, Any, Any]) -> FitOutput:
    return FitOutput(make_fit(*item[:3]), tuned_value=item[3])
