"""A method on the host: the device draws, the user's code fits, and the device scores."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.result import Status, make_fit
from pcsg_jax.fitting.on_host import HostFit, OnHost
from pcsg_jax.study.engine.drawn import Drawn
from pcsg_jax.study.engine.scoring import Compared

_BYTES_AT_ONCE = 16 << 20
_MOST_AT_ONCE = 64


class Hosted(NamedTuple):
    """It stands where a `Pipeline` would."""

    method: OnHost
    options: dict[str, Any]
    source: Drawn
    shape: tuple[int, int]
    has_own_code: bool

    def __call__(self, numbers: Any, count: int) -> Compared:
        thetas = np.zeros((len(numbers), self.shape[1]), float_type())
        intercepts, statuses = np.zeros_like(thetas[:, 0]), np.zeros_like(numbers)
        for row, fit in enumerate(self.fits(numbers[:count])):
            thetas[row], intercepts[row] = fit.theta, fit.intercept
            status = Status.OK if fit.converged else Status.ITERATION_LIMIT
            statuses[row] = Status.RAISED if fit.error else status
        return self._map("the scores", _judge, (numbers, thetas, intercepts, statuses), count)

    def fits(self, numbers: Any) -> Iterator[HostFit]:
        size = int(np.clip(_BYTES_AT_ONCE // self._design_bytes, 1, _MOST_AT_ONCE))
        episodes = int(self.source.model.episodes)
        for first in range(0, len(numbers), size):
            some = numbers[first : first + size]
            designs, payoffs = self._map("the draws", _data, np.resize(some, size), len(some))
            yield from self.method.fit_each(
                designs[:, :episodes], payoffs[:, :episodes], self.options
            )

    @property
    def _design_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * float_type().itemsize

    def _map(self, label: str, function: Any, batch: Any, count: int) -> Any:
        rows, scratch = np.arange(count), self._design_bytes
        return map_batch(label, function, self.source, batch, rows, scratch, self.has_own_code)


def _data(source: Drawn, number: Any) -> tuple[Any, Any]:
    data = source.model.draw(number, source.design)
    return data.design.to_matrix(), data.payoffs


def _judge(source: Drawn, item: tuple[Any, Any, Any, Any]) -> Compared:
    number, *fit = item
    return source.judge(number, source.model.draw(number, source.design), make_fit(*fit))
