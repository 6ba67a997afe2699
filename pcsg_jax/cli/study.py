"""`pcsg study`."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pcsg_jax.cli.options import Json
from pcsg_jax.cli.output import note, print_frame, print_json, print_rows, say, write_file
from pcsg_jax.host import describe_bytes

if TYPE_CHECKING:
    from pcsg_jax.study.dry_run import Forecast
    from pcsg_jax.study.spec.study import Study

Spec = Annotated[Path, Argument(help="A study spec in TOML.")]
Device = Annotated[
    str | None, Option(help="Insist on cpu or gpu. Default: the best that JAX finds.")
]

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
    workers: Annotated[int | None, Option(help="Start this many local Dask workers.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    device: Device = None,
    block_size: Annotated[
        int | None, Option(help="Replicates per block. Default: automatic.")
    ] = None,
    code: Code = None,
    json: Json = False,
) -> None:
    """Run a Monte Carlo study, or resume it."""
    began, folder = time.perf_counter(), out or Path("results") / spec.stem
    count = {"replicates": replicates, "precision": None, "max_replicates": None}
    loaded = open_spec(spec, device, code, **({} if replicates is None else count))
    if dry_run:
        from pcsg_jax.study.dry_run import forecast

        expected = forecast(loaded, folder, block_size, device)
        _print_forecast(expected, loaded.precision is not None, json)
        return

    from pcsg_jax.report.tables import readable_tables
    from pcsg_jax.study.run import run_study

    try:
        result = run_study(
            loaded,
            folder,
            block_size=block_size,
            workers=workers,
            scheduler=scheduler,
            device=device,
            progress=True,
            report=note,
        )
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"Finished blocks are safe in {folder}; the same command resumes the study."
        )
        raise
    write_file(folder / "summary.png", result.plot().png())
    seconds = time.perf_counter() - began
    names = ["summary", "differences", *["cell_differences"] * loaded.coupled]
    if json:
        tables = {name: getattr(result, name).to_dict("records") for name in names}
        facts = {"out": str(folder), "seconds": seconds, "warnings": result.warnings}
        print_json(facts | {"environments": result.manifest.environments} | tables)
        return
    for title, table in readable_tables(result.overview).items():
        if title:
            say(title)
        print_frame(table)
        say()
    for warning in result.warnings:
        say(warning)
    say(f"Brackets and ± give 95% intervals. Done in {seconds:.1f} s.")
    say(f"{folder} holds {'.csv, '.join(names)}.csv, summary.png and replicates/.")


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
    say(f"Time on this computer: about {_duration(forecast.seconds)}, from a short trial.")


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"
