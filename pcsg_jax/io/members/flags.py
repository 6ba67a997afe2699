"""Columns that say, for one agent each, whether it was there."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, quoted, require_choice
from pcsg_jax.io.tables.numbers import MISSING, readings
from pcsg_jax.io.tables.table import Column

ABSENT, PRESENT, MINUS_ONE, UNKNOWN, OTHER = range(5)

_WORDS = {
    PRESENT: "true t yes y x ✓ ✔ + present on wahr vrai verdadero ja oui si sí",
    ABSENT: "false f no n - – — absent off falsch faux falso nein non",
}
_MEANING_OF = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_MEANING_OF |= {"1": PRESENT, "0": ABSENT}
_MOST_LABELS = 1000
_MOST_MISTYPED = 8  # different numbers; more are amounts


@lru_cache(maxsize=1 << 12)
def _meaning(label: str) -> int:
    word = label.casefold()
    if word in _MEANING_OF:
        return _MEANING_OF[word]
    if word in MISSING:
        return UNKNOWN
    by_value = {1.0: PRESENT, 0.0: ABSENT, -1.0: MINUS_ONE}
    return min((by_value.get(value, OTHER) for value in readings(label).values()), default=OTHER)


def _meanings(column: Column) -> NDArray[np.int8]:
    return np.array([_meaning(label) for label in column.labels], np.int8)


def is_flag_column(column: Column) -> bool:
    """Whether most filled cells are flags; a stray one then deserves an error, not silence."""
    if len(column.labels) > _MOST_LABELS:
        return False
    meanings = _meanings(column)
    kinds = set(meanings.tolist())
    if min(kinds, default=OTHER) >= UNKNOWN:
        return False
    if OTHER not in kinds and kinds != {PRESENT}:
        return True
    names = column.counts[
        [m == OTHER and not readings(x) for m, x in zip(meanings, column.labels, strict=True)]
    ]
    if names.max(initial=0) >= max(0.1 * len(column.codes), 3):
        return False  # too common for a stray: `no`, `matt` and `gloss` are levels
    amounts = sum(
        m == OTHER and bool(readings(x)) for m, x in zip(meanings, column.labels, strict=True)
    )
    if amounts > _MOST_MISTYPED:
        return False
    if len(meanings) > 1 and kinds <= {PRESENT, OTHER}:
        # Such as x, y and z: several words for "present" and none for "absent" are categories.
        words = {label.casefold() for label in np.array(column.labels)[meanings == PRESENT]}
        if len(words) > 1 and all(map(str.isalpha, words)):
            return False
    return bool(column.counts[meanings < UNKNOWN].sum() > column.counts[meanings == OTHER].sum())


def are_two_sides(columns: Sequence[Column]) -> bool:
    """Whether most columns hold a -1, and most a 0. One stray among them is a mistake."""
    meanings = [_meanings(column) for column in columns]
    counts = (sum(kind in each for each in meanings) for kind in (MINUS_ONE, ABSENT))
    return all(2 * count >= len(columns) and count > 1 for count in counts)


def on_other_side(column: Column) -> NDArray[np.bool_]:
    return (_meanings(column) == MINUS_ONE)[column.codes]


def is_flag_word(label: str) -> bool:
    return _meaning(label) < UNKNOWN


def written_flags(columns: Sequence[Column]) -> tuple[tuple[str, str], ...]:
    """How each column writes absent and present; what it lacks, as the others do."""

    def by_meaning(labels: list[str]) -> dict[int, str]:
        label_of = {_meaning(label): label for label in labels if label}
        absent = label_of.get(ABSENT, label_of.get(MINUS_ONE, "" if "" in labels else None))
        found = {ABSENT: absent, PRESENT: label_of.get(PRESENT)}
        return {meaning: label for meaning, label in found.items() if label is not None}

    usual = {ABSENT: "0", PRESENT: "1"} | by_meaning([x for c in columns for x in c.labels])
    own = (usual | by_meaning(column.labels) for column in columns)
    return tuple((each[ABSENT], each[PRESENT]) for each in own)


def require_settled(
    column: Column, unknown: NDArray[np.bool_], missing: str | None
) -> NDArray[np.bool_]:
    """The rows to skip, given the labels that may mean absent or not recorded."""
    require_choice("--missing", missing or "skip", ("absent", "skip"))
    if unknown.any() and missing is None:
        label = column.labels[int(np.argmax(unknown))]
        raise InputError(
            f"{column.where(label)}: {quoted(label) if label else 'the blank cell'} could mean "
            "absent or not recorded. Settle it with --missing absent or --missing skip."
        )
    return (unknown & (missing == "skip"))[column.codes]


def parse_flags(
    column: Column, missing: str | None, two_sided: bool = False
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Where the agent was present, and which rows to skip because that is not known."""
    meanings = _meanings(column)

    def first(meaning: int) -> str:
        return column.labels[int(np.argmax(meanings == meaning))]

    if OTHER in meanings or (ABSENT in meanings and MINUS_ONE in meanings and not two_sided):
        label = first(OTHER if OTHER in meanings else MINUS_ONE)
        raise InputError(
            f"{column.where(label)}: {quoted(label)} is neither present nor absent, unlike the "
            "rest of the column. Mend the cell; or name the column with --factors if it holds "
            "levels, and with --control or --ignore if it is no agent."
        )
    unknown = meanings == UNKNOWN
    if ABSENT not in meanings and MINUS_ONE not in meanings:  # marks against blanks
        unknown &= np.array(column.labels) != ""
    return (meanings == PRESENT)[column.codes], require_settled(column, unknown, missing)
