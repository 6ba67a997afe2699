"""A block: one method's records for a run of replicates of one cell, as a Parquet file."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

# The order is that of `Status`, and part of the stored format.
STATUS_NAMES = (
    "ok",
    "iteration_limit",
    "capacity_reached",
    "not_applicable",
    "non_finite",
    "invalid_option",
    "raised",
    "chains_disagree",
    "precision_limit",
    "path_edge",
    "diverged",
)
UNSCORED = slice(STATUS_NAMES.index("not_applicable"), STATUS_NAMES.index("raised") + 1)
WELFARE_COLUMNS = ("optimal", "gap", "best_welfare")  # which a study of plain columns lacks

_COLUMN_TYPES = {
    "support": pa.bool_(),
    "optimal": pa.bool_(),
    "false_positives": pa.int32(),
    "false_negatives": pa.int32(),
}
_STAMP = b"pcsg-jax code"
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{16})-(\d{10})-(\d{10})-([0-9a-f]{8})\.parquet")

Records = dict[str, NDArray[Any]]


class BlockName(NamedTuple):
    """The file's name says what it holds, and carries a checksum of all its bytes."""

    cell: str
    method: str
    start: int
    stop: int
    checksum: int

    @classmethod
    def parse(cls, name: str) -> BlockName | None:
        match = _NAME.fullmatch(name)
        return match and cls(match[1], match[2], int(match[3]), int(match[4]), int(match[5], 16))

    def __str__(self) -> str:
        span = f"{self.start:010}-{self.stop:010}"
        return f"{self.cell}-{self.method}-{span}-{self.checksum:08x}.parquet"

    def matches(self, data: bytes) -> bool:
        return zlib.crc32(data) == self.checksum


def label_type(values: Iterable[Any]) -> pa.DataType:
    """One type for an axis in every block, since a reader takes its columns from the first file."""
    kinds = {type(value) for value in values if value is not None}
    if kinds in ({bool}, {int}):
        return pa.bool_() if bool in kinds else pa.int64()
    return pa.float64() if kinds <= {int, float} else pa.string()


def label_of(value: Any, kind: pa.DataType) -> pa.Scalar:
    return pa.scalar(str(value) if kind == pa.string() and value is not None else value, kind)


def encode(
    cell: str, method: str, start: int, labels: dict[str, pa.Scalar], records: Records, stamp: str
) -> tuple[BlockName, bytes]:
    """`labels` are constant columns, there for whoever reads the files directly.

    `stamp` identifies the user's code that made the records, and is empty if there was none.
    """
    count = len(records["status"])
    columns = {key: pa.repeat(value, count) for key, value in labels.items()}
    columns["replicate"] = pa.array(np.arange(start, start + count, dtype=np.int32))
    columns["status"] = pa.DictionaryArray.from_arrays(records["status"], STATUS_NAMES)
    for key in (key for key in records if key != "status"):
        column = pa.array(records[key], from_pandas=True)
        columns[key] = column.cast(_COLUMN_TYPES.get(key, column.type))
    buffer = pa.BufferOutputStream()
    repetitive = [*labels, "status", "iterations", "false_positives", "false_negatives"]
    table = pa.table(columns, metadata={_STAMP: stamp})
    pq.write_table(table, buffer, use_dictionary=repetitive, write_statistics=False)
    data = buffer.getvalue().to_pybytes()
    return BlockName(cell, method, start, start + count, zlib.crc32(data)), data


def stamp_of(data: bytes) -> str | None:
    """None for a block of format 1."""
    stamp = (pq.read_metadata(pa.BufferReader(data)).metadata or {}).get(_STAMP)
    return None if stamp is None else str(stamp.decode())


def decode(data: bytes) -> Records:
    """The records with their `replicate` numbers; scores are floats, NaN where undefined."""
    file = pq.ParquetFile(pa.BufferReader(data))
    names = file.schema_arrow.names
    table = file.read(names[names.index("replicate") :], use_threads=False)
    status = table["status"].combine_chunks()
    codes = np.array([STATUS_NAMES.index(name) for name in status.dictionary.to_pylist()], np.int8)
    records = {
        key: (column.cast(pa.float64()) if key in _COLUMN_TYPES else column).to_numpy()
        for key, column in zip(table.column_names, table.columns, strict=True)
        if key != "status"
    }
    return {"replicate": records["replicate"], "status": codes[status.indices.to_numpy()]} | records
