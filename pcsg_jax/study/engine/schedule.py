"""Cut the missing replicates into tasks, sized by how fast earlier ones went."""

import itertools
from collections import deque
from collections.abc import Iterator

from pcsg_jax.study.engine.worker import Outcome, Task
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest

_SECONDS_PER_BLOCK = 1.0  # small enough to lose, large enough to hide the cost of a file
_FIRST_BLOCK = 64
_LARGEST_BLOCK = 1 << 16
_MOST_GROWTH = 8


def missing_work(store: Store, manifest: Manifest) -> list[Task]:
    """Runs of replicates, each with the methods that lack all of it."""
    work = []
    for number, cell in enumerate(manifest.cells):
        gaps = [
            store.missing(cell["id"], method["id"], cell["replicates"])
            for method in manifest.methods
        ]
        edges = sorted({edge for runs in gaps for run in runs for edge in run})
        for start, stop in itertools.pairwise(edges):
            methods = tuple(
                m for m, runs in enumerate(gaps) if any(a <= start < b for a, b in runs)
            )
            work += [Task(number, methods, start, stop)] * bool(methods)
    return work


def fits_in(task: Task) -> int:
    return (task.stop - task.start) * len(task.methods)


class Schedule:
    """`lanes` is how many tasks run at once. A `block_size` fixes the size of every task."""

    def __init__(self, lanes: int, block_size: int | None) -> None:
        self._lanes, self._block_size = lanes, block_size
        self._sizes: dict[int, int] = {}

    def tasks(self, work: list[Task]) -> Iterator[Task]:
        waiting, left = deque(work), sum(run.stop - run.start for run in work)
        while waiting:
            run = waiting.popleft()
            fair_share = max(left // self._lanes, _FIRST_BLOCK)
            size = self._block_size or min(self._sizes.get(run.cell, _FIRST_BLOCK), fair_share)
            stop = min(run.start + size, run.stop)
            if stop < run.stop:
                waiting.insert(2 * self._lanes - 1, run._replace(start=stop))
            left -= stop - run.start
            yield run._replace(stop=stop)

    def observe(self, outcome: Outcome) -> None:
        count, cell = outcome.task.stop - outcome.task.start, outcome.task.cell
        known = self._sizes.get(cell, _FIRST_BLOCK)
        in_time = int(count * _SECONDS_PER_BLOCK / outcome.seconds)
        # A slow block may only have been compiling, so sizes never fall.
        size = max(
            min(in_time, _MOST_GROWTH * max(known, outcome.batch_size), _LARGEST_BLOCK), known
        )
        self._sizes[cell] = size - size % outcome.batch_size if size > outcome.batch_size else size
