"""A block: one method's records for a run of replicates of one cell, as a Parquet file."""

from __future__ import annotations

import re
import zlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from pcsg_jax.study.store.columns import Columns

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
TUNED_VALUE = "tuned_value"  # which only a tuned method has, and not in blocks before 0.4.0

_COLUMN_TYPES = {
    "support": pa.bool_(),
    "optimal": pa.bool_(),
    "false_positives": pa.int32(),
    "false_negatives": pa.int32(),
}
_HEADER_KEYS = b"pcsg-jax code", b"pcsg-jax dtype", b"pcsg-jax environment", b"pcsg-jax batches"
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


class Header(NamedTuple):
    """What a block says of itself. One of format 1 has only its `columns`.

    `code` identifies the user's functions that made it, and is empty if there were none. The rest
    is here, and not only in the manifest, since shards on other nodes or disks write blocks too.
    `batches` has the length of an accelerator's batches and their offset, which a replay repeats.
    """

    code: str | None
    dtype: str | None
    environment: str | None
    batches: str | None = ""
    columns: Columns = ()


def encode(
    cell: str,
    method: str,
    start: int,
    labels: dict[str, pa.Scalar],
    records: Records,
    header: Header,
) -> tuple[BlockName, bytes]:
    """`labels` are constant columns, there for whoever reads the files directly."""
    count = len(records["status"])
    columns = {key: pa.repeat(value, count) for key, value in labels.items()}
    columns["replicate"] = pa.array(np.arange(start, start + count, dtype=np.int32))
    columns["status"] = pa.DictionaryArray.from_arrays(records["status"], STATUS_NAMES)
    for key in (key for key in records if key != "status"):
        column = pa.array(records[key], from_pandas=True)
        columns[key] = column.cast(_COLUMN_TYPES.get(key, column.type))
    metadata = dict(zip(_HEADER_KEYS, header, strict=False))
    return _block(cell, method, start, pa.table(columns, metadata=metadata))


def tail_of(name: BlockName, data: bytes, start: int) -> tuple[BlockName, bytes]:
    """A block of this one's replicates from `start` on."""
    table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    return _block(name.cell, name.method, start, table.slice(start - name.start))


def _block(cell: str, method: str, start: int, table: pa.Table) -> tuple[BlockName, bytes]:
    labels = table.column_names[: table.column_names.index("replicate")]
    repetitive = [*labels, "status", "iterations", "false_positives", "false_negatives"]
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, use_dictionary=repetitive, write_statistics=False)
    data = buffer.getvalue().to_pybytes()
    return BlockName(cell, method, start, start + len(table), zlib.crc32(data)), data


def header_of(data: bytes) -> Header:
    return _header_from(pq.read_schema(pa.BufferReader(data)).serialize().to_pybytes())


@lru_cache
def _header_from(serialized_schema: bytes) -> Header:
    """A folder's many blocks share a few headers."""
    schema = pa.ipc.read_schema(pa.py_buffer(serialized_schema))
    values = map((schema.metadata or {}).get, _HEADER_KEYS)
    code, dtype, environment, batches = (None if v is None else v.decode() for v in values)
    return Header(
        code, dtype, environment, batches, tuple(zip(schema.names, schema.types, strict=True))
    )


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
