"""Game files for `pcsg solve`: a table, JSON, OR-Library set partitioning, or a CATS auction."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pcsg_jax.errors import InputError, require_choice, suggest
from pcsg_jax.io.tables.text import PARQUET_SIGNATURE, WORKBOOK_SIGNATURES, decode, read_bytes
from pcsg_jax.model.library import Library, agent_names

FORMATS = ("table", "json", "orlib", "cats")
_RULE_KEYS = ("cover", "rule", "team_size", "teams")
_JSON_KEYS = ("coalitions", "values", "agents", *_RULE_KEYS)


@dataclass(frozen=True)
class GameFile:
    """`library` is None for a complete game. `rules` are the file's options for `solve`."""

    library: Library | None
    values: Any
    format: str
    rules: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_game(
    path: Path,
    format: str | None = None,
    value: str | None = None,
    members: Sequence[str] = (),
    **options: Any,
) -> GameFile:
    """The format is told by content, unless given. `options` are those of the table reader."""
    require_choice("format", format or "table", FORMATS)
    data, text = read_bytes(path), ""
    if not data.startswith((PARQUET_SIGNATURE, *WORKBOOK_SIGNATURES)):
        text = decode(data, str(path), options.get("encoding"))[0]
    format = format or _likely_format(text)
    try:
        if format != "table":
            return {"json": _from_json, "orlib": _from_or_library, "cats": _from_cats}[format](text)
    except InputError as error:
        raise InputError(f"{path}, read as {format}: {error}") from None

    # Imported here, so that the other formats need not wait for pandas.
    from pcsg_jax.io.coalitions import read_valued_coalitions
    from pcsg_jax.io.tables.table import ReadOptions

    library, values, notes = read_valued_coalitions(path, value, members, ReadOptions(**options))
    return GameFile(library, values, "table", notes=notes)


def _likely_format(text: str) -> str:
    if re.search(r"^\s*(goods|bids)\s+\d+\s*$|^%.*\bCATS\b", text, re.M | re.I):
        return "cats"
    if re.fullmatch(r"\s*\d+[ \t\n]+\d[-+.\d\s]*", text):
        return "orlib"
    first_line = text.lstrip().partition("\n")[0]
    if re.match(r'\s*\{\s*"members"', first_line) or re.search(r"\}[ \t]*\n\s*\{", text):
        return "table"  # JSON Lines
    return (
        "json" if re.match(r'\s*(\{\s*["}]|\[\s*([\[{\]]|[-\d][^\]]*(\]\s*)?$))', text) else "table"
    )


def _number(token: str, kind: type, place: str) -> Any:
    try:
        return kind(token)
    except ValueError:
        raise InputError(f"{place}: {token!r} is not a {'whole ' * (kind is int)}number.") from None


def _library(agents: range, groups: list[list[int]], noun: str) -> Library:
    for position, group in enumerate(groups, 1):
        if not group:
            raise InputError(f"{noun} {position} is empty; every coalition needs a member.")
        if min(group) < agents.start or max(group) >= agents.stop:
            raise InputError(
                f"{noun} {position} has the members {group}, but they are numbered from "
                f"{agents.start} to {agents.stop - 1}."
            )
    agent_names(len(agents))
    members = np.array([agent - agents.start for group in groups for agent in group], np.int64)
    return Library.from_sizes(agents, [len(group) for group in groups], members)


def _from_or_library(text: str) -> GameFile:
    tokens = text.split()
    if len(tokens) < 2:
        raise InputError("the file must start with the numbers of agents and coalitions.")
    agents, count = (_number(token, int, "The header") for token in tokens[:2])
    groups, costs, position = [], [], 2
    for ordinal in range(1, count + 1):
        place = f"Coalition {ordinal}"
        size = (
            _number(tokens[position + 1], int, place) if position + 1 < len(tokens) else len(tokens)
        )
        if position + 2 + size > len(tokens):
            raise InputError(
                f"the file is truncated: it ends in coalition {ordinal:,} of {count:,}."
            )
        costs.append(_number(tokens[position], float, place))
        groups.append(
            [_number(token, int, place) for token in tokens[position + 2 : position + 2 + size]]
        )
        position += 2 + size
    if position < len(tokens):
        raise InputError(f"numbers follow the {count:,} coalitions that the header announces.")
    library = _library(range(1, agents + 1), groups, "Coalition")
    return GameFile(library, 0.0 - np.array(costs), "orlib", {"cover": "partition"})


