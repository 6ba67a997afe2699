"""`pcsg report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pcsg_jax.cli.options import Json
from pcsg_jax.cli.output import note, print_json, say, write_file
from pcsg_jax.cli.study import Code
from pcsg_jax.errors import InputError

Folder = Annotated[Path, Argument(help="A result folder of pcsg study.")]


def report(
    folder: Folder,
    out: Annotated[Path | None, Option(help="The page. Default: FOLDER/report.html.")] = None,
    code: Code = None,
    json: Json = False,
) -> None:
    """Write a study's results as one self-contained HTML page."""
    from pcsg_jax.study.result import load

    result, path = load(folder, report=note, code=code), out or folder / "report.html"
    if not hasattr(result, "to_html"):
        raise InputError(f"{folder} holds the results of pcsg rare, which are in its rare.csv.")
    write_file(path, result.to_html().encode())
    if json:
        print_json({"report": str(path), "finished": result.finished})
    else:
        say(f"Wrote {path}.")
