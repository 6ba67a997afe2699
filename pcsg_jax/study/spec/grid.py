"""Grid axes: a list in place of a single value."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np

from pcsg_jax.common.errors import InputError, listing, suggest

Item = TypeVar("Item")

MAX_CELLS = 10_000

_LIST_VALUED = frozenset(["p_each", "ignore", "members", "coalitions", "values", "file"])


def plain(value: Any) -> Any:
    """Arrays, ranges, tuples and paths as the lists and text that TOML would give."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, PurePath) else value


def is_axis(key: str, value: Any) -> bool:
    if not isinstance(value, list) or key in _LIST_VALUED:
        return False
    return key != "agents" or not any(isinstance(item, str) for item in value)


def axes_of(table: Mapping[str, Any], place: str) -> dict[str, list[Any]]:
    axes = {key: values for key, values in table.items() if is_axis(key, values)}
    for key, values in axes.items():
        if not values:
            raise InputError(f"{place}.{key} is an empty list. Give it at least one value.")
        if len(set(map(repr, values))) < len(values):
            hint = " For a value per agent or coalition, use p_each." if key == "p" else ""
            raise InputError(f"{place}.{key} is a grid axis, but it repeats a value.{hint}")
    return axes


def expand(table: Mapping[str, Any], place: str) -> Iterator[dict[str, Any]]:
    """The table once for each combination of its axes."""
    axes = axes_of(table, place)
    for values in itertools.product(*axes.values()):
        yield {**table, **dict(zip(axes, values, strict=True))}


def column_names(axes: list[tuple[str, str]]) -> dict[tuple[str, str], str]:
    """Each (section, key) goes by its key, or by `section.key` where two share that."""
    uses = Counter(key for _, key in axes)
    return {(place, key): key if uses[key] == 1 else f"{place}.{key}" for place, key in axes}


def numbered(names: list[str]) -> list[str]:
    """The names, with a number after each that repeats.

    >>> numbered(["a", "b", "a"])
    ['a#1', 'b', 'a#2']
    """
    return [
        f"{name}#{names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def choose_cell(cells: list[dict[str, Any]], wanted: dict[str, Any]) -> int:
    """Of cells given by their axes, the position of the one with these values, or their text."""
    left = list(range(len(cells)))
    for key, value in wanted.items():
        if key not in cells[0]:
            raise InputError(f"The study has no axis {key!r}. {suggest(key, cells[0])}")
        matching = [number for number in left if _same(cells[number][key], value)]
        if not matching:
            choices = dict.fromkeys(cells[number][key] for number in left)
            raise InputError(f"No cell has {key} = {value}. The study has {listing(choices, 20)}.")
        left = matching
    if len(left) > 1:
        first, second = (cells[number] for number in left[:2])
        key = next(key for key in first if first[key] != second[key])
        raise InputError(f"{len(left)} cells match. Name one, such as {key}={first[key]}.")
    return left[0]


def _same(value: Any, wanted: Any) -> bool:
    try:
        return bool(float(value) == float(wanted))
    except (TypeError, ValueError):
        return str(value).casefold() == str(wanted).casefold()


def spread_over(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many, evenly spaced from the first to the last. One alone is the middle one."""
    if len(items) <= most:
        return list(items)
    if most == 1:
        return [items[len(items) // 2]]
    return [items[round(number * (len(items) - 1) / (most - 1))] for number in range(most)]
