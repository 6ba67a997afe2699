"""Cut the missing replicates into tasks, sized by how fast earlier ones went."""

from collections import deque
from collections.abc import Iterator
from itertools import chain, pairwise

from pcsg_jax.device.sizing import CPU_BATCH_LEAST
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
    """`lanes` is how many tasks run at once. A `block_size` fixes the size of every task."""

    def __init__(self, lanes: int, block_size: int | None, first: int) -> None:
        self._lanes, self._block_size, self._first = lanes, block_size, first
        self._sizes: dict[int, int] = {}

    def tasks(self, work: list[Task]) -> Iterator[Task]:
        waiting, left = deque(work), sum(run.stop - run.start for run in work)
        least = min(self._first, -(-left // self._lanes))  # so that a small study fills every lane
        while waiting:
            run = waiting.popleft()
            fair_share = max(left // self._lanes, least)
            size = self._block_size or min(self._sizes.get(run.group, self._first), fair_share)
            stop = min(run.start + size, run.stop)
            if stop < run.stop:
                waiting.insert(2 * self._lanes - 1, run._replace(start=stop))
            left -= stop - run.start
            yield run._replace(stop=stop)

    def observe(self, result: TaskResult) -> None:
        task = result.task
        known = self._sizes.get(task.group, self._first)
        seconds = min(_SECONDS_PER_BLOCK * len(task.cells), _MOST_SECONDS_PER_TASK)
        in_time = int((task.stop - task.start) * seconds / result.seconds)
        # A slow block may only have been compiling, so sizes never fall.
        size = max(
            min(in_time, _MOST_GROWTH * max(known, result.batch_size), _LARGEST_BLOCK), known
        )
        self._sizes[task.group] = size - size % result.batch_size * (size > result.batch_size)
