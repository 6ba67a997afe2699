"""Which mark parts the members within a cell."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.io.tables.table import Column, ReadOptions
from pcsg_jax.io.tables.text import unescaped

NOBODY = frozenset(["", "-", "–", "—", "∅"])

_STRONG = ";|,+&/\n"  # seldom part of a name
_WEAK = "- "
_BETWEEN_COALITIONS = ";|,\n"
_ARROWS_AND_COLONS = re.compile(r"[-=]*>+|[←-⇿⟵-⟿➔-➾»›]|:+")
_SPACED_DASH = re.compile(r"\s[-–—]\s")  # editors turn some of them into longer ones
_FEWEST_FULL_NAMES = 4
_JOINING_WORDS = frozenset(["and", "with", "plus", "then", "x", "und", "et", "y"])


def is_mark(name: str) -> bool:
    """Punctuation and arrows alone name nobody.

    >>> [is_mark(name) for name in ("->", "→", "C++", "🐝")]
    [True, True, False, False]
    """
    return all(unicodedata.category(sign).startswith(("P", "Sm", "Sk", "Z")) for sign in name) or (
        _ARROWS_AND_COLONS.fullmatch(name) is not None
    )


def split(text: str, mark: str | None) -> list[str]:
    parts = [text] if mark is None else text.split(mark) if mark else list(text)
    parts = _SPACED_DASH.split(text) if _SPACED_DASH.fullmatch(mark or "") else parts
    return [unescaped(part.strip()) for part in parts if part.strip() not in NOBODY]


def separators(
    column: Column, texts: dict[str, str], options: ReadOptions
) -> tuple[str | None, str | None]:
    """What parts the members, and what parts the coalitions. `texts` are the labels, unwrapped."""
    example = {
        mark: label
        for mark in _STRONG + _WEAK
        for label, text in reversed(texts.items())
        if text not in NOBODY and mark in (re.sub(r"\s*-\s*", "-", text) if mark == " " else text)
    }
    marks = [mark for mark in _STRONG if mark in example] or [m for m in _WEAK if m in example]
    inner = options.separator
    if marks and marks[0] in _WEAK and _are_full_names(texts.values(), len(column.codes)):
        marks = []
    if dash := _spaced_dash(texts.values()):  # spaces and hyphens are then within names
        marks = [mark for mark in marks if mark not in _WEAK]
        if inner == dash.strip() or (
            inner is None and not marks and options.layout != "coalitions"
        ):
            return dash, None
    may_be_other = inner is None and options.layout != "coalitions"
    if may_be_other and (other := _other_mark(list(texts.values()), marks)):
        return other, None
    if options.layout == "coalitions" or (
        inner is None and options.layout is None and "+" in marks
    ):
        inner = inner or "+"
        others = [mark for mark in marks if mark in _STRONG and mark != inner]
        # One stray comma must not turn a column of member lists into another layout.
        stray = (
            options.layout is None and sum(bool(set(t) & set(",\n")) for t in texts.values()) == 1
        )
        if len(others) <= 1 and set(others) <= set(_BETWEEN_COALITIONS) and not stray:
            return inner, next(iter(others), None)
    elif inner is not None or len(marks) <= 1:
        return next(iter(marks), None) if inner is None else inner, None
    label = example[min(marks, key=lambda mark: sum(mark in text for text in texts.values()))]
    raise InputError(
        f"{column.where(label)}: in {quoted(label)} the members could be parted by "
        f"{' or '.join(map(repr, marks))}. Settle it with --separator or --layout."
    )


def _are_full_names(texts: Collection[str], rows: int) -> bool:
    """Cells such as `Ann Lee` recur, but their words never recombine."""
    words = [word for text in texts for word in re.split("[- ]+", text)]
    return _FEWEST_FULL_NAMES <= len(texts) <= rows / 2 and len(set(words)) >= 0.9 * len(words)


def _spaced_dash(texts: Collection[str]) -> str | None:
    """The dash between spaces that many cells hold, unless a bare one joins known names too."""
    found = [match[0] for match in map(_SPACED_DASH.search, texts) if match]
    if 3 * len(found) <= len(texts):
        return None
    dash = Counter(found).most_common(1)[0][0]
    names = {name for text in texts for name in split(text, dash)}
    parted = (split(name, "-") for name in names if "-" in name)
    return None if any(map(names.issuperset, parted)) else dash


def _other_mark(texts: list[str], usual: list[str]) -> str | None:
    """An arrow, a colon, or a word between spaces, where that reads better than a usual mark.

    Names hold such marks too, as in `age>30`. But only the right one makes few names of many cells.
    """
    others = {mark for text in texts for mark in _ARROWS_AND_COLONS.findall(text)}
    words = {word for text in texts for word in text.split(" ")[1:-1]}
    others |= {f" {w} " for w in words - others - {""} if is_mark(w) and w not in _STRONG}
    others |= {f" {w} " for w in words & _JOINING_WORDS if _only_joins(w, texts)}
    if not others:
        return None

    def names_by(mark: str | None) -> set[str]:
        return {name for text in texts for name in split(text, mark)}

    best = min(sorted(others), key=lambda mark: (len(names_by(mark)), -len(mark)))
    rivals = [
        names for names in [*map(names_by, usual)] or [names_by(None)] if best.strip() not in names
    ]
    fewest = min(map(len, rivals), default=None)
    is_arrow = ">" in best and " " + best in "".join(texts)
    wins = fewest is None or len(names_by(best)) < fewest + is_arrow
    return best if wins or (is_arrow and not set(usual) & set(_STRONG)) else None


def _only_joins(word: str, texts: Collection[str]) -> bool:
    """Whether it stands in every cell of several words, and never at an end."""
    cells = [words for words in map(str.split, texts) if len(words) > 1]
    is_inside = all(word not in (words[0], words[-1]) for words in cells)
    return is_inside and all(word in words for words in cells if len(word) == 1)
