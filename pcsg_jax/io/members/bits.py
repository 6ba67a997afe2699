"""Cells with a character for each agent, such as `010110` or `+-+-`."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.io.tables.table import Column

_ALPHABETS = "01", "-+", "NY", "ny", "FT"  # absent, then present
_WRAPPING = re.compile(r"""^(0b|[=b]?["'\[(]+)|["'\])]+$""")
_BETWEEN = re.compile(r"""["']?\s*[\s,;|]\s*["']?""")
_FEWEST_UNPADDED = 4  # distinct cells; fewer may be the agents 1, 10 and 11


class Bits(NamedTuple):
    """`present` has a row for each label of the column. `was_padded`: leading zeros were lost."""

    present: NDArray[np.bool_]
    alphabet: str
    was_padded: bool


def _bare(label: str) -> str:
    text = _WRAPPING.sub("", label.replace("−", "-"))
    parts = _BETWEEN.split(text.strip())
    return "".join(parts) if len(set(map(len, parts))) == 1 else text


def _alphabet(column: Column) -> str | None:
    """The one in which most cells are written; a stray one then deserves an error, not silence."""
    if len(column.labels) <= 2 and max(map(len, column.labels)) < 2:
        return None
    first = [set(_bare(label)) for label in column.labels[:100]]
    for alphabet in _ALPHABETS:
        if 2 * sum(set() < signs <= set(alphabet) for signs in first) > len(first):
            return alphabet
    return None


def holds_bits(column: Column) -> bool:
    alphabet = _alphabet(column)
    if alphabet is None:
        return False
    texts = [text for text in map(_bare, column.labels) if text and set(text) <= set(alphabet)]
    widths = set(map(len, texts))
    if len(widths) == 1:  # 10 and 11 alone may be numbers
        return max(widths) > 1 and len(texts) > 1 + all(text[0] == "1" for text in texts)
    return max(widths) > 2 and len(texts) >= _FEWEST_UNPADDED


def parse_bits(column: Column, width: int = 0) -> Bits:
    """`width` is the number of agents, where that is known."""
    alphabet, texts = _alphabet(column) or "01", [_bare(label) for label in column.labels]
    lengths = np.array(list(map(len, texts)))
    # A program that took the cells for numbers has dropped the leading zeros, but not those of
    # rows appended since. One short cell among padded ones is a mistake.
    padded_lengths = lengths[[bool(re.match("0.", text)) for text in texts]]
    were_numbers = alphabet == "01" and all(padded_lengths == max(lengths.max(), width))
    were_numbers &= not len(padded_lengths) or sum(lengths < lengths.max()) > 1
    usual = lengths.max() if were_numbers else np.bincount(lengths, column.counts).argmax()
    width = width or int(usual)
    for label, text in zip(column.labels, texts, strict=True):
        fits = 0 < len(text) <= width if were_numbers else len(text) == width
        if not (fits and set(text) <= set(alphabet)):
            raise InputError(
                f"{column.where(label)}: {quoted(label)} is not {width} characters, each "
                f"{alphabet[0]} or {alphabet[1]}, unlike the rest of the column."
            )
    padded = np.frombuffer("".join(text.zfill(width) for text in texts).encode(), np.uint8)
    present = padded.reshape(-1, width) == ord(alphabet[1])
    return Bits(present, alphabet, bool(lengths.min() < width))
