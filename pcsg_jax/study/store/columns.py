"""The types of the blocks' columns. A reader of the folder takes them from its first file."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

Columns = tuple[tuple[str, pa.DataType], ...]


def label_type(values: Iterable[Any]) -> pa.DataType:
    """One type for an axis in every block."""
    kinds = {type(value) for value in values if value is not None}
    if kinds in ({bool}, {int}):
        return pa.bool_() if bool in kinds else pa.int64()
    return pa.float64() if kinds <= {int, float} else pa.string()


def label_of(value: Any, kind: pa.DataType) -> pa.Scalar:
    return pa.scalar(str(value) if kind == pa.string() and value is not None else value, kind)


def all_columns(layouts: Iterable[Columns]) -> bytes:
    """A Parquet file of no rows, with each of these columns in a type that holds all its values."""
    kinds: dict[str, set[pa.DataType]] = {}
    for columns in sorted(layouts, key=len, reverse=True):
        for name, kind in columns:
            kinds.setdefault(name, set()).add(kind)
    schema = pa.schema({name: _widest(each - {pa.null()}) for name, each in kinds.items()})
    buffer = pa.BufferOutputStream()
    pq.write_table(schema.empty_table(), buffer)
    return bytes(buffer.getvalue())


def _widest(kinds: set[pa.DataType]) -> pa.DataType:
    if len(kinds) == 1:
        return kinds.pop()
    are_numbers = all(pa.types.is_integer(each) or pa.types.is_floating(each) for each in kinds)
    return pa.float64() if are_numbers else pa.string()
