"""Any table file as a grid of text cells. Nothing is interpreted yet, so `NA` and `007` survive."""

import csv
import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.io.tables.documents import json_rows
from pcsg_jax.io.tables.text import (
    PARQUET_SIGNATURE,
    WORKBOOK_SIGNATURES,
    check_size,
    decode,
    read_bytes,
    unescaped,
)
from pcsg_jax.io.tables.workbooks import read_sheet

BLANK = 0

_DELIMITERS = "\t;,|"
_NO_DELIMITER = "\x1f"
_JSON_START = re.compile(r'\s*((\[\s*)?\{\s*"|\[\s*\[\s*"[^]]*\]\s*,\s*\[)')
_SAMPLE_LINES = 200
_CELLS_PER_CHUNK = 1 << 20
_SPACE = " \t\n\xa0\u2009\u202f\u200b\ufeff"


@dataclass
class Grid:
    """Cell (r, c) holds `texts[codes[r, c]]`; a log repeats few texts many times.

    `rows` numbers the rows as the user sees them, and `widths` counts each one's fields.
    """

    codes: NDArray[np.int32]
    texts: list[str]
    rows: NDArray[np.int64]
    widths: NDArray[np.int64]
    delimiter: str | None = None
    header: int | None = None  # its last row, where the format says which that is
    notes: list[str] = field(default_factory=list)
    encoding: str = "utf-8"

    def row(self, index: int) -> list[str]:
        return [self.texts[code] for code in self.codes[index]]


