"""The unit of work: one cell, or the cells of a coupled grid that one design can serve."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.pool import current_device, limit_native_threads, run_unordered
from pcsg_jax.device.sizing import BatchSize, batch_size
from pcsg_jax.host import core_count
from pcsg_jax.study.engine.route import Stop, routes_through
from pcsg_jax.study.engine.scoring import Compared, load_solver
from pcsg_jax.study.engine.simulate import Simulator
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import facts_of, replicate_bytes
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL, Recorded
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import Records

# From a batch's replicate numbers, and how many of them count, to the fits at some stops.
Program = Callable[[Any, int], Iterable[tuple[Stop, Compared]]]

_COMPILATIONS_PER_CORE = 3  # with one, the last of them would leave cores idle


class Family:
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
        facts = [facts_of(cell) for cell in cells]
        rows, room = facts[-1].rows, max(each.room for each in facts)
        self.simulators = {
            cell: Simulator(cell, recorded, keeps_values, own._replace(rows=rows, room=room))
            for cell, own in zip(cells, facts, strict=True)
        }
        self.stored_bytes = sum(each.stored_bytes for each in self.simulators.values())
        self.working_bytes = replicate_bytes(cells[-1], methods) * min(len(cells), 2)
        size = batch_size(current_device(), self.stored_bytes, self.working_bytes)
        self.sizes = BatchSize(min(size, most or size))
        self._programs: dict[Any, list[Program]] = {}

    @classmethod
    def of(
        cls, study: Study, number: int, most: int | None, keeps_values: bool = False
    ) -> "Family":
        cells = [study.cells[cell] for cell in study.families[number]]
        return cls(cells, study.methods, study.recorded, most, keeps_values)

    def run(
        self, cells: Sequence[Cell], methods: Sequence[Method], start: int, stop: int
    ) -> list[list[Records]]:
        """For each cell and method, the records of these replicates."""
        simulators = [self.simulators[cell] for cell in cells]

        def run_batch(first: int, count: int, size: int) -> list[list[Records]]:
            fits, numbers = self.fit(cells, methods, first, count, size), _numbers(first, size)
            return [s.score({m: fits[Stop(s, m)] for m in methods}, numbers) for s in simulators]

        batches = self.sizes.cover(start, stop, run_batch)
        return [list(map(_joined, *of_cell)) for of_cell in zip(*batches, strict=True)]

    def fit(
        self, cells: Sequence[Cell], methods: Sequence[Method], first: int, count: int, size: int
    ) -> dict[Stop, Compared]:
        """`count` replicates, by the programs for batches of `size`."""
        programs, numbers = self.programs(cells, methods), _numbers(first, size)
        return dict(pair for program in programs for pair in program(numbers, count))

    def programs(self, cells: Sequence[Cell], methods: Sequence[Method]) -> list[Program]:
        key = tuple(cells), tuple(methods)
        if key not in self._programs:
            stops = [Stop(self.simulators[cell], method) for cell in cells for method in methods]
            together = [stop for stop in stops if stop.simulator.can_share(stop.method)]
            routes = routes_through(together) if together else []
            routes = [route for route in routes if len(route.stops) > 1]
            served = {stop for route in routes for stop in route.stops}
            self._programs[key] = [*routes, *(partial(_alone, s) for s in stops if s not in served)]
        return self._programs[key]

    def warm_up(self, program: Program) -> None:
        """Compile or load it, by fitting no replicate."""
        self.sizes.cover(0, 1, lambda _, __, size: list(program(_numbers(0, size), 0)))


def prepare_together(wanted: Sequence[tuple[Family, Sequence[Cell], Sequence[Method]]]) -> None:
    """Get these programs and the solver ready, all at once: XLA compiles outside Python's lock."""
    if not wanted:
        return
    with limit_native_threads():
        family, (cell, *_), methods = wanted[0]
        if cell.rules:
            dense = any(
                not family.simulators[cell].pipeline(m).stages[0].most_nonzeros for m in methods
            )
            # Nothing waits for it here: the first fits may have later stages to compile meanwhile.
            threading.Thread(target=load_solver, args=(cell.rules, dense, float_type())).start()
        jobs = [
            partial(each.warm_up, p) for each, cells, ms in wanted for p in each.programs(cells, ms)
        ]
        list(run_unordered(lambda job: job(), jobs, _COMPILATIONS_PER_CORE * core_count()))


def _alone(stop: Stop, numbers: Any, count: int) -> Iterator[tuple[Stop, Compared]]:
    yield stop, stop.simulator.program(stop.method)(numbers, count)


def _joined(*parts: Records) -> Records:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _numbers(first: int, size: int) -> Any:
    return np.arange(first, first + size).astype(np.int32)
