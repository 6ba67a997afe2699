"""`pcsg check`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pcsg_jax.cli import options as flags
from pcsg_jax.cli.output import note, print_json, print_rows, say
from pcsg_jax.cli.study import open_spec
from pcsg_jax.common.errors import InputError

if TYPE_CHECKING:
    from pcsg_jax.theory.assessment import Assessment

_UNSEEN_SHOWN = 8


def check(
    file: Annotated[Path, Argument(help="A study spec (.toml), or a log.")],
    payoff: Annotated[
        str | None, Option(metavar="COL", help="Judge the coalitions learned from it.")
    ] = None,
    k: Annotated[
        int | None, Option("--k", help="Judge random sets of this many coalitions. Default: 5.")
    ] = None,
    max_size: flags.MaxSize = None,
    library: flags.LibraryFile = None,
    control: flags.Control = None,
    exposure: flags.Exposure = None,
    versus: flags.Versus = None,
    weight: flags.Weight = None,
    minimize: flags.Minimize = False,
    episode: flags.Episode = None,
    members: flags.Members = None,
    factors: flags.Factors = None,
    ignore: flags.Ignore = None,
    layout: flags.Layout = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    json: flags.Json = False,
) -> None:
    """Say which of the theory's conditions hold, and which method that favours."""
    for_logs: dict[str, Any] = flags.log_keywords(locals()) | {"payoff": payoff, "k": k}
    if file.suffix.lower() == ".toml":
        for key in (key for key, value in (for_logs | {"minimize": minimize}).items() if value):
            raise InputError(
                f"--{key.replace('_', '-')} is for a log. A spec holds its own settings."
            )
        assessed = _assess_spec(file)
    else:
        from pcsg_jax.learning.check import check_log

        assessment, notes = check_log(file, **for_logs)
        note("\n".join(notes))
        assessed = [({}, assessment)]
    if json:
        print_json({"cells": [{"axes": axes, **asdict(each)} for axes, each in assessed]})
        return
    for axes, assessment in assessed:
        _print(axes, assessment)


def _assess_spec(file: Path) -> list[tuple[dict[str, Any], "Assessment"]]:
    study = open_spec(file)
    from pcsg_jax.study.check import check_study

    assessed = [(cell.axes, assessment) for cell, assessment in check_study(study)]
    if len(assessed) < len(study.cells):
        note(f"These are {len(assessed)} of the {len(study.cells):,} cells, spread over the grid.")
    return assessed


def _print(axes: dict[str, Any], found: "Assessment") -> None:
    from pcsg_jax.model.library import coalition_text

    setting = "".join(
        f"{key} = {value}, " for key, value in axes.items() if key not in ("episodes", "k")
    )
    say(
        f"{setting}T = {found.episodes:,}, m = {found.coalitions:,}, K = {found.k}; judged on "
        f"{found.basis}\n"
    )
    rows = [
        (c.name, f"{c.value:.4g}", f"{c.needs} {c.threshold:.3g}", c.verdict, c.meaning)
        for c in found.conditions
    ]
    print_rows(["condition", "measured", "needs", "verdict", "what it gives"], rows)
    say()
    pairs = [
        " and ".join(map(coalition_text, pair["coalitions"])) + f" ({pair['correlation']:.2f})"
        for pair in found.confusable
    ]
    say(f"Most confusable, by correlation: {'; '.join(pairs) or 'none'}.")
    unseen = ", ".join(map(coalition_text, found.never_seen[:_UNSEEN_SHOWN])) or "none"
    more = found.never_seen_count - _UNSEEN_SHOWN
    say(f"Never seen: {unseen}{f' and {more:,} more' * (more > 0)}.")
    say("".join(f"- {line}\n" for line in found.advice))