def read_grid(
    source: Any, hints: Collection[str], encoding: str | None = None, sheet: str | None = None
) -> Grid:
    """The format is told by content. `hints` are names, in lower case, that the header may hold."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    data, name = read_bytes(Path(source)), str(source)
    if data.startswith(PARQUET_SIGNATURE):
        return _from_parquet(data, name)
    if data.startswith(WORKBOOK_SIGNATURES):
        rows, notes = read_sheet(data, name, sheet, lambda r: _mentions(r[:_SAMPLE_LINES], hints))
        return replace(_from_rows(enumerate(rows, 1)), notes=notes)
    text, notes, encoding = decode(data, name, encoding)
    del data
    if _JSON_START.match(text):
        grid = replace(_from_rows(json_rows(text, name)), header=0)
    else:
        grid = _from_delimited(text, name, hints)
    return replace(grid, notes=notes + grid.notes, encoding=encoding)


def as_text(value: Any) -> str:
    """A typed cell as the text that means the same."""
    if isinstance(value, np.ndarray | list | tuple | set | frozenset):
        return json.dumps(_as_nested_text(value), ensure_ascii=False)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        # The exponent marks the point as a decimal one, whatever the text cells beside it use.
        text = str(int(value)) if value.is_integer() else repr(float(value))
        return f"{text}e0" if text[-4:-3] == "." else text
    return unescaped(str(value).strip(_SPACE))


def _as_nested_text(value: Any) -> Any:
    if isinstance(value, np.ndarray | list | tuple | set | frozenset):
        return [_as_nested_text(item) for item in value]
    return as_text(value)


class _Vocabulary:
    def __init__(self) -> None:
        self._code_of = {"": BLANK}

    def encode(self, cells: Any) -> NDArray[np.int32]:
        try:
            local, distinct = pd.factorize(cells)
            # Python takes True for 1, and False for 0.
            is_mixed = cells.dtype == object and any(_is_bit(cell) for cell in distinct)
        except TypeError:  # lists cannot be hashed
            is_mixed = True
        if is_mixed:
            texts = (str(c) if isinstance(c, bool | np.bool_) else _hashable(c) for c in cells)
            local, distinct = pd.factorize(np.fromiter(texts, object, len(cells)))
        codes = [self._code_of.setdefault(as_text(cell), len(self._code_of)) for cell in distinct]
        return np.array([*codes, BLANK], np.int32)[local]

    @property
    def texts(self) -> list[str]:
        return list(self._code_of)


def _hashable(cell: Any) -> Any:
    return as_text(cell) if isinstance(cell, np.ndarray | list | tuple | set | dict) else cell


def _is_bit(cell: Any) -> bool:
    return isinstance(cell, int | float | np.number | np.bool_) and cell in (0, 1)


def _from_rows(numbered: Iterable[tuple[int, Sequence[Any]]]) -> Grid:
    vocabulary, rows, widths, chunks = _Vocabulary(), [], [], []
    cells: list[Any] = []
    for number, row in numbered:
        rows.append(number)
        widths.append(len(row))
        cells += row
        if len(cells) >= _CELLS_PER_CHUNK:
            chunks.append(vocabulary.encode(np.fromiter(cells, object)))
            cells = []
    chunks.append(vocabulary.encode(np.fromiter(cells, object)))
    width = max(widths, default=0)
    check_size(len(rows) * width)
    codes = np.zeros((len(rows), width), np.int32)
    codes[np.arange(width) < np.array(widths, np.int64)[:, None]] = np.concatenate(chunks)
    return Grid(codes, vocabulary.texts, np.array(rows), np.array(widths))


def _from_frame(frame: pd.DataFrame) -> Grid:
    count, width = frame.shape
    check_size(count * width)
    columns, levels = frame.columns, min(frame.columns.nlevels, 2)
    vocabulary, codes = _Vocabulary(), np.zeros((count + levels, width), np.int32, order="F")
    for row in range(levels):
        names = columns.get_level_values(row - levels)
        codes[row] = vocabulary.encode(np.array([str(name) for name in names], object))
    for position in range(width):
        codes[levels:, position] = vocabulary.encode(frame.iloc[:, position])
    rows = np.arange(1 - levels, count + 1)
    return Grid(codes, vocabulary.texts, rows, np.full(len(rows), width), header=levels - 1)


def _from_parquet(data: bytes, name: str) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # damaged metadata can make pandas raise nearly anything
        raise InputError(f"{name} is a damaged or truncated Parquet file: {error}") from None
    return _from_frame(frame.reset_index(drop=frame.index.names == [None]))


def _from_delimited(text: str, name: str, hints: Collection[str]) -> Grid:
    lines = [line + "\n" for line in text.split("\n")]
    declared = lines[0].strip().strip('"').removeprefix("sep=")
    if lines[0].lstrip('"').startswith("sep=") and len(declared) <= 1:
        delimiter, lines[0] = declared or "\t", "\n"
    else:
        delimiter = _likely_delimiter(lines[:_SAMPLE_LINES], hints)
    check_size(text.count(delimiter))
    grid = _from_rows(_records(lines, delimiter, name))
    grid.delimiter = delimiter
    return grid


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(lines: list[str], delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader, number = _reader(lines, delimiter), 1
    try:
        for row in reader:
            # A quote left open swallows the rows below it.
            if (
                reader.line_num > number
                and "".join(lines[number - 1 : reader.line_num]).count('"') % 2
            ):
                raise csv.Error("a quotation mark is never closed")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: {error}.") from None


def _likely_delimiter(lines: list[str], hints: Collection[str]) -> str:
    """The one that exposes a known column name, and splits the most lines alike."""

    def merit(delimiter: str) -> tuple[bool, int]:
        try:
            rows = list(_reader(lines, delimiter))
        except csv.Error:
            return False, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        headers = [row for row in rows if len(row) > 1 or delimiter == _NO_DELIMITER]
        return _mentions(headers, hints), max(widths.values(), default=0)

    best = max(_DELIMITERS + _NO_DELIMITER, key=merit)
    return " " if merit(best) == (False, 0) and merit(" ")[0] else best


def _mentions(rows: Iterable[Sequence[Any]], hints: Collection[str]) -> bool:
    return any(as_text(cell).casefold() in hints for row in rows for cell in row)
