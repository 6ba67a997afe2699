"""Turn tasks into finished blocks. A local thread and a cluster's worker run the same code."""

import threading
import time
from functools import lru_cache
from typing import NamedTuple

import jax

from pcsg_jax.device.pool import current_device
from pcsg_jax.study.engine.simulate import Simulator, prepare_together
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import BlockName, encode

_CELLS_KEPT_PER_THREAD = 2


class Task(NamedTuple):
    """Replicates from `start` up to `stop`, of the study's cell and methods with these numbers."""

    cell: int
    methods: tuple[int, ...]
    start: int
    stop: int


class Outcome(NamedTuple):
    task: Task
    blocks: list[tuple[BlockName, bytes]]
    seconds: float
    batch_size: int
    device: str


class Worker:
    def __init__(self, study: Study, dtype: str, block_size: int | None, threads: int) -> None:
        self._study, self._double, self._block_size = study, dtype == "float64", block_size
        self._lock = threading.Lock()
        self._simulator = lru_cache(_CELLS_KEPT_PER_THREAD * threads)(self._new_simulator)

    def _new_simulator(self, cell: int, device: object) -> Simulator:
        return Simulator(self._study.cells[cell], self._study.diagnostics, self._block_size)

    def _simulator_for(self, cell: int) -> Simulator:
        with self._lock:
            return self._simulator(cell, current_device())

    def prepare(self, work: list[Task]) -> None:
        """Compile side by side what the first and the last of this work need: mostly all of it."""
        study, ends = self._study, work[:1] + work[-1:]
        pairs = dict.fromkeys((task.cell, number) for task in ends for number in task.methods)
        with jax.enable_x64(self._double):
            prepare_together(
                [(self._simulator_for(cell), study.methods[n]) for cell, n in pairs], study.methods
            )

    def __call__(self, task: Task) -> Outcome:
        study, device, began = self._study, current_device(), time.perf_counter()
        cell, methods = study.cells[task.cell], [study.methods[number] for number in task.methods]
        with jax.enable_x64(self._double):
            simulator = self._simulator_for(task.cell)
            sizes = simulator.batch_size(study.methods)
            records = simulator.run(methods, task.start, task.stop)
        blocks = []
        for method, each in zip(methods, records, strict=True):
            labels = {"method": method.name} | {k: v for k, v in cell.axes.items() if v is not None}
            labels |= method.axes
            blocks.append(encode(cell.id, method.id(study.diagnostics), task.start, labels, each))
        return Outcome(task, blocks, time.perf_counter() - began, sizes.size, device.device_kind)
