"""The program of a host method: the device draws, the user's code fits, and the device scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.result import Status, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.on_host import HostFit, HostPath, HostProblem, OnHost
from pcsg_jax.fitting.stages import Rows, finish_stages
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scores

_BYTES_AT_ONCE = 16 << 20
_MOST_AT_ONCE = 64


@dataclass(frozen=True)
class HostProgram:
    point: GridPoint

    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        stages = self.point.plan.stages

        def run(call: Call, some: Rows | slice = slice(None)) -> Scores:
            return self._scores(call, numbers, rows[some])

        return {self.point: finish_stages(stages, run(stages[0]), run)}

    def error_of(self, number: int) -> str | None:
        """The traceback of the first stage that raises an exception on this replicate."""
        numbers = np.array([number], np.int32)
        errors = (next(self._fits(call, numbers)).error for call in self.point.plan.stages)
        return next(filter(None, errors), None)

    def _scores(self, call: Call, numbers: Numbers, rows: Rows) -> Scores:
        thetas = np.zeros((len(numbers), self.point.setting.coalitions), float_type())
        intercepts, statuses = np.zeros_like(thetas[:, 0]), np.zeros_like(numbers)
        for row, fit in zip(rows, self._fits(call, numbers[rows]), strict=True):
            thetas[row], intercepts[row] = fit.theta, fit.intercept
            statuses[row] = Status[fit.status]
        return self._map("the scores", _score, (numbers, thetas, intercepts, statuses), rows)

    def _fits(self, call: Call, numbers: Numbers) -> Iterator[HostFit]:
        method = self.point.plan.estimator.fit
        assert isinstance(method, OnHost)
        size = int(np.clip(_BYTES_AT_ONCE // self._matrix_bytes, 1, _MOST_AT_ONCE))
        draw = _data_and_held_out if self.point.setting.tuned else _data
        for first in range(0, len(numbers), size):
            some = numbers[first : first + size]
            drawn = self._map("the draws", draw, np.resize(some, size), np.arange(len(some)))
            each = (jax.tree.map(lambda leaf, i=i: leaf[i], drawn) for i in range(len(some)))
            yield from method.fit_each([host_problem(call, *parts) for parts in each])

    @property
    def _matrix_bytes(self) -> int:
        return int(np.prod(self.point.replicates.shape)) * float_type().itemsize

    def _map(self, label: str, function: Callable[..., Any], batch: Any, rows: Rows) -> Any:
        replicates, scratch = self.point.replicates, self._matrix_bytes
        return map_batch(label, function, replicates, batch, rows, scratch, replicates.has_own_code)


def host_problem(
    call: Call, X: Any, y: Any, quantities: dict[str, Any], held_out: Any = None
) -> HostProblem:
    """From NumPy arrays. K and σ become Python's numbers."""
    plain = {name: value if value.ndim else value.item() for name, value in quantities.items()}
    arguments = call.told(**plain).arguments
    max_support = min(int(call.max_support), call.max_nonzeros or X.shape[1])
    if call.tuning is None:
        return HostProblem(X, y, arguments, max_support)
    argument, values, warm_start, validation = call.tuning
    held_out = held_out[0].astype(float), held_out[1].astype(float)
    if validation is not None:
        return HostProblem(X, y, arguments | {validation: held_out}, max_support)
    assert not callable(values)
    path = HostPath(argument, values, warm_start, held_out)
    return HostProblem(X, y, arguments, max_support, path)


def _data(replicates: Replicates, number: Array) -> tuple[Any, ...]:
    data, rows = replicates.draw(number), replicates.matrix_rows
    quantities = replicates.quantities(number, data)
    quantities["key"] = jax.random.key_data(quantities["key"])
    return data.design.to_matrix()[:rows], data.payoffs[:rows], quantities


def _data_and_held_out(replicates: Replicates, number: Array) -> tuple[Any, ...]:
    fresh = replicates.model.draw_fresh(number, replicates.draw(number))
    rows = replicates.matrix_rows
    return *_data(replicates, number), (fresh.design.to_matrix()[:rows], fresh.payoffs[:rows])


def _score(replicates: Replicates, item: tuple[Array, Array, Array, Array]) -> Scores:
    number, *fit = item
    return replicates.score(number, replicates.draw(number), make_fit(*fit))
