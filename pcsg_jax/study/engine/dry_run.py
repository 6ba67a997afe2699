"""What a study would take, from short trials of a few of its cells."""

import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.pool import limit_native_threads, thread_count
from pcsg_jax.study.analysis import precision
from pcsg_jax.study.engine.schedule import fits_in, missing_work
from pcsg_jax.study.engine.simulate import Simulator
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import replicate_bytes
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store, check_compatible
from pcsg_jax.study.store.manifest import Manifest

_TRIAL_CELLS = 3
_TRIAL_SECONDS = 0.2
_RUNTIME_BYTES = 700 << 20  # JAX, numba and their compilers
_DISK_BYTES_PER_FIT = 40
_DISK_BYTES_PER_DIAGNOSTIC = 24


@dataclass(frozen=True)
class Forecast:
    """With a precision, `replicates` and what follows from it are for the worst case."""

    cells: list[dict[str, object]]
    replicates: int
    fits: int
    fits_missing: int
    memory_bytes: int
    disk_bytes: int
    seconds: float


def forecast(study: Study, folder: Path | None, block_size: int | None = None) -> Forecast:
    """Writes nothing. What `folder` holds already is not counted in the time."""
    manifest = Manifest.of(study, study.dtype or float_type().name)
    replicates = study.replicates or precision.worst_case(study.precision or 1)
    replicates = min(replicates, study.max_replicates or replicates)
    for entry in manifest.cells:
        entry["replicates"] = replicates
    fits = replicates * len(study.cells) * len(study.methods)
    missing = np.full(len(study.cells), replicates * len(study.methods))
    if folder is not None:
        check_compatible(folder, manifest)
        missing[:] = 0
        for task in missing_work(Store(folder), manifest):
            missing[task.cell] += fits_in(task)

    # Time is interpolated between trial cells, by the size of the design.
    sizes = np.array([cell.snug_rows * len(cell.library) for cell in study.cells])
    ranks = np.unique(np.linspace(0, len(sizes) - 1, _TRIAL_CELLS).round().astype(int))
    trials = np.argsort(sizes)[ranks]
    with jax.enable_x64(manifest.dtype == "float64"), limit_native_threads():
        per_fit, compiling, memory = zip(
            *(_trial(study, study.cells[c], block_size) for c in trials), strict=True
        )
    shapes = len({(cell.rows, len(cell.library)) for cell in study.cells}) if missing.any() else 0
    working = np.interp(sizes, sizes[trials], per_fit) @ missing
    return Forecast(
        cells=[cell.axes | {"coalitions": len(cell.library)} for cell in study.cells],
        replicates=replicates,
        fits=fits,
        fits_missing=int(missing.sum()),
        memory_bytes=_RUNTIME_BYTES + thread_count() * max(memory),
        disk_bytes=fits
        * (_DISK_BYTES_PER_FIT + _DISK_BYTES_PER_DIAGNOSTIC * len(study.diagnostics)),
        seconds=float(
            working / thread_count()
            # Trials that share a shape compile only once, so the slowest tells the cost.
            + shapes * max(compiling) / min(thread_count(), shapes * len(study.methods) or 1)
        ),
    )


def _trial(study: Study, cell: Cell, block_size: int | None) -> tuple[float, float, int]:
    """Seconds per fit, seconds of compilation, and bytes per thread."""
    simulator = Simulator(cell, study.diagnostics, block_size)

    def seconds_for(count: int) -> float:
        began = time.perf_counter()
        simulator.run(study.methods, 0, count)
        return time.perf_counter() - began

    count = 4
    first, seconds = seconds_for(count), seconds_for(count)
    compiling = max(first - seconds, 0)
    while seconds < _TRIAL_SECONDS:
        count *= 4
        seconds = seconds_for(count)
    seconds = min(seconds, seconds_for(count))  # a later stage may have compiled just then
    memory = simulator.batch_size(study.methods).size * simulator.stored_bytes
    return (
        seconds / count / len(study.methods),
        compiling,
        2 * (memory + replicate_bytes(cell, study.methods)),
    )
