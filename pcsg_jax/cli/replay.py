"""`pcsg replay`."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import note, print_frame, print_json, print_rows, say
from pcsg_jax.cli.report import Folder, rule_for_reading
from pcsg_jax.cli.study import Code
from pcsg_jax.common.errors import InputError
from pcsg_jax.io.outputs import REPLICATE

if TYPE_CHECKING:
    from pcsg_jax.study.replay import Replay


def replay(
    folder: Folder,
    replicate: Annotated[int | None, Option(help="Its number, from 0.")] = None,
    failed: Annotated[
        str | None,
        Option(metavar="METHOD", help="Instead: the first whose support this method missed."),
    ] = None,
    cell: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Once per grid axis, such as episodes=64."),
    ] = None,
    save: Annotated[
        Path | None, Option(help="Write X, Y and every theta to this .npz file.")
    ] = None,
    code: Code = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Rebuild one replicate of a study, to see why a method failed on it."""
    if (replicate is None) == (failed is None):
        raise InputError("Give either --replicate NUMBER or --failed METHOD.")
    if any("=" not in pair for pair in cell or []):
        raise InputError("--cell takes KEY=VALUE, such as --cell episodes=64.")
    axes = dict(pair.split("=", 1) for pair in cell or [])
    from pcsg_jax.study.result import load

    rule = rule_for_reading(folder, code, force)
    if save is not None:
        rule.check(save, REPLICATE)
    result = load(folder, report=note, code=code)
    if failed and hasattr(result, "over"):  # a plan has a search for each method
        axes["method"] = failed
    rebuilt = result.replay(result.first_miss(failed, **axes) if failed else replicate or 0, **axes)
    for name, method in rebuilt.methods.items():
        if method.as_recorded is False:
            note(f"The replay of {name} differs from its record: another JAX version or device?")
    if save is not None:
        rule.write(save, REPLICATE, _archive(rebuilt))
    if json:
        print_json(_document(rebuilt))
    else:
        _print(rebuilt)


def _archive(rebuilt: "Replay") -> bytes:
    import numpy as np

    estimates = np.stack([method.theta for method in rebuilt.methods.values()])
    buffer, names = io.BytesIO(), list(rebuilt.methods)
    np.savez_compressed(
        buffer, X=rebuilt.X, Y=rebuilt.Y, theta=rebuilt.theta, methods=names, estimates=estimates
    )
    return buffer.getvalue()


def _document(rebuilt: "Replay") -> dict[str, Any]:
    methods = {
        name: {key: value for key, value in vars(method).items() if not key.startswith("_")}
        | {"status": method.status.name.lower()}
        for name, method in rebuilt.methods.items()
    }
    keys = ("replicate", "axes", "Y", "theta", "structure", "welfare")
    return {key: getattr(rebuilt, key) for key in keys} | {
        "library": list(rebuilt.library),
        "methods": methods,
    }


def _print(rebuilt: "Replay") -> None:
    from pcsg_jax.model.library import coalition_text

    def teams(structure: Any) -> str:
        return "–" if structure is None else ", ".join(map(coalition_text, structure))

    setting = "".join(f", {key} = {value}" for key, value in rebuilt.axes.items())
    noun = "columns" if rebuilt.is_plain else "coalitions"
    say(f"Replicate {rebuilt.replicate}{setting}. The true {noun}, then the largest false ones:\n")
    print_frame(rebuilt.table().round(3))
    say()
    rows = [
        (n, m.status.name.lower(), m.gap, teams(m.structure)) for n, m in rebuilt.methods.items()
    ]
    if rebuilt.structure is None:
        print_rows(["", "status"], (row[:2] for row in rows))
        return
    print_rows(
        ["", "status", "welfare gap", "structure"],
        [("truth", "", "", teams(rebuilt.structure)), *rows],
    )
