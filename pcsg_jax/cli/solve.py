"""`pcsg solve`. Nothing here imports JAX."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pcsg_jax.cli import options as flags
from pcsg_jax.cli.output import note, print_json, print_rows, say

if TYPE_CHECKING:
    from pcsg_jax.csg.game import Solution


def solve(
    file: Annotated[
        Path, Argument(help="A table, a matrix of pair values, JSON, or a benchmark file.")
    ],
    format: Annotated[
        str | None,
        Option(help="table, matrix, json, orlib, cats, cplib or packing. Default: by content."),
    ] = None,
    cover: Annotated[
        str | None, Option(help="packing or partition. Default: the format's own.")
    ] = None,
    rule: Annotated[
        str | None, Option(help="listed or contained. Default: the format's own.")
    ] = None,
    team_size: flags.TeamSize = None,
    teams: flags.Teams = None,
    time_limit: Annotated[
        float | None, Option(help="Seconds; then the best so far is returned.")
    ] = None,
    k_best: Annotated[int, Option(help="How many of the best structures to list.")] = 1,
    method: Annotated[str, Option(help="auto, search, dp or highs.")] = "auto",
    value: Annotated[str | None, Option(metavar="COL", help="The column of values.")] = None,
    members: flags.Members = None,
    layout: flags.Layout = None,
    separator: flags.Separator = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    json: flags.Json = False,
) -> None:
    """Find the best coalition structure, exactly."""
    from pcsg_jax.csg.api import solve as solve_game
    from pcsg_jax.io.games.read import read_game

    reading = {"layout": layout, "separator": separator, "decimal": decimal, "missing": missing}
    game = read_game(
        file, format, value, flags.column_list(members), encoding=encoding, sheet=sheet, **reading
    )
    for line in game.notes:
        note(line)
    asked = {"cover": cover, "rule": rule, "team_size": team_size, "teams": teams}
    rules: dict[str, Any] = game.rules | {
        key: given for key, given in asked.items() if given is not None
    }
    arguments = (game.values,) if game.library is None else (game.library, game.values)
    began = time.perf_counter()
    best = solve_game(
        *arguments, time_limit=time_limit, k_best=k_best, method=method, progress=True, **rules
    )
    if json:
        print_json(best.to_dict() | {"format": game.format})
        return
    size = "a complete game" if game.library is None else f"{len(game.library):,} coalitions"
    say(
        f"Read {size} as {game.format}; solved by {best.method} in "
        f"{time.perf_counter() - began:.2f} s.\n"
    )
    _print(best)


def _print(best: "Solution") -> None:
    from pcsg_jax.model.library import coalition_text

    print_rows(
        ["team", "value"],
        (
            (coalition_text(t), f"{v:.12g}")
            for t, v in zip(best.structure, best.values, strict=True)
        ),
    )
    verdict = (
        "optimal" if best.optimal else f"not proved optimal; nothing is above {best.bound:.12g}"
    )
    say(f"\nWelfare {best.welfare:.12g} ({verdict}).")
    if best.runners_up:
        say()
        rows = [
            (
                rank,
                f"{s.welfare:.12g}" + " (unproved)" * (not s.optimal),
                best.welfare - s.welfare,
                ", ".join(map(coalition_text, s.structure)),
            )
            for rank, s in enumerate(best.runners_up, 2)
        ]
        print_rows(["rank", "welfare", "behind by", "structure"], rows)
