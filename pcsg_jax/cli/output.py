"""What commands print. Users' text is never read as markup or as terminal control codes."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from pcsg_jax.common.markup import printable

_WIDEST_TABLE = 400


def say(text: object = "") -> None:
    print(printable(text))


def note(text: object) -> None:
    """To standard error, which leaves standard output to the result."""
    print(printable(text), file=sys.stderr, flush=True)


def json_text(document: dict[str, Any]) -> str:
    return json.dumps(_jsonable(document), allow_nan=False)


def print_json(document: dict[str, Any]) -> None:
    print(json_text(document))


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_rows(
    header: Sequence[object], rows: Iterable[Sequence[object]], stderr: bool = False
) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(value: object) -> Text:
        return Text(f"{value:.6g}" if isinstance(value, float) else printable(value))

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for name in header:
        table.add_column(cell(name), overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    console = Console(stderr=stderr)
    (console if console.is_terminal else Console(stderr=stderr, width=_WIDEST_TABLE)).print(table)


def print_frame(frame: Any) -> None:
    print_rows(list(frame.columns), frame.itertuples(index=False))
