"""What a study would take, from short trials of its cells."""

import contextlib
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.stopping import Deadline, OutOfTimeError, is_abandoned
from pcsg_jax.device import programs
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device, on_device
from pcsg_jax.device.pool import run_unordered, thread_count
from pcsg_jax.study.analysis import precision
from pcsg_jax.study.engine.group import CellGroup
from pcsg_jax.study.engine.schedule import missing_work
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store, check_compatible
from pcsg_jax.study.store.manifest import Manifest
from pcsg_jax.study.store.outdated import outdated_blocks

MOST_SECONDS = 13.0  # for all the trials; the imports take a few more

_LONGEST_TRIAL, _SHORTEST_TRIAL = 0.1, 0.02
_RUNTIME_BYTES = 700 << 20  # JAX, numba and their compilers
_DISK_BYTES_PER_FIT = 40
_DISK_BYTES_PER_DIAGNOSTIC = 24


@dataclass(frozen=True)
class Forecast:
    """With a precision, `replicates` and what follows from it are for the worst case.

    Only `cells_tried` were timed. With none, `seconds` is a lower bound.
    """

    cells: list[dict[str, object]]
    replicates: int
    fits: int
    fits_missing: int
    memory_bytes: int
    disk_bytes: int
    seconds: float
    cells_tried: int


class CellCost(NamedTuple):
    """Of one group of cells, on one thread."""

    seconds_per_fit: float
    compiling: float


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

    with jax.enable_x64(manifest.dtype == "float64"), on_device(device):
        costs, threads = _trials(study, missing, block_size), thread_count()
        largest = max(
            range(len(groups)), key=lambda n: groups[n][-1].episodes * groups[n][-1].columns_held
        )
        group = CellGroup.of(study, largest, block_size)
    memory = 2 * (group.sizes.size * group.stored_bytes + group.working_bytes)
    return Forecast(
        cells=[cell.axes | {"coalitions": cell.coalitions} for cell in study.cells],
        replicates=replicates,
        fits=fits,
        fits_missing=int(missing.sum()),
        memory_bytes=_RUNTIME_BYTES + threads * memory,
        disk_bytes=fits
        * (
            _DISK_BYTES_PER_FIT
            + _DISK_BYTES_PER_DIAGNOSTIC * (len(study.diagnostics) + len(study.metrics))
        ),
        seconds=_seconds(study, missing, costs) / threads,
        cells_tried=sum(len(groups[number]) for number in costs),
    )


def _trials(study: Study, missing: NDArray[np.integer], most: int | None) -> dict[int, CellCost]:
    """By the groups' numbers, for as many as the time allows, in an order that covers the grid."""
    numbers = np.random.default_rng(0).permutation(np.flatnonzero(missing)).tolist()
    seconds = np.clip(MOST_SECONDS / 8 / max(len(numbers), 1), _SHORTEST_TRIAL, _LONGEST_TRIAL)
    costs: dict[int, CellCost] = {}

    def try_group(number: int) -> None:
        for cost in _trial(study, CellGroup.of(study, number, most), float(seconds)):
            costs[number] = cost
            if is_abandoned():
                return

    def check() -> None:
        if deadline.remaining < 0:
            raise OutOfTimeError

    deadline = Deadline(MOST_SECONDS)
    with contextlib.suppress(OutOfTimeError):
        list(run_unordered(try_group, numbers, check=check))
    return dict(costs)


def _trial(study: Study, group: CellGroup, long_enough: float) -> Iterator[CellCost]:
    """Better and better figures, since the time may run out at any one."""
    cells, done, count, compiling = list(group.simulators), 0, 1, 0.0
    while True:
        began, compiled = time.perf_counter(), programs.seconds_preparing()
        group.run(cells, study.methods, done, done + count)
        compiled = programs.seconds_preparing() - compiled
        seconds = time.perf_counter() - began - compiled
        done, compiling = done + count, compiling + compiled
        yield CellCost(seconds / count / len(study.methods) / len(cells), compiling)
        # The first call also starts the solver and the host's processes.
        if done > 1 and (seconds >= long_enough or count >= study.most_replicates):
            return
        count = 1 if done == 1 else int(count * np.clip(1.5 * long_enough / seconds, 2, 32))


def _seconds(study: Study, missing: NDArray[np.integer], costs: dict[int, CellCost]) -> float:
    """On one thread. A cell that was not tried is scaled from the nearest one that was."""
    if not costs:
        return MOST_SECONDS * thread_count() * bool(missing.any())
    last = [study.cells[family[-1]] for family in study.families]
    sizes = np.array([(c.episodes, c.columns_held, c.setting().max_k + 1) for c in last], float)
    tried, (per_fit, compiling) = np.array(list(costs)), np.transpose(list(costs.values()))
    nearest = [np.argmin(np.abs(np.log(sizes[tried] / each)).sum(axis=1)) for each in sizes]
    growth = sizes[:, :2].prod(axis=1) / sizes[tried[nearest], :2].prod(axis=1)
    estimates = per_fit[nearest] * growth
    estimates[tried] = per_fit

    kinds = [_programs_of(study, cell) for cell, lacks in zip(last, missing, strict=True) if lacks]
    seen = {each for number in costs for each in _programs_of(study, last[number])}
    return float(estimates @ missing + compiling.sum() * len(set().union(*kinds)) / len(seen))


def _programs_of(study: Study, cell: Cell) -> set[Hashable]:
    """What selects each method's first program."""
    calls = [method.plan(cell.setting()).stages[0] for method in study.methods]
    return {
        (
            jax.tree.structure(call),
            cell.episodes if call.takes == "matrix" else cell.rows,
            len(cell.library),
        )
        for call in calls
    }
