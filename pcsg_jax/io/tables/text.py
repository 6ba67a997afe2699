"""From a path to bytes, and from bytes to text."""

import itertools
import json
import re
from pathlib import Path
from typing import Any

from pcsg_jax.common.errors import InputError, suggest
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.io.tables.encodings import decoded, evident_encoding, likely_code_page

PARQUET_SIGNATURE = b"PAR1"
WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

MAX_FILE_BYTES = 1 << 30
MAX_CELLS = 200_000_000
MAX_NESTING = 32

# A spreadsheet would run such a cell as a formula, so our own files put an apostrophe before it.
_ESCAPE = re.compile(r"^'+(?=[=+\-@])")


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
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be the name of a file.") from None
    if not data.strip():
        raise InputError(f"{path} is empty.")
    return data


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"The table has about {cells:,} cells; the limit is {MAX_CELLS:,}.")


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str], str]:
    """The text with plain line ends, a note if its encoding had to be guessed, and the encoding."""
    notes = []
    encoding = encoding or evident_encoding(data)
    if encoding is None:
        encoding = likely_code_page(data)
        notes.append(
            f"The file is not UTF-8. It was read as {encoding}; --encoding overrules that."
        )
    try:
        text = decoded(data, encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: the text is not valid {encoding}. Name its encoding with "
            "--encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is neither text, xlsx nor Parquet, or it is damaged.")
    # A file that was appended to another brings its byte-order mark along.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    return text, notes, encoding


def unescaped(text: str) -> str:
    """Without the apostrophe that kept it from being a formula.

    >>> unescaped("'-O2"), unescaped("'tis")
    ('-O2', "'tis")
    """
    return _ESCAPE.sub("", text) if text.startswith("'") else text


def parse_json(text: str) -> Any:
    """Raises `ValueError`, also for nesting so deep that Python would run out of stack."""
    if text.count("[") + text.count("{") > MAX_NESTING:
        brackets = re.findall(r"[\[\]{}]", re.sub(r'"(?:[^"\\]|\\.)*+"', "", text))
        depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in brackets)
        if max(depths, default=0) > MAX_NESTING:
            raise InputError(f"it is nested too deeply; the limit is {MAX_NESTING} levels")
    return json.loads(text)
