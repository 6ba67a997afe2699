"""What a study would take, from short trials of a few of its cells."""

import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device, on_device
from pcsg_jax.device.pool import limit_native_threads, thread_count
from pcsg_jax.study.analysis import precision
from pcsg_jax.study.engine.group import CellGroup
from pcsg_jax.study.engine.schedule import missing_work
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store, check_compatible
from pcsg_jax.study.store.manifest import Manifest
from pcsg_jax.study.store.outdated import outdated_blocks

_TRIALS = 3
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


def forecast(
    study: Study, folder: Path | None, block_size: int | None = None, device: str | None = None
) -> Forecast:
    """Writes nothing. What `folder` holds already is not counted in the time."""
    check_device(device)
    manifest = Manifest.of(study, study.dtype or float_type().name)
    replicates = study.replicates or precision.worst_case(study.precision or 1)
    replicates = min(replicates, study.max_replicates or replicates)
    for entry in manifest.cells:
        entry["replicates"] = replicates
    fits = replicates * len(study.cells) * len(study.methods)
    groups = [[study.cells[number] for number in group] for group in study.families]
    missing = np.array([replicates * len(group) * len(study.methods) for group in groups])
    if folder is not None:
        check_compatible(folder, manifest)
        missing[:] = 0
        store = Store(folder)
        store.forget(
            name for blocks in outdated_blocks(store, manifest).values() for name in blocks
        )
        for task in missing_work(store, manifest, study.families):
            missing[task.group] += task.fits

    # Time is interpolated between trials, by the size of the design.
    sizes = np.array([cell.bucket_rows * len(cell.library) for *_, cell in groups])
    ranks = np.unique(np.linspace(0, len(sizes) - 1, _TRIALS).round().astype(int))
    trials = np.argsort(sizes)[ranks]
    with jax.enable_x64(manifest.dtype == "float64"), limit_native_threads(), on_device(device):
        per_fit, compiling, memory = zip(
            *(_trial(study, CellGroup.of(study, n, most=block_size)) for n in trials), strict=True
        )
    shapes = len({(cell.rows, len(cell.library)) for *_, cell in groups}) * missing.any()
    working = np.interp(sizes, sizes[trials], per_fit) @ missing
    return Forecast(
        cells=[cell.axes | {"coalitions": cell.coalitions} for cell in study.cells],
        replicates=replicates,
        fits=fits,
        fits_missing=int(missing.sum()),
        memory_bytes=_RUNTIME_BYTES + thread_count() * max(memory),
        disk_bytes=fits
        * (
            _DISK_BYTES_PER_FIT
            + _DISK_BYTES_PER_DIAGNOSTIC * (len(study.diagnostics) + len(study.metrics))
        ),
        seconds=float(
            working / thread_count()
            # Trials that share a shape compile only once, so the slowest tells the cost.
            + shapes * max(compiling) / min(thread_count(), shapes * len(study.methods) or 1)
        ),
    )


def _trial(study: Study, group: CellGroup) -> tuple[float, float, int]:
    """Seconds per fit, seconds of compilation, and bytes per thread."""
    cells = list(group.simulators)

    def seconds_for(count: int) -> float:
        began = time.perf_counter()
        group.run(cells, study.methods, 0, count)
        return time.perf_counter() - began

    count = 4
    first, seconds = seconds_for(count), seconds_for(count)
    compiling = max(first - seconds, 0)
    while seconds < _TRIAL_SECONDS:
        count *= 4
        seconds = seconds_for(count)
    seconds = min(seconds, seconds_for(count))  # a later stage may have compiled just then
    memory = group.sizes.size * group.stored_bytes + group.working_bytes
    return seconds / count / len(study.methods) / len(cells), compiling, 2 * memory
