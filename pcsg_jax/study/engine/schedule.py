"""Cut the missing replicates into tasks, sized by how fast earlier ones went."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, pairwise

from pcsg_jax.device.sizing import CPU_BATCH_LEAST, even_length
from pcsg_jax.study.engine.worker import Task, TaskResult
from pcsg_jax.study.spec.feasibility import replicate_bytes
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest
from pcsg_jax.study.store.shards import WHOLE, Shard

_SECONDS_PER_BLOCK = 1.0  # small enough to lose, large enough to hide the cost of a file
_MOST_SECONDS_PER_TASK = 5.0  # which has a block for each cell of its group
_FIRST_BLOCK = 64
_HEAVY_BYTES = 1 << 24  # with replicates this large, the usual first block would take seconds
_LARGEST_BLOCK = 1 << 16
_MOST_GROWTH = 8


def missing_work(
    store: Store, manifest: Manifest, groups: list[tuple[int, ...]], shard: Shard = WHOLE
) -> list[Task]:
    """Runs of this shard's replicates, each with the cells and methods that lack all of it."""
    work = []
    for number, group in enumerate(groups):
        gaps = {cell: _gaps(store, manifest, cell, shard) for cell in group}
        edges = {edge for of_cell in gaps.values() for runs in of_cell for edge in chain(*runs)}
        for start, stop in pairwise(sorted(edges)):
            lacking: dict[tuple[int, ...], list[int]] = {}
            for cell, of_cell in gaps.items():
                methods = (
                    m for m, runs in enumerate(of_cell) if any(a <= start < b for a, b in runs)
                )
                lacking.setdefault(tuple(methods), []).append(cell)
            work += [Task(number, tuple(c), m, start, stop) for m, c in lacking.items() if m]
    return work


def _gaps(
    store: Store, manifest: Manifest, number: int, shard: Shard
) -> list[list[tuple[int, int]]]:
    cell = manifest.cells[number]
    return [store.missing(cell["id"], each["id"], *shard.span(cell)) for each in manifest.methods]


def first_block(study: Study) -> int:
    """The replicates in a task before any has been timed."""
    largest = max(study.cells, key=lambda cell: cell.episodes * cell.columns_held)
    is_heavy = replicate_bytes(largest, study.methods) >= _HEAVY_BYTES
    return CPU_BATCH_LEAST if is_heavy else _FIRST_BLOCK


class Schedule:
    """`threads` is how many tasks run at once. A `block_size` fixes the size of every task.

    An accelerator works on all of a batch, padding included. So its tasks are whole batches, of one
    length for each run. `batch_limit` gives a group's largest, or 0 where that is not known yet.
    """

    def __init__(
        self,
        threads: int,
        block_size: int | None,
        first: int,
        devices: int = 1,
        batch_limit: Callable[[int], int] = lambda group: 0,
    ) -> None:
        self._threads, self._block_size, self._first = threads, block_size, first
        self._devices, self._batch_limit = devices, batch_limit
        self._sizes: dict[int, int] = {}
        self._limits: dict[int, int] = {}

    def tasks(self, work: list[Task]) -> Iterator[Task]:
        waiting, left = deque(work), sum(run.stop - run.start for run in work)
        least = min(self._first, -(-left // self._threads))  # so that a small study keeps all busy
        while waiting:
            run = self._with_length(waiting.popleft(), len(work))
            task = self._start_of(run, fair_share=max(left // self._threads, least))
            if task.stop < run.stop:
                waiting.insert(2 * self._threads - 1, run._replace(start=task.stop))
            left -= task.stop - task.start
            yield task

    def samples(self, work: list[Task]) -> list[Task]:
        """A task like those of the first run, and one like those of the last."""
        runs = (self._with_length(run, len(work)) for run in work[:1] + work[-1:])
        return [self._start_of(run, self._first) for run in runs]

    def observe(self, result: TaskResult) -> None:
        task = result.task
        self._limits[task.group] = result.batch_limit
        known = self._sizes.get(task.group, self._first)
        seconds = min(_SECONDS_PER_BLOCK * len(task.cells), _MOST_SECONDS_PER_TASK)
        in_time = int((task.stop - task.start) * seconds / result.seconds)
        # A slow block may only have been compiling, so sizes never fall.
        size = max(
            min(in_time, _MOST_GROWTH * max(known, result.batch_size), _LARGEST_BLOCK), known
        )
        self._sizes[task.group] = size - size % result.batch_size * (size > result.batch_size)

    def _with_length(self, run: Task, runs: int) -> Task:
        if run.length or self._block_size:
            return run
        limit = self._limits.get(run.group) or self._batch_limit(run.group)
        shares = -(-self._devices // runs)
        return run._replace(length=limit and even_length(run.stop - run.start, limit, shares))

    def _start_of(self, run: Task, fair_share: int) -> Task:
        size = self._block_size or min(self._sizes.get(run.group, self._first), fair_share)
        if run.length:
            size = run.length * max(size // run.length, 1)
        return run._replace(stop=min(run.start + size, run.stop))