def _from_cats(text: str) -> GameFile:
    header, groups, prices = {"dummy": 0}, [], []
    for number, line in enumerate(text.split("\n"), 1):
        tokens, place = line.partition("%")[0].split(), f"Line {number}"
        if len(tokens) == 2 and tokens[0].lower() in ("goods", "bids", "dummy"):
            header[tokens[0].lower()] = _number(tokens[1], int, place)
        elif tokens and (tokens[-1] != "#" or len(tokens) < 3):
            raise InputError(
                f"{place}: a bid must read 'id price good... #'. Is the file truncated?"
            )
        elif tokens:
            prices.append(_number(tokens[1], float, place))
            groups.append([_number(token, int, place) for token in tokens[2:-1]])
    for key in {"goods", "bids"}.difference(header):
        raise InputError(f"the header line {key!r} is missing. Is the file truncated?")
    if len(groups) != header["bids"]:
        raise InputError(
            f"the header announces {header['bids']:,} bids, but there are {len(groups):,}. "
            "Is the file truncated?"
        )
    library = _library(range(header["goods"] + header["dummy"]), groups, "Bid")
    return GameFile(library, np.array(prices), "cats", {"cover": "packing"})


def _from_json(text: str) -> GameFile:
    try:
        document = json.loads(text)
    except ValueError as error:
        raise InputError(f"it is truncated or not valid JSON: {error}.") from None
    if not isinstance(document, dict):
        is_vector = (
            isinstance(document, list) and document and not isinstance(document[0], list | dict)
        )
        document = {"values" if is_vector else "coalitions": document}
    if "coalitions" not in document and "values" not in document:
        hint = suggest(next(iter(document), ""), _JSON_KEYS)
        raise InputError(f"the key 'coalitions' is missing. {hint}")
    rules = {key: document[key] for key in _RULE_KEYS if document.get(key) is not None}
    notes = [f"Left out the key {key!r}." for key in document if key not in _JSON_KEYS]
    agents, values = document.get("agents"), document.get("values")
    if agents is not None and not isinstance(agents, int):
        _check_members(agents, "'agents'")
    if "coalitions" not in document:
        return GameFile(None, _json_values(values), "json", rules | {"agents": agents}, notes)

    groups = document["coalitions"]
    if not isinstance(groups, list):
        raise InputError("'coalitions' must be a list.")
    if values is None:
        pairs = [_members_and_value(entry, position) for position, entry in enumerate(groups)]
        groups, values = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    for position, group in enumerate(groups):
        _check_members(group, f"Coalition {position}")
    return GameFile(Library.of(groups, agents), _json_values(values), "json", rules, notes)


def _members_and_value(entry: Any, position: int) -> tuple[Any, Any]:
    if isinstance(entry, dict) and "members" in entry and "value" in entry:
        return entry["members"], entry["value"]
    if isinstance(entry, list) and len(entry) == 2 and isinstance(entry[0], list):
        return entry[0], entry[1]
    raise InputError(f"Coalition {position} needs 'members' and 'value', or give a list 'values'.")


def _check_members(group: Any, place: str) -> None:
    if not isinstance(group, list) or not all(type(agent) in (str, int) for agent in group):
        raise InputError(f"{place} must be a list of names or whole numbers, not {group!r}.")


def _json_values(values: Any) -> Any:
    if not isinstance(values, list):
        raise InputError("'values' must be a list of numbers.")
    for position, value in enumerate(values):
        if type(value) not in (int, float):
            raise InputError(
                f"The value of coalition {position} is {json.dumps(value)}, not a number."
            )
    return values
