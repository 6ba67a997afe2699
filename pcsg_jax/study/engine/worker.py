"""Turn tasks into finished blocks. A local thread and a cluster's worker run the same code."""

import threading
import time
from functools import lru_cache
from typing import NamedTuple

import jax

from pcsg_jax.device.pool import current_device
from pcsg_jax.host import core_count
from pcsg_jax.study.engine.family import Family, prepare_together
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import BlockName, encode

_FAMILIES_KEPT_PER_THREAD = 2


class Task(NamedTuple):
    """Replicates from `start` up to `stop`, of the family, cells and methods with these numbers."""

    family: int
    cells: tuple[int, ...]
    methods: tuple[int, ...]
    start: int
    stop: int

    @property
    def fits(self) -> int:
        return (self.stop - self.start) * len(self.cells) * len(self.methods)


class TaskResult(NamedTuple):
    task: Task
    blocks: list[tuple[BlockName, bytes]]
    seconds: float
    batch_size: int
    device: str
    cores: int


class Worker:
    def __init__(self, study: Study, dtype: str, block_size: int | None, threads: int) -> None:
        self._study, self._double, self._block_size = study, dtype == "float64", block_size
        self._lock = threading.Lock()
        self._family = lru_cache(_FAMILIES_KEPT_PER_THREAD * threads)(self._new_family)

    def _new_family(self, number: int, device: object) -> Family:
        return Family.of(self._study, number, most=self._block_size)

    def _parts_of(self, task: Task) -> tuple[Family, list[Cell], list[Method]]:
        study = self._study
        with self._lock:
            family = self._family(task.family, current_device())
        return (
            family,
            [study.cells[n] for n in task.cells],
            [study.methods[n] for n in task.methods],
        )

    def prepare(self, work: list[Task]) -> None:
        """Compile side by side what the first and the last of this work need: mostly all of it."""
        with jax.enable_x64(self._double):
            prepare_together([self._parts_of(task) for task in dict.fromkeys(work[:1] + work[-1:])])

    def __call__(self, task: Task) -> TaskResult:
        device, began = current_device(), time.perf_counter()
        with jax.enable_x64(self._double):
            family, cells, methods = self._parts_of(task)
            records = family.run(cells, methods, task.start, task.stop)
        blocks, ids = [], [method.id(self._study.recorded) for method in methods]
        for cell, of_cell in zip(cells, records, strict=True):
            axes = {key: value for key, value in cell.axes.items() if value is not None}
            for method, method_id, each in zip(methods, ids, of_cell, strict=True):
                labels = {"method": method.name} | axes | method.axes
                blocks.append(encode(cell.id, method_id, task.start, labels, each))
        seconds = time.perf_counter() - began
        return TaskResult(
            task, blocks, seconds, family.sizes.size, device.device_kind, core_count()
        )
