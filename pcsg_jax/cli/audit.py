"""`pcsg audit`."""

from typing import Annotated

import typer
from typer import Option

from pcsg_jax.cli.endings import DISAGREES
from pcsg_jax.cli.options import Json
from pcsg_jax.cli.output import note, print_json, say
from pcsg_jax.cli.report import Folder
from pcsg_jax.cli.study import Code
from pcsg_jax.common.errors import InputError


def audit(
    folder: Folder,
    replicates: Annotated[int, Option(help="How many, of each method in each cell.")] = 8,
    cells: Annotated[int, Option(help="The most cells to visit, spread over the grid.")] = 12,
    code: Code = None,
    json: Json = False,
) -> None:
    """Fit some replicates again in the plainest way. Exits with 1 if any disagrees."""
    from pcsg_jax.study.result import load

    result = load(folder, report=note, code=code)
    if not hasattr(result, "audit"):
        raise InputError(f"{folder} holds the results of pcsg rare, which has no replicates.")
    found = result.audit(replicates, cells)
    if json:
        print_json(found.to_dict())
    else:
        say(repr(found))
    if not found.agrees:
        raise typer.Exit(DISAGREES)
