"""Games in JSON."""

import json
from typing import Any

from pcsg_jax.common.errors import InputError, one_line, suggest
from pcsg_jax.io.games.file import GameFile
from pcsg_jax.io.tables.text import parse_json
from pcsg_jax.model.library import Library

_RULE_KEYS = ("cover", "rule", "team_size", "teams")
_JSON_KEYS = ("coalitions", "values", "agents", *_RULE_KEYS)


def from_json(text: str) -> GameFile:
    try:
        document = parse_json(text)
    except InputError as error:
        raise InputError(f"{error}.") from None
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
    if len(values := _json_values(values)) == len(groups):
        kept = [place for place, group in enumerate(groups) if group or values[place]]
        notes += ["Left out the empty coalition, worth 0."] * (len(kept) < len(groups))
        groups, values = [groups[place] for place in kept], [values[place] for place in kept]
    return GameFile(Library.of(groups, agents), values, "json", rules, notes)


def _members_and_value(entry: Any, position: int) -> tuple[Any, Any]:
    if isinstance(entry, dict) and "members" in entry and "value" in entry:
        return entry["members"], entry["value"]
    if isinstance(entry, list) and len(entry) == 2 and isinstance(entry[0], list):
        return entry[0], entry[1]
    raise InputError(f"Coalition {position} needs 'members' and 'value', or give a list 'values'.")


def _check_members(group: Any, place: str) -> None:
    if not isinstance(group, list) or not all(type(agent) in (str, int) for agent in group):
        raise InputError(
            f"{place} must be a list of names or whole numbers, not {one_line(group)}."
        )


def _json_values(values: Any) -> Any:
    if not isinstance(values, list):
        raise InputError("'values' must be a list of numbers.")
    for position, value in enumerate(values):
        if type(value) not in (int, float):
            raise InputError(
                f"The value of coalition {position} is {one_line(json.dumps(value))}, not a number."
            )
    return values
