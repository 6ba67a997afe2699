"""The program of a method on a virtual Gaussian design.

Which columns a fit reveals, and in what order, decides the X that it sees. So each later attempt at
a replicate, with more coordinates, at a later stage or in float64, first reveals the same again.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import NDArray

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.batch import fit_stragglers
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.stages import Rows, finish_stages, refit
from pcsg_jax.model.virtual.design import Virtual
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.spec.virtual import capacities, is_affordable, table_entries

_OVERFLOWED: Any = -1  # in place of a status

Revealed = NDArray[np.int32]  # for each replicate, as in `Coordinates`


@dataclass(frozen=True)
class VirtualProgram:
    """`earlier` has what fits in another precision revealed, for each of the rows to come."""

    point: GridPoint
    earlier: Revealed | None = None

    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        cell, (first, *later) = self.point.cell, self.point.plan.stages
        revealed = (
            np.zeros((len(rows), 0), np.int32) if self.earlier is None else self.earlier.copy()
        )

        def attempt(
            call: Call, capacity: int, among: Rows, few: Rows | slice = slice(None)
        ) -> Scores:
            nonlocal revealed
            some = among[few]
            revealed = np.pad(revealed, [(0, 0), (0, max(capacity - revealed.shape[1], 0))])
            orders = np.zeros((len(numbers), capacity), np.int32)
            orders[rows[some]] = revealed[some, :capacity]
            scores = self._fit(call, (numbers, orders), rows[some], is_first=len(some) == len(rows))
            # One order is the start of the other, and zeros follow.
            revealed[some, :capacity] = np.maximum(revealed[some, :capacity], scores.revealed)
            return scores

        def run_stage(call: Call, some: Rows) -> Scores:
            least, *larger = capacities(cell, call)
            scores = attempt(call, least, some)
            for size in larger:
                scores = refit(scores, [_OVERFLOWED], partial(attempt, call, size, some))
            is_cut_short = scores.status == _OVERFLOWED
            return scores._replace(
                status=np.where(is_cut_short, Status.CAPACITY_REACHED, scores.status)
            )

        stages = [first, *(c for c in later if is_affordable(cell, capacities(cell, c)[0]))]
        scores = finish_stages(stages, run_stage(first, np.arange(len(rows))), run_stage)
        return {self.point: scores._replace(revealed=revealed)}

    def _fit(
        self, call: Call, items: tuple[Numbers, Revealed], rows: Rows, is_first: bool
    ) -> Scores:
        cell, replicates, capacity = self.point.cell, self.point.replicates, items[1].shape[1]
        working_bytes = table_entries(cell, capacity) * float_type().itemsize
        working_bytes += self.point.plan.scratch_bytes(call, capacity, cell.coalitions)

        def run(items: Any, rows: Rows) -> Scores:
            shared = replicates, call
            return map_batch(
                call.name, fit_virtual, shared, items, rows, working_bytes, replicates.has_own_code
            )

        return run(items, rows) if is_first else fit_stragglers(run, items, rows)


def fit_virtual(shared: tuple[Replicates, Call], item: tuple[Array, Int[Array, " d"]]) -> Scores:
    (replicates, call), (number, revealed) = shared, item
    data = replicates.draw(number)
    X, y = Virtual.posed(data.design, data.theta, data.payoffs, replicates.model.episodes, revealed)
    fit, known = replicates.estimate(call, number, data, X, y), X.coordinates
    scores = replicates.score(number, data, fit, call.max_nonzeros)
    status = jnp.where(known.has_overflowed, _OVERFLOWED, scores.status)
    return scores._replace(status=status, revealed=known.revealed)
