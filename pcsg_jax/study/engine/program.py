"""A grid point's compiled steps, and the two ways to run one stage of it on a batch."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.mapping import BatchMap, Rows, joined, on_stragglers
from pcsg_jax.device.vectors import fetch
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.batch import multiplies
from pcsg_jax.fitting.call import Call, FitPlan
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.engine.steps import GroundTruth, Observed, Steps, take_all_steps, take_step
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method

Numbers = NDArray[np.int32]  # a batch of replicates, by their numbers

DRAWS, SCORES = "the draws", "the scores"  # the labels of the programs that fit nothing


class StagePrograms(NamedTuple):
    """Each compiles when it is first called."""

    fit: BatchMap
    score: BatchMap
    fused: BatchMap


@dataclass(frozen=True, eq=False)
class GridPoint:
    """One method in one cell. Its `steps` are those of the first stage."""

    cell: Cell
    method: Method
    setting: Setting
    plan: FitPlan
    steps: Steps
    has_own_metrics: bool
    _programs: dict[Any, StagePrograms] = field(default_factory=dict, init=False)

    def working_bytes(self, call: Call, capacity: int = 0) -> int:
        return sum(self.cell.working_bytes(self.plan, call, self.steps.draw.model.rows, capacity))

    def programs(self, call: Call, capacity: int = 0, k: int | None = None) -> StagePrograms:
        """For a stage: with so many coordinates, if virtual; and at this K, if that is static."""
        if (key := (call, k, capacity)) not in self._programs:
            steps = self.steps.at(call if k is None else call.told(k=k))
            size, wide = self.working_bytes(call, capacity), multiplies(steps.fit.shared, call)
            has_own_code = self.cell.has_own_code or self.has_own_metrics
            self._programs[key] = StagePrograms(
                BatchMap(call.name, take_step, steps.fit, size, wide),
                BatchMap(SCORES, take_step, steps.score, self.cell.data_bytes, has_own_code),
                BatchMap(call.name, take_all_steps, steps, size, wide or has_own_code),
            )
        return self._programs[key]


class Batch(Protocol):
    """Some replicates of one cell."""

    def scores(self, point: GridPoint, call: Call, rows: Rows, are_stragglers: bool) -> Scores:
        """Of one stage, for these rows."""


@dataclass(frozen=True)
class DrawnBatch:
    """Its data lie on the device, for all methods and stages to read."""

    observed: Observed
    truth: GroundTruth

    @cached_property
    def _support_sizes(self) -> NDArray[np.integer]:
        return np.asarray(self.observed.quantities.k)

    @property
    def numbers(self) -> Any:
        return self.truth.number

    def revealing(self, columns: NDArray[np.int32]) -> Self:
        """For a virtual design: with the columns that each replicate's fit must reveal first."""
        return replace(self, observed=self.observed._replace(revealed=columns))

    def scores(self, point: GridPoint, call: Call, rows: Rows, are_stragglers: bool) -> Scores:
        programs = partial(point.programs, call, _capacity(self.observed.revealed))
        if not call.needs_k_as_int:
            return self._run(point, programs(), rows, are_stragglers)
        if not len(rows):
            return self._run(point, programs(point.setting.k), rows, False)
        # K is static for this method, so the replicates of each K get a program of their own.
        sizes, parts = self._support_sizes[rows], []
        for k in np.unique(sizes).tolist():
            some = rows[sizes == k]
            parts.append(
                self._run(point, programs(k), some, are_stragglers or len(some) < len(rows))
            )
        order = np.argsort(np.argsort(sizes, kind="stable"))
        return jax.tree.map(lambda leaf: leaf[order], joined(parts))

    def _run(
        self, point: GridPoint, programs: StagePrograms, rows: Rows, are_stragglers: bool
    ) -> Scores:
        def fit_and_score(data: tuple[Observed, GroundTruth], rows: Rows) -> Any:
            return fetch(programs.score((programs.fit(data[0], rows), data[1]), rows), rows)

        holds_out = point.steps.draw.holds_out
        data = self.observed if holds_out else self.observed._replace(held_out=None), self.truth
        if not are_stragglers:
            return fit_and_score(data, rows)
        growth = programs.fit.working_bytes / point.working_bytes(point.plan.stages[0])
        return on_stragglers(fit_and_score, data, rows, growth)


@dataclass(frozen=True)
class FusedBatch:
    """Each stage draws a replicate itself, so that the data never leave a CPU's cache."""

    numbers: Numbers
    revealed: NDArray[np.int32] | None = None

    def revealing(self, columns: NDArray[np.int32]) -> Self:
        return replace(self, revealed=columns)

    def scores(self, point: GridPoint, call: Call, rows: Rows, are_stragglers: bool) -> Scores:
        fused = point.programs(call, _capacity(self.revealed)).fused
        return fetch(fused((self.numbers, self.revealed), rows), rows)


def _capacity(revealed: Any) -> int:
    """The number of coordinates of a virtual design, and 0 for any other."""
    return 0 if revealed is None else int(revealed.shape[1])
