"""Run a study into a result folder, computing only what the folder lacks."""

import tempfile
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.garbage import collecting_rarely
from pcsg_jax.common.stopping import Deadline, OutOfTimeError
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device, on_device
from pcsg_jax.device.programs import keeping_many
from pcsg_jax.io.outputs import INPUTS_FILE
from pcsg_jax.io.writing import OverwriteRule
from pcsg_jax.report.progress import progress_bar
from pcsg_jax.report.tables import to_csv
from pcsg_jax.study.engine.runners import open_runner
from pcsg_jax.study.filling import Filler
from pcsg_jax.study.result import StudyResult
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.spec.virtual import virtual_hint
from pcsg_jax.study.store.folder import INPUTS, SUMMARIES, Store
from pcsg_jax.study.store.manifest import MANIFEST, Manifest
from pcsg_jax.study.store.opening import open_for_writing
from pcsg_jax.study.store.outdated import set_aside_outdated
from pcsg_jax.study.store.shards import is_complete, shard_for


@collecting_rarely()
@keeping_many()
def run_study(
    study: Study,
    out: str | PathLike[str] | None = None,
    *,
    shard: tuple[int, int] | None = None,
    time_limit: float | None = None,
    force: bool = False,
    block_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> StudyResult:
    """Run the study, or the part of it that the folder `out` does not hold yet.

    The block size, the shards and the workers change no result.

    Args:
        study: What to run.
        out: The result folder. By default, a temporary one that lasts as long as the result.
        shard: `(I, N)`: do only the I-th of N equal parts, counted from 1. Shards may run at once.
        time_limit: Seconds, after which no block is begun. The result then may not be `finished`.
        force: Replace files of the folder that a study did not write.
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
    if shard is not None and study.precision is not None:
        raise InputError(
            "A study with a precision cannot be split into shards, since each count depends on "
            "all the replicates before it. Give replicates instead."
        )
    deadline, part = Deadline(time_limit), shard_for(shard, out)
    check_device(device)
    temporary = tempfile.TemporaryDirectory(prefix="pcsg-") if out is None else None
    folder = Path(temporary.name if temporary else out or ".")
    manifest = Manifest.of(study, study.dtype or float_type().name)
    if shard is not None:
        manifest.divide(part.total, study.families)
    rule = OverwriteRule(force, study.inputs.paths)
    tables = [] if temporary else table_names(study)
    for name in tables:
        rule.check(folder / f"{name}.csv", SUMMARIES[f"{name}.csv"])
    if study.inputs.digests:
        rule.check(folder / INPUTS, INPUTS_FILE)

    options = block_size, workers, client or scheduler, device, report, deadline.check
    with open_for_writing(folder, manifest, rule) as store:
        filler = Filler(store, manifest, study, part, deadline, report)
        if hint := virtual_hint(study.cells, study.methods, study.recorded):
            report(hint)
        try:
            with (
                open_runner(study, manifest, *options) as runner,
                progress_bar("Fitting", progress, f"Running on {runner.hardware}.") as advance,
            ):
                schedule = runner.schedule(study, block_size)
                filler.fill(runner, schedule, advance)
        except OutOfTimeError:
            report(_stopped(filler, folder))
            store.refresh()
            return StudyResult(store, manifest, study, temporary)

        result = StudyResult(store, manifest, study, temporary)
        if not _gather(store, manifest, report):
            return result
        manifest.finished = True
        manifest.audits = _audit(study, manifest, store, device)
        for name in tables:
            content = to_csv(getattr(result, name))
            rule.check(folder / f"{name}.csv", SUMMARIES[f"{name}.csv"])  # hours may have passed
            store.write(f"{name}.csv", content)
        store.write(MANIFEST, manifest.to_bytes())
    _report_exceptions(result, report)
    for line in result.warnings:
        report(line)
    return result


def table_names(study: Study) -> list[str]:
    """The attributes of its result that become CSV files."""
    return ["summary", "differences", *(["cell_differences"] if study.coupled else [])]


def _gather(store: Store, manifest: Manifest, report: Callable[[str], None]) -> bool:
    """Take in what other processes have stored. Whether the study is then complete."""
    store.refresh()
    if manifest.shards and not is_complete(store, manifest):
        return False  # only the last shard reads the others' blocks
    store.drop_damaged(report, move=True)
    set_aside_outdated(store, manifest, report)
    if not is_complete(store, manifest):
        report("Some blocks were lost meanwhile. Run the study again to recompute them.")
        return False
    manifest.record_environments(store.environments())
    if not manifest.shards:
        store.remove_repeats()
    elif store.repeats():
        report(
            "Some replicates are stored twice. Summaries count them once; before you read "
            "replicates/ yourself, run the study without a shard, which removes the copies."
        )
    store.declare_columns()
    return True


def _audit(study: Study, manifest: Manifest, store: Store, device: str | None) -> list[str]:
    from pcsg_jax.study.audit.run import audit_unasked

    with on_device("cpu" if device == "cpu" else None):  # a cluster's GPU may be absent here
        return audit_unasked(study, manifest, store)


def _stopped(filler: Filler, folder: Path) -> str:
    advice = "" if filler.done else " No block was done, so allow more time or smaller blocks."
    return (
        f"Stopped at the time limit, after {filler.done:,} fits. Finished blocks are safe in "
        f"{folder}; the same command resumes the study.{advice}"
    )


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
