"""Flags that several commands share."""

import contextlib
import csv
from pathlib import Path
from typing import Annotated, Any

from typer import Option

_READING = "Reading the table"
_MODEL = "What moves the payoff"
_COLUMN_LISTS = ("members", "factors", "ignore", "control", "versus", "episode")
_OTHER_LOG_FLAGS = (
    *("exposure", "weight", "max_size", "library"),
    *("layout", "separator", "decimal", "missing", "encoding", "sheet"),
)

Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
Force = Annotated[
    bool, Option("--force", help="Replace files that pcsg did not write. Inputs never are.")
]
Members = Annotated[
    list[str] | None,
    Option(
        metavar="COL,...",
        help="A column of member lists, or several that each name one member.",
        rich_help_panel=_READING,
    ),
]
Factors = Annotated[
    list[str] | None,
    Option(
        metavar="COL,...",
        help="Columns of levels. Each column=level is an agent, and a team has one of each.",
        rich_help_panel=_READING,
    ),
]
Ignore = Annotated[
    list[str] | None,
    Option(metavar="COL,...", help="Columns to leave out.", rich_help_panel=_READING),
]
Episode = Annotated[
    list[str] | None,
    Option(
        metavar="COL,...",
        help="Names the episode, where each has a row per member.",
        rich_help_panel=_READING,
    ),
]
Control = Annotated[
    list[str] | None,
    Option(
        metavar="COL,...",
        help="Numbers or categories that are always fitted, and are in no team.",
        rich_help_panel=_MODEL,
    ),
]
Exposure = Annotated[
    str | None,
    Option(
        metavar="COL", help="The payoff is a total over this much time.", rich_help_panel=_MODEL
    ),
]
Versus = Annotated[
    list[str] | None,
    Option(
        metavar="COL,...",
        help="The other side, whose coalitions count against the payoff.",
        rich_help_panel=_MODEL,
    ),
]
Weight = Annotated[
    str | None, Option(metavar="COL", help="A column of row weights.", rich_help_panel=_MODEL)
]
Minimize = Annotated[
    bool, Option("--minimize", help="The payoff is a cost: less is better.", rich_help_panel=_MODEL)
]
Layout = Annotated[
    str | None,
    Option(help="agents, members, coalitions, bits or sides.", rich_help_panel=_READING),
]
Separator = Annotated[
    str | None, Option(help="The mark between members within a cell.", rich_help_panel=_READING)
]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,", rich_help_panel=_READING)]
Missing = Annotated[
    str | None,
    Option(
        help="What a blank among 0s and 1s, or an error cell, means: absent, or skip the row.",
        rich_help_panel=_READING,
    ),
]
Encoding = Annotated[str | None, Option(help="Such as cp1252.", rich_help_panel=_READING)]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.", rich_help_panel=_READING)]
MaxSize = Annotated[
    str | None,
    Option(
        metavar="N|all",
        help="Largest candidate coalition; all searches every size. Default: 2 or 3, or any "
        "that the log lists.",
    ),
]
LibraryFile = Annotated[Path | None, Option(help="A file of candidate coalitions, one to a row.")]
TeamSize = Annotated[int | None, Option(help="Most agents in a team.")]
Teams = Annotated[int | None, Option(help="Most teams.")]


def column_list(flags: list[str] | None) -> list[str]:
    """Repeated flags and comma-separated names alike; a name with a comma goes in double quotes."""
    return [name.strip() for row in csv.reader(flags or []) for name in row if name.strip()]


def log_keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Of a command's arguments, those that say how to read and model a log."""
    lists = {name: column_list(arguments[name]) for name in _COLUMN_LISTS}
    keywords = lists | {name: arguments[name] for name in _OTHER_LOG_FLAGS}
    with contextlib.suppress(TypeError, ValueError):  # other text is judged where it is used
        keywords["max_size"] = int(arguments["max_size"])
    return keywords
