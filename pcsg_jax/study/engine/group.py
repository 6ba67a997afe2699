"""The unit of work: one cell, or the cells of a coupled grid that one design can serve."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import Rows, on_stragglers
from pcsg_jax.device.pool import current_device, limit_native_threads, run_unordered
from pcsg_jax.device.sizing import BatchSize, batch_size
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.stages import refit
from pcsg_jax.study.engine.coupled import CoupledProgram, coupled_programs
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.scoring import Scores, load_solver
from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.engine.unlisted import UnlistedSimulator
from pcsg_jax.study.engine.virtual import VirtualSimulator
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import replicate_bytes
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL, Recorded
from pcsg_jax.study.spec.own_code import repeats_in_float64
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.spec.unlisted import UnlistedCell
from pcsg_jax.study.spec.virtual import VirtualCell
from pcsg_jax.study.store.blocks import Records

SIMULATORS: dict[type[Cell], type[Simulator]] = {
    Cell: Simulator,
    VirtualCell: VirtualSimulator,
    UnlistedCell: UnlistedSimulator,
}


class CellGroup:
    """Safe to share between threads.

    The cells come with the fewest episodes first, and `methods` are all that may be asked for.
    `most` caps the replicates on a device at once, and each of the study's `grid_size` cells will
    get `replicates`. `max_k` asks for room for a larger K, so that other groups share the programs.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        methods: Sequence[Method],
        recorded: Recorded = USUAL,
        most: int | None = None,
        keeps_values: bool = False,
        replicates: int = 0,
        max_k: int = 0,
        grid_size: int = 1,
    ) -> None:
        sizes = cells[-1].rows, max(max_k, *(cell.setting().max_k for cell in cells))
        self.simulators = {
            cell: SIMULATORS[type(cell)](cell, recorded, keeps_values, *sizes) for cell in cells
        }
        self.stored_bytes = sum(each.stored_bytes for each in self.simulators.values())
        self.working_bytes = replicate_bytes(cells[-1], methods) * min(len(cells), 2)
        size = batch_size(current_device(), self.stored_bytes, self.working_bytes)
        self.sizes, self._recorded = BatchSize(min(size, most or size)), recorded
        longest = self.simulators[cells[-1]]
        self.fuses = len(methods) == 1 and longest.should_fuse(methods[0], replicates, grid_size)
        self._coupled: dict[tuple[tuple[Cell, ...], tuple[Method, ...]], list[CoupledProgram]] = {}
        self._repeats_in_float64: dict[GridPoint, bool] = {}

    @classmethod
    def of(
        cls, study: Study, number: int, most: int | None, keeps_values: bool = False
    ) -> "CellGroup":
        cells = [study.cells[cell] for cell in study.families[number]]
        methods, sizes = study.methods_in(number), (study.most_replicates, study.shared_max_k)
        return cls(cells, methods, study.recorded, most, keeps_values, *sizes, len(study.cells))

    def run(
        self,
        cells: Sequence[Cell],
        methods: Sequence[Method],
        start: int,
        stop: int,
        length: int = 0,
    ) -> list[list[Records]]:
        """For each cell and method, the records of these replicates, in batches of this length."""
        simulators = [self.simulators[cell] for cell in cells]

        def run_batch(first: int, count: int, length: int) -> list[list[Records]]:
            numbers = batch_from(first, length)
            scores = self.fit(cells, methods, numbers, np.arange(count))
            return [
                s.records({m: scores[s.point(m)] for m in methods}, numbers) for s in simulators
            ]

        batches = self.sizes.cover(start, stop, run_batch, length)
        return [list(map(_joined, *of_cell)) for of_cell in zip(*batches, strict=True)]

    def fit(
        self, cells: Sequence[Cell], methods: Sequence[Method], numbers: Numbers, rows: Rows
    ) -> dict[GridPoint, Scores]:
        """The scores of these rows of a batch, with float64 wherever float32 was not enough."""
        found = {
            point: self._with_later_stages(point, first, numbers, rows)
            for program in self.coupled(cells, methods)
            for point, first in program(numbers, rows).items()
        }
        for simulator in (self.simulators[cell] for cell in cells):
            left = [method for method in methods if simulator.point(method) not in found]
            scores = self._fit_apart(simulator, left, left, numbers, rows)
            found |= {simulator.point(method): each for method, each in scores.items()}
        return {p: self._with_float64(p, scores, numbers, rows) for p, scores in found.items()}

    def coupled(self, cells: Sequence[Cell], methods: Sequence[Method]) -> list[CoupledProgram]:
        key = tuple(cells), tuple(methods)
        if key not in self._coupled:
            points = [self.simulators[cell].point(method) for cell in cells for method in methods]
            self._coupled[key] = coupled_programs(points)
        return self._coupled[key]

    def compilations(
        self, cells: Sequence[Cell], methods: Sequence[Method], length: int
    ) -> list[Callable[[], Any]]:
        """Jobs that each compile or load a method's first stage. They fit no replicate."""
        nothing, coupled = (batch_from(0, length), np.arange(0)), self.coupled(cells, methods)
        served = {point for program in coupled for point in program.points}
        jobs: list[Callable[[], Any]] = [partial(program, *nothing) for program in coupled]
        for simulator in (self.simulators[cell] for cell in cells):
            left = [method for method in methods if simulator.point(method) not in served]
            jobs += [partial(self._fit_apart, simulator, [m], left, *nothing) for m in left]
        return jobs

    def _fit_apart(
        self,
        simulator: Simulator,
        methods: list[Method],
        among: list[Method],
        numbers: Numbers,
        rows: Rows,
    ) -> dict[Method, Scores]:
        if self.fuses and methods:
            return simulator.fit_fused(methods[0], numbers, rows)
        return simulator.fit(methods, numbers, rows, among=among)

    def _with_later_stages(
        self, point: GridPoint, first: Scores, numbers: Numbers, rows: Rows
    ) -> Scores:
        def fit_later(numbers: Numbers, rows: Rows) -> Scores:
            return self.simulators[point.cell].fit_later(point, numbers, rows)

        if len(point.plan.stages) == 1:
            return first
        return refit(
            first,
            [Status.CAPACITY_REACHED],
            lambda some: on_stragglers(fit_later, numbers, rows[some]),
        )

    def _with_float64(
        self, point: GridPoint, scores: Scores, numbers: Numbers, rows: Rows
    ) -> Scores:
        if float_type() == np.float64 or not np.isin(scores.status, point.plan.float64_on).any():
            return scores
        cell, method = point.cell, point.method
        with jax.enable_x64(True):
            if point not in self._repeats_in_float64:
                self._repeats_in_float64[point] = repeats_in_float64(cell, method, self._recorded)
            if not self._repeats_in_float64[point]:
                return scores
            twin = self.simulators[cell].in_float64

            def fit_again(batch: tuple[Numbers, Any], rows: Rows) -> Scores:
                fit = partial(twin.fit, [method], batch[0], revealed=batch[1])
                fit(rows[:0])  # so that its three steps compile side by side
                return fit(rows)[method]

            batch = numbers, _by_row(scores.revealed, len(numbers), rows)
            return refit(
                scores,
                point.plan.float64_on,
                lambda some: on_stragglers(fit_again, batch, rows[some], growth=2),
            )


def prepare_together(
    wanted: Sequence[tuple[CellGroup, Sequence[Cell], Sequence[Method], int]],
) -> None:
    """Start to compile or load these programs and the solver, all at once."""
    if not wanted:
        return
    with limit_native_threads():
        group, (cell, *_), methods, _ = wanted[0]
        if cell.rules:
            calls = (group.simulators[cell].point(method).plan.stages[0] for method in methods)
            dense = any(call.max_nonzeros is None for call in calls)
            # Nothing waits for it here: the first fits may have later stages to compile meanwhile.
            threading.Thread(target=load_solver, args=(cell.rules, dense, float_type())).start()
        jobs = [job for each in wanted for job in CellGroup.compilations(*each)]
        list(run_unordered(lambda job: job(), jobs))


def batch_from(first: int, size: int) -> Numbers:
    return np.arange(first, first + size).astype(np.int32)


def _by_row(values: Any, length: int, rows: Rows) -> Any:
    if values is None:
        return None
    whole = np.zeros((length, *values.shape[1:]), values.dtype)
    whole[rows] = values
    return whole


def _joined(*parts: Records) -> Records:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
