"""Turn tasks into finished blocks. A local thread and a cluster's worker run the same code."""

import threading
import time
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import pyarrow as pa

from pcsg_jax.common.host import core_count
from pcsg_jax.device.choice import device_name
from pcsg_jax.device.pool import current_device
from pcsg_jax.device.sizing import pads_batches
from pcsg_jax.study.engine.group import CellGroup, prepare_together
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import BlockName, Header, encode
from pcsg_jax.study.store.columns import label_of
from pcsg_jax.study.store.manifest import Manifest, code_stamp, environment_of

_GROUPS_KEPT_PER_THREAD = 2


class Task(NamedTuple):
    """Replicates from `start` up to `stop`, of the group, cells and methods with these numbers.

    `length` is that of an accelerator's batches, where the tasks of a run are to share one.
    """

    group: int
    cells: tuple[int, ...]
    methods: tuple[int, ...]
    start: int
    stop: int
    length: int = 0

    @property
    def fits(self) -> int:
        return (self.stop - self.start) * len(self.cells) * len(self.methods)


class TaskResult(NamedTuple):
    """`batch_limit` is the largest batch of an accelerator, and 0 from a CPU."""

    task: Task
    blocks: list[tuple[BlockName, bytes]]
    seconds: float
    batch_size: int
    environment: str
    batch_limit: int = 0


class Worker:
    def __init__(
        self, study: Study, manifest: Manifest, block_size: int | None, threads: int
    ) -> None:
        self._study, self._manifest, self._block_size = study, manifest, block_size
        self._double = manifest.dtype == "float64"
        self._label_types = manifest.label_types()
        self._lock = threading.Lock()
        self._group = lru_cache(_GROUPS_KEPT_PER_THREAD * threads)(self._new_group)

    def _new_group(self, number: int, device: object) -> CellGroup:
        return CellGroup.of(self._study, number, most=self._block_size)

    def _parts_of(self, task: Task) -> tuple[CellGroup, list[Cell], list[Method]]:
        study = self._study
        with self._lock:
            group = self._group(task.group, current_device())
        return (
            group,
            [study.cells[n] for n in task.cells],
            [study.methods[n] for n in task.methods],
        )

    def batch_limit(self, group: int) -> int:
        if not pads_batches():
            return 0
        with jax.enable_x64(self._double), self._lock:
            return self._group(group, current_device()).sizes.size

    def prepare(self, tasks: list[Task]) -> None:
        """Compile side by side what these need."""
        with jax.enable_x64(self._double):
            ends = {task: self._parts_of(task) for task in tasks}
            prepare_together([(*parts, _length(parts[0], task)) for task, parts in ends.items()])

    def __call__(self, task: Task) -> TaskResult:
        began = time.perf_counter()
        with jax.enable_x64(self._double):
            group, cells, methods = self._parts_of(task)
            records = group.run(cells, methods, task.start, task.stop, task.length)
            limit, length = group.sizes.size * pads_batches(), _length(group, task)
        batches = f"{length} {task.start % length}" if limit else ""
        blocks, environment = [], environment_of(device_name(), core_count())
        for cell_number, of_cell in zip(task.cells, records, strict=True):
            for method_number, each in zip(task.methods, of_cell, strict=True):
                cell, method = (
                    self._manifest.cells[cell_number],
                    self._manifest.methods[method_number],
                )
                names = cell["id"], method["id"], task.start
                header = Header(
                    code_stamp(cell, method), self._manifest.dtype, environment, batches
                )
                blocks.append(encode(*names, self._labels(cell, method), each, header))
        seconds = time.perf_counter() - began
        return TaskResult(task, blocks, seconds, length, environment, limit)

    def _labels(self, cell: dict[str, Any], method: dict[str, Any]) -> dict[str, pa.Scalar]:
        values = self._manifest.labels(cell, method)
        return {key: label_of(value, self._label_types[key]) for key, value in values.items()}


def _length(group: CellGroup, task: Task) -> int:
    return group.sizes.length_for(task.stop - task.start, task.length)
