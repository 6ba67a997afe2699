"""Run a study into a result folder, computing only what the folder lacks."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device
from pcsg_jax.errors import InputError
from pcsg_jax.garbage import collecting_rarely
from pcsg_jax.report.progress import progress_bar
from pcsg_jax.report.tables import to_csv
from pcsg_jax.study.analysis import precision
from pcsg_jax.study.analysis.summary import Tally, chunks
from pcsg_jax.study.engine.runners import Runner, open_runner
from pcsg_jax.study.engine.schedule import Schedule, missing_work
from pcsg_jax.study.result import StudyResult
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import INPUTS, SUMMARIES, Store, open_for_writing
from pcsg_jax.study.store.manifest import MANIFEST, Manifest
from pcsg_jax.study.store.outdated import set_aside_outdated


@collecting_rarely()
def run_study(
    study: Study,
    out: str | PathLike[str] | None = None,
    *,
    block_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> StudyResult:
    """Run the study, or the part of it that the folder `out` does not hold yet.

    The block size and the workers change no result.

    Args:
        study: What to run.
        out: The result folder. By default, a temporary one that lasts as long as the result.
        block_size: The replicates in each stored block, and the most on a device at once.
        workers: Start so many local Dask workers.
        scheduler: The address of a Dask scheduler to use.
        client: A Dask `Client` to use.
        device: Insist on a "cpu" or a "gpu".
        progress: Whether to show a progress bar.
        report: Gets each warning.

    Returns:
        The `StudyResult`.

    >>> from pcsg_jax import Study
    >>> library, design = {"agents": 6, "max_size": 2}, {"kind": "attendance", "episodes": 48}
    >>> study = Study(methods=["bgcp"], library=library, design=design, truth={"k": 3})
    >>> run_study(study).summary[["method", "replicates"]]
      method  replicates
    0   bgcp        1000
    """
    if not isinstance(study, Study):
        raise InputError("run_study takes a Study, such as Study.from_toml(path).")
    if block_size is not None and block_size < 1:
        raise InputError(f"The block size must be at least 1, not {block_size}.")
    check_device(device)
    temporary = tempfile.TemporaryDirectory(prefix="pcsg-") if out is None else None
    folder = Path(temporary.name if temporary else out or ".")
    manifest = Manifest.of(study, study.dtype or float_type().name)

    options = block_size, workers, client or scheduler, device, report
    with open_for_writing(folder, manifest) as store, contextlib.ExitStack() as stack:
        store.drop_damaged(report, move=True)
        set_aside_outdated(store, manifest, report)
        if study.inputs.digests:
            store.write(INPUTS, study.inputs.to_bytes())
        runner = stack.enter_context(open_runner(study, manifest, *options))
        heading = f"Running on {runner.hardware}."
        advance = stack.enter_context(progress_bar("Fitting", progress, heading))
        schedule = Schedule(runner.lanes, block_size)
        run = _Run(store, manifest, study.families, runner, schedule, advance)
        if study.precision is None:
            run.extend_to([study.replicates or 0] * len(study.cells))
        else:
            run.narrow_to(study.precision, study.max_replicates, report)
        stack.close()

        manifest.finished = True
        result = StudyResult(store, manifest, study, temporary)
        if temporary is None:
            store.write("summary.csv", to_csv(result.summary))
            store.write("differences.csv", to_csv(result.differences))
            if study.coupled:
                store.write("cell_differences.csv", to_csv(result.cell_differences))
        store.write(MANIFEST, manifest.to_bytes())
    _report_exceptions(result, report)
    for line in result.warnings:
        report(line)
    return result


def _report_exceptions(result: StudyResult, report: Callable[[str], None]) -> None:
    if not any("on_host" in method for method in result.manifest.methods):
        return
    summary = result.overview.summary
    for name, rows in summary[summary["raised"] > 0].groupby("method", sort=False):
        cell = result.manifest.cells[rows.index[0] // len(result.manifest.methods)]
        axes = {key: value for key, value in cell["axes"].items() if value is not None}
        number = result.first_raised(name, **axes)
        error = result.replay(number, **axes).methods[name].error or "none in its replay"
        place = "".join(f", {key}={value!r}" for key, value in axes.items())
        report(
            f"{name} raised an exception in {rows['raised'].sum():,} replicate(s), such as "
            f"{error.strip().splitlines()[-1]!r}. "
            f"See replay({number}{place}).methods[{name!r}].error."
        )


class _Run:
    def __init__(
        self,
        store: Store,
        manifest: Manifest,
        families: list[tuple[int, ...]],
        runner: Runner,
        schedule: Schedule,
        advance: Callable[[int, int], None],
    ) -> None:
        self._store, self._manifest, self._runner = store, manifest, runner
        self._families, self._schedule, self._advance = families, schedule, advance
        self._done = 0

    def extend_to(self, counts: list[int]) -> None:
        """Bring each cell up to its count of replicates."""
        for cell, count in zip(self._manifest.cells, counts, strict=True):
            cell["replicates"] = count
        self._save_manifest()
        work = missing_work(self._store, self._manifest, self._families)
        for name in SUMMARIES if work else ():
            (self._store.folder / name).unlink(missing_ok=True)
        total = self._done + sum(task.fits for task in work)
        self._advance(self._done, total)
        self._runner.prepare(work)
        with contextlib.closing(self._runner.run(self._schedule.tasks(work))) as outcomes:  # type: ignore[type-var]
            for outcome in outcomes:
                if self._manifest.record_environment(outcome.device, outcome.cores):
                    self._save_manifest()
                for block in outcome.blocks:
                    self._store.add(*block)
                self._schedule.observe(outcome)
                self._done += outcome.task.fits
                self._advance(self._done, total)

    def narrow_to(self, width: float, most: int | None, report: Callable[[str], None]) -> None:
        """Each look depends on earlier ones alone, so a resumed run stops at the same counts."""
        cells, methods = self._manifest.cells, [method["id"] for method in self._manifest.methods]
        most = most or precision.default_limit(width)
        tallies = [[Tally(self._manifest) for _ in methods] for _ in cells]
        seen, wanted = [0] * len(cells), [precision.first_look(width)] * len(cells)
        while (counts := [min(count, most) for count in wanted]) != seen:
            self.extend_to(counts)
            for number, cell in enumerate(cells):
                for chunk in chunks(self._store, cell["id"], methods, seen[number], counts[number]):
                    for tally, records in zip(tallies[number], chunk, strict=True):
                        tally.add(records)
                shares = [
                    tally.moments[key] for tally in tallies[number] for key in self._manifest.shares
                ]
                pairs = [(share.total, share.count) for share in shares]
                wanted[number] = precision.next_look(pairs, counts[number], width)
            seen = counts
        if short := sum(count > most for count in wanted):
            report(
                f"{short} cell(s) stopped at {most:,} replicates, short of the precision. Raise "
                "max_replicates."
            )

    def _save_manifest(self) -> None:
        self._store.write(MANIFEST, self._manifest.to_bytes())
