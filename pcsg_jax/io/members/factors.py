"""Columns of levels, such as `wood` with oak, elm and ash; and switches, with one name or none."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io.members.flags import is_flag_word, require_settled
from pcsg_jax.io.members.layout import Factor
from pcsg_jax.io.members.lists import is_date_or_measurement, natural_key
from pcsg_jax.io.tables.numbers import ERROR_CELLS, MISSING, readings
from pcsg_jax.io.tables.table import Column

MAX_LEVELS = 1000

_MOST_EVIDENT_LEVELS = 12
_OFF_MARKS = {"0", "x", "off", "no", "false", "absent"} | MISSING - ERROR_CELLS
_NOT_RECORDED = frozenset(["", "NA", "N/A", "NaN", "nan", "NULL", "?"])
_BOOKKEEPING = re.compile(
    r"(id|rep|repeat|replicate|block|batch|run|trial|seed|fold|subject|respondent|"
    r"participant|day|week|note|comment|remark|status)s?([\W_]*(id|no|nr|number))?",
    re.I,
)


def has_levels(column: Column) -> bool:
    """Whether it holds a few values that recur, as the settings of an experiment do."""
    counts = column.counts[np.array(column.labels) != ""]
    recurs = len(column.labels) > 1 and 0 < 2 * len(counts) <= counts.sum()
    return recurs and (
        not is_date_or_measurement(column) or all(map(readings, filter(None, column.labels)))
    )


def is_evident_factor(column: Column) -> bool:
    """Numbers may be measurements, and many names those of subjects."""
    is_text = not any(map(readings, set(column.labels) - _OFF_MARKS))
    return is_text and len(column.labels) <= _MOST_EVIDENT_LEVELS


def is_bookkeeping(column: Column) -> bool:
    """A block or a replicate has levels too, but is no part of a team."""
    return _BOOKKEEPING.fullmatch(column.name) is not None


def switches(columns: Sequence[Column]) -> dict[str, str]:
    """The columns that hold one name or an "off" mark, each with its mark.

    Any word is such a mark if it is the only one that three such columns share.
    """
    pairs = [column for column in columns if len(column.labels) == 2]
    uses = Counter(label for column in pairs for label in column.labels)
    marks = {}
    for column in pairs:
        for off, name in (column.labels, column.labels[::-1]):
            is_off = off.casefold() in _OFF_MARKS or (uses[off] >= 3 and uses[name] == 1)
            # Beside another letter or a number, an x or a 0 is a level too.
            is_alike = off.isalnum() and (len(name) == 1 or bool(readings(name)))
            if is_off and not (is_alike or is_flag_word(name) or name.casefold() in _OFF_MARKS):
                marks[column.name] = off
    return marks


def are_slots(columns: Sequence[Column]) -> bool:
    """Whether the columns draw on one set of names, as the first and second member of a pair do."""
    uses = Counter(label for column in columns for label in set(column.labels) - _OFF_MARKS)
    return max(uses.values(), default=0) > 1 and not repeats_within_rows(columns)


def repeats_within_rows(columns: Sequence[Column]) -> bool:
    """Whether a name often fills two cells of a row: `low` heat, and `low` salt."""
    if max(len(column.labels) for column in columns) > _MOST_EVIDENT_LEVELS:
        return False
    names = {label for column in columns for label in column.labels} - _OFF_MARKS
    most = np.zeros(len(columns[0].codes), int)
    for name in names:
        cells = ((np.array(column.labels) == name)[column.codes] for column in columns)
        most = np.maximum(most, sum(cells))
    return bool(np.mean(most > 1) > 0.25)


def have_names_of_their_own(columns: Sequence[Column]) -> bool:
    """Whether each column is full, and holds recurring names that no other does."""
    labels = [label.casefold() for column in columns for label in column.labels]
    is_full = not {"", "-", "na"}.intersection(labels)
    recur = all(2 * len(column.labels) <= len(column.codes) for column in columns)
    return is_full and recur and len(set(labels)) == len(labels)


def factors_of(columns: Sequence[Column], named: Sequence[str], bare: bool = False) -> list[Factor]:
    """Agents are called `column=level`; a switch, or with `bare` any level, by its own name.

    Columns that the user has `named` as factors keep every level, even one such as `none`.
    """
    marks = switches([column for column in columns if column.name not in named])
    uses = Counter(label for column in columns for label in column.labels)
    factors = []
    for column in columns:
        if len(column.labels) > MAX_LEVELS:
            raise InputError(
                f"Column {quoted(column.name)} has {len(column.labels):,} levels; a factor may "
                f"have {MAX_LEVELS:,}. If it is a measurement, pass it to --control."
            )
        off = marks.get(
            column.name, "" if len(column.labels) == 2 and "" in column.labels else None
        )
        usual = _usual_spellings(column)
        levels = sorted({usual[label] for label in column.labels if label != off}, key=natural_key)
        levels = [level for level in levels if not _is_unrecorded(level)]
        is_bare = bare or (column.name in marks and all(uses[level] == 1 for level in levels))
        prefix = "" if is_bare else f"{column.name}="
        factors.append(Factor(column.name, tuple(levels), prefix, off))
    return factors


def factors_among_members(columns: list[Column]) -> list[Factor]:
    """Columns named as members may be switches or factors; their agents keep their own names."""
    marks = switches(columns)
    others = [column for column in columns if column.name not in marks]
    if others and repeats_within_rows(others):
        flag = ",".join(column.name for column in columns)
        raise InputError(
            "The columns of --members often hold the same name within a row, as levels such as "
            f"low and high do. If they are levels, pass --factors {quoted(flag)} instead. If the "
            "reading is right, confirm it with --layout members."
        )
    names = [x for c in columns for x in c.labels if x != marks.get(c.name)]
    if len(set(names)) < len(names) or (others and not have_names_of_their_own(others)):
        return []
    return factors_of(columns, (), bare=True)


def _is_unrecorded(label: str) -> bool:
    return label in _NOT_RECORDED or label.casefold() in ERROR_CELLS


@lru_cache(maxsize=1 << 12)
def _key(label: str) -> str | float:
    """`2` and `2.0` are one level, and so are `red` and `Red.`; `aa` and `Aa` are two."""
    if len(values := set(readings(label).values())) == 1 and re.fullmatch(r"[-+.,\d]+", label):
        return values.pop()
    label = unicodedata.normalize("NFKC", label).removesuffix(".")
    is_plain = len(label) > 2 and label in (label.lower(), label.capitalize(), label.upper())
    return label.casefold() if is_plain else label


def _usual_spellings(column: Column) -> dict[str, str]:
    by_use = sorted(zip(column.counts.tolist(), column.labels, strict=True))
    usual = {_key(label): label for _, label in by_use}
    return {label: usual[_key(label)] for label in column.labels}


def parse_levels(
    column: Column, factor: Factor, missing: str | None
) -> tuple[Factor, NDArray[np.int64], NDArray[np.bool_]]:
    """The factor with any new levels; each row's level, or -1; and the rows to skip."""
    levels = list(factor.levels)
    place_of = {_key(level): place for place, level in enumerate(levels)}
    places, unknown = [], []
    for label in column.labels:
        is_off = factor.off is not None and label.casefold() == factor.off.casefold()
        unknown.append(not is_off and _is_unrecorded(label))
        if not (is_off or unknown[-1] or _key(label) in place_of):
            place_of[_key(label)] = len(levels)
            levels.append(label)
        places.append(-1 if is_off or unknown[-1] else place_of[_key(label)])
    skipped = require_settled(column, np.array(unknown), missing)
    return factor._replace(levels=tuple(levels)), np.array(places)[column.codes], skipped


def spelling_notes(columns: Sequence[Column]) -> list[str]:
    merged = [
        f"{quoted(label)} as {quoted(usual)}"
        for column in columns
        for label, usual in _usual_spellings(column).items()
        if label != usual
    ]
    return (
        [f"Levels that differ only in spelling were merged: {listing(merged)}."] if merged else []
    )
