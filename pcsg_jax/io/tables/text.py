"""From a path to bytes, and from bytes to text."""

import codecs
import itertools
import json
import re
from pathlib import Path
from typing import Any

from pcsg_jax.errors import InputError, suggest
from pcsg_jax.host import describe_bytes

PARQUET_SIGNATURE = b"PAR1"
WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

MAX_FILE_BYTES = 1 << 30
MAX_NESTING = 32

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 1 << 16


def read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        if size > MAX_FILE_BYTES:
            limit = describe_bytes(MAX_FILE_BYTES)
            raise InputError(f"{path} holds {describe_bytes(size)}; the limit is {limit}.")
        data = path.read_bytes()
    except FileNotFoundError:
        neighbours = [entry.name for entry in path.parent.glob("*")]
        raise InputError(
            f"The file {path} does not exist. {suggest(path.name, neighbours)}"
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not data.strip():
        raise InputError(f"{path} is empty.")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its encoding had to be guessed."""
    notes = []
    encoding = encoding or _evident_encoding(data)
    if encoding is None:
        encoding = _likely_code_page(data)
        notes.append(
            f"The file is not UTF-8. It was read as {encoding}; --encoding overrules that."
        )
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: the text is not valid {encoding}. Name its encoding with "
            "--encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is neither text, xlsx nor Parquet, or it is damaged.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a"), notes


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) > len(sample) // 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # UTF-8 with a stray byte must fail at that byte, or every other accent would be garbled.
        text = data.decode("utf-8", "replace")
        invalid = text.count("\ufffd")
        return "utf-8" if len(re.findall(r"[^\0-\x7f]", text)) >= 2 * invalid else None
    return "utf-8"


def _likely_code_page(data: bytes) -> str:
    # Statistics mislead on a few accents in short names; other scripts show as longer runs.
    words = re.findall(rb"[\x80-\xff]{3,}", data)
    if not words:
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(b" ".join(words)[:_SAMPLE_BYTES]).best()
    return guess.encoding if guess else "cp1252"


def parse_json(text: str) -> Any:
    """Raises `ValueError`, also for nesting so deep that Python would run out of stack."""
    if text.count("[") + text.count("{") > MAX_NESTING:
        brackets = re.findall(r"[\[\]{}]", re.sub(r'"(?:[^"\\]|\\.)*+"', "", text))
        depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in brackets)
        if max(depths, default=0) > MAX_NESTING:
            raise InputError(f"it is nested too deeply; the limit is {MAX_NESTING} levels")
    return json.loads(text)
