"""The unit of work: one cell, or the cells of a coupled grid that one design can serve."""

import threading
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.pool import current_device, limit_native_threads, run_unordered
from pcsg_jax.device.sizing import BatchSize, batch_size
from pcsg_jax.fitting.stages import Rows, refit
from pcsg_jax.host import core_count
from pcsg_jax.study.engine.coupled import coupled_programs
from pcsg_jax.study.engine.host import HostProgram
from pcsg_jax.study.engine.program import GridPoint, Numbers, Program, SingleProgram
from pcsg_jax.study.engine.scoring import Scores, load_solver
from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.engine.virtual import Revealed, VirtualProgram
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import replicate_bytes
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL, Recorded
from pcsg_jax.study.spec.own_code import repeats_in_float64
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import Records

_COMPILATIONS_PER_CORE = 3  # with one, the last of them would leave cores idle


class CellGroup:
    """Safe to share between threads. `most` caps the replicates on a device at once.

    The cells come with the fewest episodes first, and `methods` are all that may be asked for.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        methods: Sequence[Method],
        recorded: Recorded = USUAL,
        most: int | None = None,
        keeps_values: bool = False,
    ) -> None:
        sizes = cells[-1].rows, max(cell.setting().max_k for cell in cells)
        self.simulators = {cell: Simulator(cell, recorded, keeps_values, *sizes) for cell in cells}
        self.stored_bytes = sum(each.stored_bytes for each in self.simulators.values())
        self.working_bytes = replicate_bytes(cells[-1], methods) * min(len(cells), 2)
        size = batch_size(current_device(), self.stored_bytes, self.working_bytes)
        self.sizes, self._recorded = BatchSize(min(size, most or size)), recorded
        self._programs: dict[tuple[tuple[Cell, ...], tuple[Method, ...]], list[Program]] = {}
        self._float64_points: dict[GridPoint, GridPoint | None] = {}

    @classmethod
    def of(
        cls, study: Study, number: int, most: int | None, keeps_values: bool = False
    ) -> "CellGroup":
        cells = [study.cells[cell] for cell in study.families[number]]
        return cls(cells, study.methods, study.recorded, most, keeps_values)

    def run(
        self, cells: Sequence[Cell], methods: Sequence[Method], start: int, stop: int
    ) -> list[list[Records]]:
        """For each cell and method, the records of these replicates."""
        simulators = [self.simulators[cell] for cell in cells]

        def run_batch(first: int, count: int, size: int) -> list[list[Records]]:
            numbers = batch_from(first, size)
            scores = self.fit(cells, methods, numbers, np.arange(count))
            return [
                s.records({m: scores[s.point(m)] for m in methods}, numbers) for s in simulators
            ]

        batches = self.sizes.cover(start, stop, run_batch)
        return [list(map(_joined, *of_cell)) for of_cell in zip(*batches, strict=True)]

    def fit(
        self, cells: Sequence[Cell], methods: Sequence[Method], numbers: Numbers, rows: Rows
    ) -> dict[GridPoint, Scores]:
        """The scores of these rows of a batch, with float64 wherever float32 was not enough."""
        return {
            point: self._with_float64(point, scores, numbers, rows)
            for program in self.programs(cells, methods)
            for point, scores in program(numbers, rows).items()
        }

    def programs(self, cells: Sequence[Cell], methods: Sequence[Method]) -> list[Program]:
        key = tuple(cells), tuple(methods)
        if key not in self._programs:
            points = [self.simulators[cell].point(method) for cell in cells for method in methods]
            coupled = coupled_programs(points)
            served = {point for program in coupled for point in program.points}
            self._programs[key] = [*coupled, *(_alone(p) for p in points if p not in served)]
        return self._programs[key]

    def warm_up(self, program: Program) -> None:
        """Compile or load it, by fitting no replicate."""
        self.sizes.cover(0, 1, lambda _, __, size: program(batch_from(0, size), np.arange(0)))

    def _with_float64(
        self, point: GridPoint, scores: Scores, numbers: Numbers, rows: Rows
    ) -> Scores:
        if float_type() == np.float64 or not np.isin(scores.status, point.plan.float64_on).any():
            return scores
        with jax.enable_x64(True):
            if point not in self._float64_points:
                simulator = self.simulators[point.cell].in_float64
                is_safe = repeats_in_float64(point.cell, point.method, self._recorded)
                self._float64_points[point] = simulator.point(point.method) if is_safe else None
            twin = self._float64_points[point]
            if twin is None:
                return scores

            def fit_again(some: Rows) -> Scores:
                revealed = None if scores.revealed is None else scores.revealed[some]
                return _alone(twin, revealed)(numbers, rows[some])[twin]

            return refit(scores, point.plan.float64_on, fit_again)


def prepare_together(wanted: Sequence[tuple[CellGroup, Sequence[Cell], Sequence[Method]]]) -> None:
    """Get these programs and the solver ready, all at once: XLA compiles outside Python's lock."""
    if not wanted:
        return
    with limit_native_threads():
        group, (cell, *_), methods = wanted[0]
        if cell.rules:
            calls = (group.simulators[cell].point(method).plan.stages[0] for method in methods)
            dense = any(call.max_nonzeros is None for call in calls)
            # Nothing waits for it here: the first fits may have later stages to compile meanwhile.
            threading.Thread(target=load_solver, args=(cell.rules, dense, float_type())).start()
        jobs = [
            partial(each.warm_up, p) for each, cells, ms in wanted for p in each.programs(cells, ms)
        ]
        list(run_unordered(lambda job: job(), jobs, _COMPILATIONS_PER_CORE * core_count()))


def batch_from(first: int, size: int) -> Numbers:
    return np.arange(first, first + size).astype(np.int32)


def _alone(point: GridPoint, revealed: Revealed | None = None) -> Program:
    if point.cell.is_virtual:
        return VirtualProgram(point, revealed)
    return HostProgram(point) if point.method.is_on_host else SingleProgram(point)


def _joined(*parts: Records) -> Records:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
