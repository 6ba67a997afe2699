"""`pcsg study`."""

import os
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from pcsg_jax.cli.endings import UNFINISHED, resumable
from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import note, print_frame, print_json, print_rows, say
from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.common.stopping import Deadline
from pcsg_jax.io.outputs import STUDY_PLOT, STUDY_PLOT_MARK
from pcsg_jax.io.writing import OverwriteRule, protect_inputs

if TYPE_CHECKING:
    from pcsg_jax.study.dry_run import Forecast
    from pcsg_jax.study.result import StudyResult
    from pcsg_jax.study.spec.study import Study

Spec = Annotated[Path, Argument(help="A study spec in TOML.")]
Device = Annotated[
    str | None, Option(help="Insist on cpu or gpu. Default: the best that JAX finds.")
]
Part = Annotated[
    str | None,
    Option(metavar="I/N", help="Do only the I-th of N equal parts, from 1: for job arrays."),
]
TimeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", help=f"Then stop, keep what is done, and exit with {UNFINISHED}."),
]
Workers = Annotated[int | None, Option(help="Start this many local Dask workers.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]
BlockSize = Annotated[int | None, Option(help="Replicates per block. Default: automatic.")]
Code = Annotated[
    Path | None,
    Option(metavar="FILE.py", help="Run this file, so that the spec may name its functions."),
]

_MOST_CELLS_SHOWN = 40


def open_spec(
    path: Path, device: str | None = None, code: Path | None = None, **overrides: object
) -> "Study":
    if device == "cpu":  # before JAX loads, and takes a GPU's memory
        os.environ["JAX_PLATFORMS"] = "cpu"
    from pcsg_jax.study.spec.study import Study

    loaded = Study.from_toml(path, code=code, **overrides)
    for line in loaded.inputs.notes:
        note(line)
    return loaded


def study(
    spec: Spec,
    out: Annotated[Path | None, Option(help="The result folder. Default: results/NAME.")] = None,
    replicates: Annotated[
        int | None, Option(help="Overrule the spec's count or precision.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only estimate the memory and time.")
    ] = False,
    shard: Part = None,
    time_limit: TimeLimit = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = None,
    block_size: BlockSize = None,
    code: Code = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Run a Monte Carlo study, or resume it."""
    began, folder = time.perf_counter(), out or Path("results") / spec.stem
    deadline, part = Deadline(time_limit), shard_of(shard)
    if dry_run and part:
        raise InputError("--dry-run forecasts the whole study, not its N-th. Leave out --shard.")
    count = {"replicates": replicates, "precision": None, "max_replicates": None}
    overrides = {} if replicates is None else count
    if dry_run:
        loaded = open_spec(spec, device, code, **overrides)
        from pcsg_jax.study.dry_run import forecast

        expected = forecast(loaded, folder, block_size, device)
        _print_forecast(expected, loaded.precision is not None, json)
        return

    with resumable(folder):
        loaded = open_spec(spec, device, code, **overrides)
        from pcsg_jax.study.run import run_study, table_names
        from pcsg_jax.study.store.folder import INPUTS, PLOT, SUMMARIES
        from pcsg_jax.study.store.manifest import MANIFEST

        rule = OverwriteRule(force, (spec, code, *loaded.inputs.paths))
        rule.check(folder / PLOT, STUDY_PLOT)
        for name in (MANIFEST, INPUTS, *SUMMARIES):
            protect_inputs(folder / name, (spec, code))
        result = run_study(
            loaded,
            folder,
            shard=part,
            time_limit=deadline.time_limit,
            force=force,
            block_size=block_size,
            workers=workers,
            scheduler=scheduler,
            device=device,
            progress=True,
            report=note,
        )
        names = table_names(loaded) if result.finished else []
        if result.finished:
            if not json:
                _print_tables(result)
            rule.write(folder / PLOT, STUDY_PLOT, result.plot().png(STUDY_PLOT_MARK))

    seconds, missing = time.perf_counter() - began, result.missing_shards
    has_done_its_part = result.finished or (part is not None and part[0] not in missing)
    if json:
        facts = {"out": str(folder), "seconds": seconds, "finished": result.finished}
        facts |= {"missing_shards": missing, "environments": result.manifest.environments}
        facts |= {"warnings": result.warnings if result.finished else []}
        print_json(facts | {name: getattr(result, name).to_dict("records") for name in names})
    elif result.finished:
        say(f"Brackets and ± give 95% intervals. Done in {seconds:.1f} s.")
        say(f"{folder} holds {'.csv, '.join(names)}.csv, {PLOT} and replicates/.")
    elif part and has_done_its_part:
        from pcsg_jax.study.store.shards import describe_missing

        say(f"Shard {part[0]} is done, in {seconds:.1f} s, and is stored in {folder}.")
        say(describe_missing(missing, part[1]))
    if not has_done_its_part:
        raise Exit(UNFINISHED)


def shard_of(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d{1,18})\s*/\s*(\d{1,18})\s*", text)):
        raise InputError(f"--shard takes I/N with I from 1, such as 3/8, not {quoted(text)}.")
    return int(match[1]), int(match[2])


def _print_tables(result: "StudyResult") -> None:
    from pcsg_jax.report.tables import readable_tables

    for title, table in readable_tables(result.overview).items():
        if title:
            say(title)
        print_frame(table)
        say()
    for warning in result.warnings:
        say(warning)


def _print_forecast(forecast: "Forecast", worst_case: bool, json: bool) -> None:
    if json:
        print_json(vars(forecast))
        return
    cells = forecast.cells
    print_rows(list(cells[0]), (list(cell.values()) for cell in cells[:_MOST_CELLS_SHOWN]))
    say(
        f"\n{len(cells):,} cells of {'up to ' * worst_case}{forecast.replicates:,} replicates: "
        f"{forecast.fits:,} fits, of which {forecast.fits_missing:,} are still to do."
    )
    say(
        f"Memory: about {describe_bytes(forecast.memory_bytes)}. Disk: about "
        f"{describe_bytes(forecast.disk_bytes)}."
    )
    time = _duration(forecast.seconds)
    if forecast.fits_missing and not forecast.cells_tried:
        say(f"Time on this computer: unknown. No replicate was compiled and fitted within {time}.")
    else:
        tried = f"{forecast.cells_tried:,} of the cells"
        say(f"Time on this computer: about {time}, from short trials of {tried}.")


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"
