"""The rows of a JSON file, in any of the shapes in which programs write a table."""

from typing import Any

from pcsg_jax.common.errors import InputError, quoted
from pcsg_jax.io.tables.text import check_size, parse_json

Numbered = list[tuple[int, list[Any]]]


def json_rows(text: str, name: str) -> Numbered:
    """The header as row 0, and then each record under its number, or in JSON Lines its line's."""
    try:
        document = parse_json(text)
    except ValueError as error:
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        if not lines[0][1].rstrip().endswith("}") or text.lstrip().startswith("["):
            raise InputError(f"{name}: not valid JSON ({error}).") from None
        return _from_records([(n, _parsed(line, f"{name}, line {n}")) for n, line in lines], name)
    return _from_document(document, name)


def _parsed(line: str, place: str) -> Any:
    try:
        return parse_json(line)
    except ValueError as error:
        raise InputError(f"{place}: not valid JSON ({error}).") from None


def _from_document(document: Any, name: str) -> Numbered:
    if isinstance(document, list):
        is_grid = document and all(isinstance(row, list) for row in document)
        return (
            list(enumerate(document))
            if is_grid
            else _from_records(list(enumerate(document, 1)), name)
        )
    values = list(document.values())
    if isinstance(document.get("columns"), list) and _holds(document.get("data"), list):
        return list(enumerate([document["columns"], *document["data"]]))
    if len(tables := [value for value in values if _holds(value, dict)]) == 1:
        return _from_document(tables[0], name)
    if _holds(values, list):
        longest = max(document, key=lambda key: len(document[key]))
        for key in (key for key in document if len(document[key]) != len(document[longest])):
            raise InputError(
                f"{name}: column {quoted(key)} has {len(document[key]):,} values, but "
                f"{quoted(longest)} has {len(document[longest]):,}."
            )
        return list(enumerate([list(document), *map(list, zip(*values, strict=True))]))
    if _holds(values, dict):
        inner = list(dict.fromkeys(key for value in values for key in value))
        # One level names the columns, and the other the rows, which are numbered or more.
        outer_rows, inner_rows = (
            (all(key.isdecimal() for key in keys), len(keys)) for keys in (document, inner)
        )
        if outer_rows > inner_rows:
            return _from_document(values, name)
        check_size(len(values) * len(inner))
        return list(enumerate([list(document), *([v.get(key) for v in values] for key in inner)]))
    return _from_records([(1, document)], name)


def _holds(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(i, kind) for i in items)


def _from_records(records: list[tuple[int, Any]], name: str) -> Numbered:
    for number, record in records:
        if not isinstance(record, dict):
            raise InputError(f"{name}, record {number}: each record must be a JSON object.")
    keys = list(dict.fromkeys(key for _, record in records for key in record))
    check_size(len(records) * len(keys))
    return [(0, keys), *((number, list(map(record.get, keys))) for number, record in records)]
