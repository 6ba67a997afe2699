"""Cells that list members, such as `A-B-C`, or active coalitions, such as `A+B; C+D`."""

import ast
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io.members.marks import separators, split
from pcsg_jax.io.tables.numbers import ERROR_CELLS, is_mostly, is_numeric
from pcsg_jax.io.tables.table import Column, ReadOptions
from pcsg_jax.io.tables.text import parse_json, unescaped

Groups = list[list[str]]

_DATE_OR_DECIMAL = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d(:\d\d)?\b(?!:)|"
    r"[-+]?\d*\.\d+ ?%?$|[-+]?\d+([.,]\d+)?[eE][-+]\d+\b|[-+]?\d*\.\d+[eE]\d+$"
)
_EXPONENTIAL = re.compile(r"\d+\.\d+[eE][-+]\d+")
_BRACKETS = ("[]", "()", "{}")
_LIST_NAMES = re.compile(
    r"members?|teams?|coalitions?|agents|players|line.?up|groups?|active|crew|paths?\b", re.I
)


class Lists(NamedTuple):
    """The groups in each label of a column. A member list is one group.

    `are_literals` says that some are written as JSON or Python lists.
    """

    groups: list[Groups]
    are_coalitions: bool
    separator: str | None
    outer: str | None
    are_literals: bool


def parse_lists(column: Column, options: ReadOptions) -> Lists:
    literals = {label: _literal(label) for label in column.labels}
    plain = {label: _unwrapped(label) for label, groups in literals.items() if groups is None}
    inner, outer = separators(column, plain, options)
    nested = any(groups and label.startswith("[[") for label, groups in literals.items())

    def groups_of(label: str) -> Groups:
        groups = literals[label]
        if groups is None:
            groups = [split(_unwrapped(part), inner) for part in split(plain[label], outer)]
        return [group for group in groups if group]

    are_coalitions = options.layout == "coalitions" or (
        options.layout is None and (nested or outer is not None)
    )
    are_literals = any(groups and label[0] in "[({" for label, groups in literals.items())
    return Lists(list(map(groups_of, column.labels)), are_coalitions, inner, outer, are_literals)


def _literal(label: str) -> Groups | None:
    """The groups of a JSON or Python list, or None if the label is neither."""
    if label.casefold() in ERROR_CELLS:
        return []
    if _EXPONENTIAL.fullmatch(label):  # its sign parts nothing
        return [[label]]
    if not label.startswith("[") and not (label[:1] in "({" and re.search("['\"]", label)):
        return None
    try:
        value = parse_json(label)
    except ValueError:
        try:
            value = ast.literal_eval(label) if re.search("['\"]", label) else None
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            value = None
        if "' '" in label:  # NumPy prints no commas, and Python would join the names
            value = re.findall("'([^']*)'", label)
    if not isinstance(value, list | tuple | set):
        return None
    groups = value if all(isinstance(item, list | tuple) for item in value) else [value]
    return [
        [unescaped(str(name).strip()) for name in group if name not in ("", None)]
        for group in groups
    ]


def _unwrapped(text: str) -> str:
    wrapped = len(text) > 1 and text[0] + text[-1] in _BRACKETS and text.count(text[0]) == 1
    return text[1:-1].strip() if wrapped else text


def looks_like_lists(column: Column, options: ReadOptions) -> bool:
    """Lists recombine few names into many cells; identifiers, dates and remarks do not."""
    if is_numeric(column) or is_date_or_measurement(column):
        return False
    try:
        groups = parse_lists(column, options).groups
    except InputError:
        return is_named_like_lists(column.name)
    sizes = [sum(map(len, cell)) for cell in groups]
    names = {name for cell in groups for group in cell for name in group}
    return max(sizes) > 1 and (len(names) <= len(groups) or sum(sizes) >= 3 * len(names))


def is_date_or_measurement(column: Column) -> bool:
    return is_mostly(column, _DATE_OR_DECIMAL.match)


def natural_key(name: str) -> tuple[list[object], str]:
    """So that p2 comes before p10."""
    parts = re.split("([0-9]{1,18})", name)
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name


def is_named_like_lists(name: str) -> bool:
    return _LIST_NAMES.search(name) is not None


@lru_cache(maxsize=1 << 16)
def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def merge_spellings(cells: Iterable[Groups]) -> tuple[dict[str, str], list[str]]:
    """The usual spelling of each name, and a note on any that differed in case or a final period.

    Spellings that ever share a cell are different agents.
    """
    uses, distinct = Counter[str](), set[str]()
    for groups in cells:
        names = dict.fromkeys(name for group in groups for name in group)
        uses.update(names.keys())
        folded = Counter(map(_folded, names))
        distinct.update(key for key, count in folded.items() if count > 1)
    spellings = defaultdict(list)
    for name in uses:
        spellings[(name,) if _folded(name) in distinct else _folded(name)].append(name)
    usual = {name: max(same, key=uses.__getitem__) for same in spellings.values() for name in same}
    merged = [f"{quoted(name)} as {quoted(to)}" for name, to in usual.items() if name != to]
    return usual, [
        f"Names that differ only in letter case or a period were merged: {listing(merged)}."
    ] * bool(merged)
