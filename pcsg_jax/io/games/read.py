"""Tell a game file's format by its content."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.io.games import benchmarks
from pcsg_jax.io.games.documents import from_json
from pcsg_jax.io.games.file import GameFile
from pcsg_jax.io.tables.text import PARQUET_SIGNATURE, WORKBOOK_SIGNATURES, decode, read_bytes

_READERS = {
    "json": from_json,
    "orlib": benchmarks.from_or_library,
    "cats": benchmarks.from_cats,
    "cplib": benchmarks.from_cp_lib,
    "packing": benchmarks.from_packing,
}
FORMATS = ("table", "matrix", *_READERS)


def read_game(
    path: Path,
    format: str | None = None,
    value: str | None = None,
    members: Sequence[str] = (),
    **options: Any,
) -> GameFile:
    """The format is told by content, unless given. `options` are those of the table reader."""
    require_choice("format", format or "table", FORMATS)
    data, text = read_bytes(path), ""
    if not data.startswith((PARQUET_SIGNATURE, *WORKBOOK_SIGNATURES)):
        text = decode(data, str(path), options.get("encoding"))[0]
    no_format = InputError(
        f"{path} fits none of the formats: {', '.join(FORMATS)}. If it is one of them, it may be "
        "truncated or damaged; name it with --format to see where."
    )
    if format is None and re.fullmatch(r"\s*\d[-+.\deE\s]*", text):
        if game := _from_numbers(text):
            return game
        raise no_format
    name = format or _likely_format(text)
    if name in _READERS:
        try:
            return _READERS[name](text)
        except InputError as error:
            raise InputError(f"{path}, read as {name}: {error}") from None

    # Imported here, so that the other formats need not wait for pandas.
    from pcsg_jax.io.games.tables import from_table
    from pcsg_jax.io.tables.table import ReadOptions

    try:
        return from_table(path, format, value, members, ReadOptions(**options))
    except InputError:
        if format or value or members or not text or _has_columns(text):
            raise
        raise no_format from None


def _from_numbers(text: str) -> GameFile | None:
    """Three formats are bare numbers. Their counts seldom fit more than one."""
    opens_with_one = len(text.lstrip().partition("\n")[0].split()) == 1
    games = []
    for name in ("cplib", "orlib", "packing") if opens_with_one else ("orlib", "packing", "cplib"):
        with contextlib.suppress(InputError):
            games.append(_READERS[name](text))
    for other in games[1:]:
        games[0].notes.append(f"The file could also be read with --format {other.format}.")
    return games[0] if games else None


def _likely_format(text: str) -> str:
    if re.search(r"^[^\S\n]*(goods|bids)\s+\d+\s*$|^%.*\bCATS\b", text, re.M | re.I):
        return "cats"
    first_line = text.lstrip().partition("\n")[0]
    if re.match(r'\s*\{\s*"members"', first_line) or re.search(r"\}[ \t]*\n\s*\{", text):
        return "table"  # JSON Lines
    is_json = re.match(r'\s*(\{\s*("|\}\s*$)|\[\s*([\[{\]]|[-\d][^\]]*(\]\s*)?$))', text)
    return "json" if is_json else "table"


def _has_columns(text: str) -> bool:
    lines = [line for line in text[:100_000].split("\n") if line.strip()]
    is_parted = any(2 * sum(mark in line for line in lines) > len(lines) for mark in ",;\t|{")
    is_table = is_parted and len(lines) > 1 and bool(re.search(r"\d|members|value", text, re.I))
    return is_table or text.lstrip().startswith('{"')
