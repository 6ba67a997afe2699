"""A cell whose Gaussian design is virtual: its fits, and its replay.

Which columns a fit reveals, and in what order, decides the X that it sees. So each later attempt at
a replicate, with more coordinates, at a later stage or in float64, first reveals the same again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.device.arrays import largest_in_batch, pytree
from pcsg_jax.device.mapping import Rows, widened
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.stages import finish_stages, refit
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.storage import Dense
from pcsg_jax.model.virtual.completion import completed
from pcsg_jax.model.virtual.coordinates import Coordinates
from pcsg_jax.model.virtual.design import Virtual
from pcsg_jax.study.engine.program import DRAWS, Batch, DrawnBatch, FusedBatch, GridPoint
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.engine.simulator import Floats, ReplayData, Simulator
from pcsg_jax.study.engine.steps import DrawStep, FitOutput, FitStep, GroundTruth, Observed, Steps
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.virtual import VirtualCell

_OVERFLOWED: Any = -1  # in place of a status
_MOST_COMPLETED_BYTES = 1 << 30


@pytree
class VirtualDraw(DrawStep):
    def parts_of(self, number: Array, data: Replicate) -> tuple[Observed, GroundTruth]:
        observed, truth = DrawStep.parts_of(self, number, data)
        return observed._replace(theta=data.theta), truth


@pytree
class VirtualFit(FitStep):
    def __call__(self, observed: Observed) -> FitOutput:
        drawn, payoffs = self.design_of(observed.design), observed.payoffs[: self.rows]
        assert observed.theta is not None and observed.revealed is not None
        episodes = largest_in_batch(jnp.sum(drawn.row_scale != 0, dtype=jnp.int32))
        X, y = Virtual.posed(drawn, observed.theta, payoffs, episodes, observed.revealed)
        fitted, known = self.estimate(X, y, observed), X.coordinates
        status = jnp.where(known.has_overflowed, _OVERFLOWED, fitted.fit.status)
        return fitted._replace(fit=fitted.fit._replace(status=status), revealed=known.revealed)


class VirtualSimulator(Simulator):
    cell: VirtualCell
    draw_step = VirtualDraw

    def adapted(self, steps: Steps, method: Method) -> Steps:
        return replace(steps, fit=VirtualFit(**vars(steps.fit)))

    def through_stages(
        self, point: GridPoint, batch: Batch, rows: Rows, revealed: Any = None
    ) -> Scores:
        """`revealed` has what fits in another precision did, for each row of the batch."""
        assert isinstance(batch, DrawnBatch | FusedBatch)
        cell, (first, *later) = self.cell, point.plan.stages
        known = np.zeros((batch.numbers.shape[0], 0), np.int32)
        known = known if revealed is None else revealed.copy()

        def attempt(call: Call, size: int, among: Rows, few: Rows | slice = slice(None)) -> Scores:
            nonlocal known
            some, known = rows[among[few]], widened(known, [max(size, known.shape[1])])
            is_later = call is not first or size > cell.capacities(first)[0]
            scores = batch.revealing(known[:, :size].copy()).scores(point, call, some, is_later)
            # One order is the start of the other, and zeros follow.
            known[some, :size] = np.maximum(known[some, :size], scores.revealed)
            return scores

        def run_stage(call: Call, some: Rows) -> Scores:
            least, *larger = cell.capacities(call)
            scores = attempt(call, least, some)
            for size in larger:
                scores = refit(scores, [_OVERFLOWED], partial(attempt, call, size, some))
            is_cut_short = scores.status == _OVERFLOWED
            return scores._replace(
                status=np.where(is_cut_short, Status.CAPACITY_REACHED, scores.status)
            )

        stages = [first, *(call for call in later if cell.affords(cell.capacities(call)[0]))]
        scores = finish_stages(stages, run_stage(first, np.arange(len(rows))), run_stage)
        return scores._replace(revealed=known[rows])

    def replay_data(self, number: int, fits: list[Scores]) -> ReplayData:
        matrices = [self.completion(number, fit) for fit in fits]
        data = super().replay_data(number, fits)._replace(matrices=matrices)
        try:
            X: Any = matrices[0]()
        except InputError:
            return data._replace(design=None)
        return data._replace(design=Dense(X, np.ones_like(X[:, 0])))

    def completion(self, number: int, fit: Scores) -> Callable[[], Floats]:
        """Gives a whole X that agrees with all that this fit saw of the design."""
        cell, in_float64 = self.cell, bool(fit.in_float64[0])
        needed = cell.episodes * cell.coalitions * (8 if in_float64 else 4)
        if needed > _MOST_COMPLETED_BYTES:
            return partial(_refuse_completion, needed)
        with jax.enable_x64(in_float64):
            simulator = self.in_float64 if in_float64 else self
            model = simulator.model_of(cell.rows)[0]
            known = jax.device_get(_coordinates(model, np.int32(number), fit.revealed[0]))
            design, payoffs, theta, _ = simulator.replicate(number)
            true_columns = np.asarray(design.columns(jnp.flatnonzero(theta)))[:, : cell.episodes]
        seed = [*np.asarray(model.key_data), number]
        return _Completion(known, true_columns, theta, payoffs[: cell.episodes], seed)


@program(DRAWS)
def _coordinates(model: DataModel, number: Array, revealed: Array) -> Coordinates:
    design, payoffs, theta, _ = model.draw(number)
    return Virtual.posed(design, theta, payoffs, model.episodes, revealed)[0].coordinates


class _Completion:
    """Completes X at the first call. It holds only arrays, so that a replay can be pickled."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    @cached_property
    def _matrix(self) -> Floats:
        return completed(*self._arguments)

    def __call__(self) -> Floats:
        return self._matrix


def _refuse_completion(needed: int) -> NoReturn:
    raise InputError(
        f"The whole X of this virtual design would need {describe_bytes(needed)}; a replay "
        f"completes up to {describe_bytes(_MOST_COMPLETED_BYTES)}."
    )
