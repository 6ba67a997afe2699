"""`pcsg report`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pcsg_jax.cli.options import Force, Json
from pcsg_jax.cli.output import note, print_json, say
from pcsg_jax.cli.study import Code
from pcsg_jax.common.errors import InputError
from pcsg_jax.io.outputs import FIGURE_MARK, FIGURES, LATEX_TABLE, REPORT
from pcsg_jax.io.writing import OverwriteRule

Folder = Annotated[Path, Argument(help="A result folder of pcsg study.")]


def rule_for_reading(folder: Path, code: Path | None, force: bool) -> OverwriteRule:
    """For a command whose inputs are the files of this result folder."""
    from pcsg_jax.study.store.folder import INPUTS, PLAN_INDEX, RARE_CASES, RARE_INDEX
    from pcsg_jax.study.store.manifest import BLOCKS, MANIFEST

    names = MANIFEST, INPUTS, BLOCKS, PLAN_INDEX, RARE_INDEX, RARE_CASES
    return OverwriteRule(force, (code, *(folder / name for name in names)))


def report(
    folder: Folder,
    out: Annotated[
        Path | None,
        Option(
            help="A page; a figure, if it ends in .pdf, .svg or .png; or a table, if in .tex. "
            "Default: FOLDER/report.html."
        ),
    ] = None,
    x: Annotated[
        str | None, Option(help="The axis or option to draw along, or for a table's rows.")
    ] = None,
    y: Annotated[
        list[str] | None, Option(help="The measure, such as mse or p_support. Repeat it for more.")
    ] = None,
    logx: Annotated[
        bool | None, Option("--logx/--no-logx", help="A logarithmic x. Default: by its values.")
    ] = None,
    logy: Annotated[bool | None, Option("--logy/--no-logy", help="A logarithmic y.")] = None,
    code: Code = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a study's results as one self-contained HTML page, a figure, or a LaTeX table."""
    from pcsg_jax.study.result import load

    rule, path = rule_for_reading(folder, code, force), out or folder / "report.html"
    kind = (FIGURES | {LATEX_TABLE.suffix: LATEX_TABLE}).get(path.suffix.lower(), REPORT)
    rule.check(path, kind)
    given: dict[str, Any] = {"x": x, "y": y[0] if y and len(y) == 1 else y or None}
    given |= {"logx": logx, "logy": logy}
    choices = {key: value for key, value in given.items() if value is not None}
    result = load(folder, report=note, code=code)
    if kind is LATEX_TABLE:
        if choices.keys() & {"logx", "logy"}:
            raise InputError("A table has no logarithmic scale. Leave out --logx and --logy.")
        content = result.to_latex(y=choices.get("y"), rows=x).encode()
    elif kind is not REPORT:
        from pcsg_jax.report.style import figure_bytes

        content = figure_bytes(result.plot(**choices), kind.suffix, FIGURE_MARK)
    elif hasattr(result, "to_html"):
        content = result.to_html(**choices).encode()
    else:
        command = "plan" if hasattr(result, "over") else "rare"
        raise InputError(
            f"{folder} holds the results of pcsg {command}, which are in its {command}.csv. "
            "For a figure or a table of them, end --out in .pdf, .svg, .png or .tex."
        )
    rule.write(path, kind, content)
    if json:
        is_sharded = hasattr(result, "manifest") and result.manifest.shards
        missing = {"missing_shards": result.missing_shards} if is_sharded else {}
        print_json({"report": str(path), "finished": result.finished} | missing)
    else:
        say(f"Wrote {path}.")
