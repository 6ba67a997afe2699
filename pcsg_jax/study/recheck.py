"""Before a folder is continued, fit a few of its replicates again with the user's code as it is.

A stamp cannot tell whether that code has changed if it runs on the host, if it calls back into
Python, or if another release of JAX has traced it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pcsg_jax.study.engine.runners import Runner
from pcsg_jax.study.engine.worker import Task
from pcsg_jax.study.spec.grid import spread_over
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import Records, decode
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest, code_stamp
from pcsg_jax.study.store.outdated import changed_code

_CELLS, _REPLICATES = 3, 16
_ROUNDING, _FLOOR = 1e-4, 1e-5  # relative to a record, and to a typical true value
_IN_UNITS_OF_THETA = ("error_l1", "error_l2", "null_estimate", "gap")
_COMPARED = ("status", "false_positives", "false_negatives", *_IN_UNITS_OF_THETA)


def recheck(
    store: Store, manifest: Manifest, study: Study, runner: Runner, report: Callable[[str], None]
) -> None:
    """Raises a `StoreError` if the fits differ from their records."""

    def fitted(task: Task, cell: int) -> Records:
        (outcome,) = runner.run([task])
        return decode(outcome.blocks[task.cells.index(cell)][1])

    columns = [*_COMPARED, *manifest.metrics]
    for number, method in enumerate(manifest.methods):
        for task, cell, has_same_trace in _samples(store, manifest, study, number):
            stored = store.read(manifest.cells[cell]["id"], method["id"], task.start, task.stop)
            scale, fresh = math.sqrt(study.cells[cell].setting().mean_square), fitted(task, cell)
            # The same trace on another processor may still turn a near tie.
            if _share_differing(fresh, stored, columns, scale) <= (0.5 if has_same_trace else 0):
                continue
            if not _share_differing(fresh, fitted(task, cell), columns, scale):
                raise changed_code(store, method["name"])
            report(
                f"{method['name']} gives other results each time that it runs, so a change to its "
                "code can go unnoticed. Draw its random numbers from a parameter `key`."
            )
            break


def _samples(
    store: Store, manifest: Manifest, study: Study, number: int
) -> Iterator[tuple[Task, int, bool]]:
    """For one method: a task, the stored cell in it, and whether its trace is as it was then."""
    method = manifest.methods[number]
    stored = [
        (cell, headers)
        for cell, entry in enumerate(manifest.cells)
        if code_stamp(entry, method) and (headers := store.headers(entry["id"], method["id"]))
    ]
    for cell, headers in spread_over(stored, _CELLS):
        group = next(n for n, family in enumerate(study.families) if cell in family)
        # A block under each stamp, since a folder may have been extended under several releases.
        for stamp, name in {header.code: name for name, header in headers.items()}.items():
            stop = min(name.stop, name.start + _REPLICATES)
            has_same_trace = stamp == code_stamp(manifest.cells[cell], method)
            task = Task(group, study.families[group], (number,), name.start, stop)
            yield task, cell, has_same_trace and "on_host" not in method


def _share_differing(first: Records, second: Records, columns: list[str], scale: float) -> float:
    floors = dict.fromkeys(_IN_UNITS_OF_THETA, _FLOOR * scale)
    alike = [
        np.isclose(first[key], second[key], _ROUNDING, floors.get(key, _FLOOR), equal_nan=True)
        for key in columns
        if key in first
    ]
    return float(np.mean(~np.all(alike, axis=0)))
