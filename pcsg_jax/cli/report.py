"""`pcsg report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import note, print_json, say
from pcsg_jax.cli.study import Code
from pcsg_jax.errors import InputError
from pcsg_jax.io.outputs import REPORT
from pcsg_jax.io.writing import OverwriteRule

Folder = Annotated[Path, Argument(help="A result folder of pcsg study.")]


def rule_for_reading(folder: Path, code: Path | None, force: bool) -> OverwriteRule:
    """For a command whose inputs are the files of this result folder."""
    from pcsg_jax.study.store.folder import INPUTS, RARE_CASES, RARE_INDEX
    from pcsg_jax.study.store.manifest import BLOCKS, MANIFEST

    names = MANIFEST, INPUTS, BLOCKS, RARE_INDEX, RARE_CASES
    return OverwriteRule(force, (code, *(folder / name for name in names)))


def report(
    folder: Folder,
    out: Annotated[Path | None, Option(help="The page. Default: FOLDER/report.html.")] = None,
    code: Code = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a study's results as one self-contained HTML page."""
    from pcsg_jax.study.result import load

    rule, path = rule_for_reading(folder, code, force), out or folder / "report.html"
    rule.check(path, REPORT)
    result = load(folder, report=note, code=code)
    if not hasattr(result, "to_html"):
        raise InputError(f"{folder} holds the results of pcsg rare, which are in its rare.csv.")
    rule.write(path, REPORT, result.to_html().encode())
    if json:
        missing = {"missing_shards": result.missing_shards} if result.manifest.shards else {}
        print_json({"report": str(path), "finished": result.finished} | missing)
    else:
        say(f"Wrote {path}.")
