"""The rows of a spreadsheet."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any
from xml.etree import ElementTree

from pcsg_jax.common.errors import InputError, suggest
from pcsg_jax.io.tables.text import check_size

UNCALCULATED = "#UNCALCULATED"

_MAY_BE_BROKEN = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >]""")

Rows = list[list[Any]]


def read_sheet(
    data: bytes, name: str, sheet: str | None, is_likely: Callable[[Rows], bool]
) -> tuple[Rows, list[str]]:
    """The sheet of this title, or else the only likely one; and a note if there were others."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        titles = book.sheet_names if sheet is None else [sheet]
        sheets = {t: book.get_sheet_by_name(t).to_python(skip_empty_area=False) for t in titles}
    except CalamineError as error:
        raise InputError(f"{name} is not a readable workbook: {error}") from None
    filled = [title for title, rows in sheets.items() if rows]
    likely = [title for title in filled if is_likely(sheets[title])] or filled
    if len(likely) != 1:
        problem = (
            f"tables on the sheets {likely}. Choose one with --sheet" if likely else "no table"
        )
        raise InputError(f"{name} has {problem}.")
    rows = sheets[likely[0]]
    try:
        errors = list(_error_cells(data, likely[0]))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{name} is not a readable workbook: {error}") from None
    for row, column, text in errors:
        check_size((row + 1) * (column + 1))
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    only = f"Only the sheet {likely[0]!r} was read; --sheet chooses another."
    return rows, [only] if len(filled) > 1 else []


def _error_cells(data: bytes, title: str) -> Iterator[tuple[int, int, str]]:
    """The library reads an error, and a formula never calculated, as a blank. xlsx says which."""
    content = _sheet_xml(data, title)
    if not _MAY_BE_BROKEN.search(content):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _column_number(cell.get("r", "")) if cell.get("r") else column + 1
            if min(row, column) < 0:
                raise ValueError(f"a cell is at row {row + 1}, column {column + 1}")
            value, kind = cell.findtext("{*}v"), cell.get("t")
            if kind == "e":
                yield row, column, value or "#VALUE!"
            elif not value and kind not in ("str", "inlineStr") and cell.find("{*}f") is not None:
                yield row, column, UNCALCULATED
        element.clear()


def _sheet_xml(data: bytes, title: str) -> bytes:
    """Empty for a workbook that is not xlsx."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            book, links = (
                ElementTree.fromstring(archive.read(f"xl/{part}"))
                for part in ("workbook.xml", "_rels/workbook.xml.rels")
            )
            targets = {link.get("Id"): link.get("Target", "") for link in links}
            sheet = next(s for s in book.iterfind(".//{*}sheet") if s.get("name") == title)
            path = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
            return archive.read(path[1:] if path.startswith("/") else f"xl/{path}")
    except (zipfile.BadZipFile, KeyError, StopIteration):
        return b""


def _column_number(reference: str) -> int:
    """From 0, for a cell such as `AB12`."""
    number = 0
    for letter in filter(str.isalpha, reference.upper()):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
