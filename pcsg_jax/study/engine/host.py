"""The program of a host method: the device draws, the user's code fits, and the device scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.base import Told
from pcsg_jax.estimators.result import Status, make_fit
from pcsg_jax.fitting.on_host import HostFit, HostProblem, OnHost
from pcsg_jax.fitting.stages import Rows
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scores

_BYTES_AT_ONCE = 16 << 20
_MOST_AT_ONCE = 64


@dataclass(frozen=True)
class HostProgram:
    point: GridPoint

    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        thetas = np.zeros((len(numbers), self.point.setting.coalitions), float_type())
        intercepts, statuses = np.zeros_like(thetas[:, 0]), np.zeros_like(numbers)
        for row, fit in zip(rows, self.fits(numbers[rows]), strict=True):
            thetas[row], intercepts[row], statuses[row] = (
                fit.theta,
                fit.intercept,
                self._status(fit),
            )
        batch = numbers, thetas, intercepts, statuses
        return {self.point: self._map("the scores", _score, batch, rows)}

    def fits(self, numbers: Numbers) -> Iterator[HostFit]:
        method = self.point.plan.estimator.fit
        assert isinstance(method, OnHost)
        size = int(np.clip(_BYTES_AT_ONCE // self._matrix_bytes, 1, _MOST_AT_ONCE))
        draw = _data_and_held_out if self.point.setting.tuned else _data
        for first in range(0, len(numbers), size):
            some = numbers[first : first + size]
            drawn = self._map("the draws", draw, np.resize(some, size), np.arange(len(some)))
            each = (jax.tree.map(lambda leaf, i=i: leaf[i], drawn) for i in range(len(some)))
            yield from method.fit_each([self._problem(*parts) for parts in each])

    def _problem(
        self, X: Any, y: Any, quantities: dict[str, Any], held_out: Any = None
    ) -> HostProblem:
        call, arguments = self.point.plan.stages[0], {}
        for name, value in call.arguments.items():
            told = quantities[value.quantity] if isinstance(value, Told) else None
            arguments[name] = value if told is None else told if told.ndim else told.item()
        if call.tuning is None:
            return HostProblem(X, y, [arguments])
        assert not callable(call.tuning.path)
        path = [arguments | {call.tuning.argument: value} for value in call.tuning.path]
        return HostProblem(X, y, path, held_out)

    def _status(self, fit: HostFit) -> Status:
        if fit.error or not fit.converged:
            return Status.RAISED if fit.error else Status.ITERATION_LIMIT
        tuning = self.point.plan.stages[0].tuning
        goes_on = tuning is not None and np.asarray(tuning.path)[-1] != 0
        return Status.PATH_EDGE if fit.on_edge and goes_on else Status.OK

    @property
    def _matrix_bytes(self) -> int:
        return int(np.prod(self.point.replicates.shape)) * float_type().itemsize

    def _map(self, label: str, function: Callable[..., Any], batch: Any, rows: Rows) -> Any:
        replicates, scratch = self.point.replicates, self._matrix_bytes
        return map_batch(label, function, replicates, batch, rows, scratch, replicates.has_own_code)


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
