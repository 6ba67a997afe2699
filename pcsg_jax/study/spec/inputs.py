"""What a spec's files hold. It travels with the study, so workers and replays need no file."""

from __future__ import annotations

import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.model.library import Library
from pcsg_jax.study.spec.identity import digest
from pcsg_jax.study.spec.sections import DesignSection, LibrarySection

READING_KEYS = ("encoding", "sheet", "separator", "layout", "missing", "decimal")
_MAX_PRESENCE_CELLS = 500_000_000


@dataclass(frozen=True, eq=False)
class Inputs:
    """`presence` is a log's rows × `log_agents`, or × `logged` if it lists active coalitions."""

    library: Library | None = None
    log_agents: tuple[str, ...] = ()
    logged: Library | None = None
    presence: NDArray[np.bool_] | None = None
    notes: tuple[str, ...] = ()
    matrix: NDArray[np.float64] | None = None
    columns: tuple[str, ...] = ()  # the matrix's names
    paths: tuple[Path, ...] = ()  # the files read, which no output may replace

    @classmethod
    def read(
        cls, library: LibrarySection, design: DesignSection, folder: Path, array: Any = None
    ) -> Inputs:
        """`array` stands for the design's file."""
        fields: dict[str, Any] = {}
        if library.file is not None:
            from pcsg_jax.io.coalitions import read_library

            fields["library"] = _naming("library.file", read_library, folder / library.file)
        if design.file is not None and design.kind == "matrix":
            source = folder / design.file if array is None else array
            fields |= _naming("design.file", _read_matrix, source, design)
        elif design.file is not None:
            fields |= _naming("design.file", _read_log, folder / design.file, design)
        names = filter(None, (library.file, design.file))
        return cls(**fields, paths=tuple((folder / name).absolute() for name in names))

    @cached_property
    def is_zero_one(self) -> bool:
        return self.matrix is not None and bool(np.isin(self.matrix, (0, 1)).all())

    @cached_property
    def digests(self) -> dict[str, str]:
        """Contents identify a file, so moving it changes nothing and editing it is noticed."""
        contents: dict[str, Any] = {
            "library": _arrays("", self.library),
            "design": None
            if self.presence is None
            else [self.log_agents, _arrays("", self.logged), self.presence],
        }
        if self.matrix is not None:
            contents["design"] = [self.columns, self.matrix.shape, self.matrix]
        return {place: digest(content) for place, content in contents.items() if content}

    def to_bytes(self) -> bytes:
        arrays = _arrays("library_", self.library) | _arrays("logged_", self.logged)
        if self.presence is not None:
            arrays |= {"presence": self.presence, "log_agents": self.log_agents}
        if self.matrix is not None:
            arrays |= {"matrix": self.matrix, "columns": np.array(self.columns, str)}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Inputs:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:

            def library(prefix: str) -> Library | None:
                if f"{prefix}agents" not in arrays:
                    return None
                agents = tuple(arrays[f"{prefix}agents"].tolist())
                return Library(agents, arrays[f"{prefix}starts"], arrays[f"{prefix}members"])

            def names(key: str) -> tuple[str, ...]:
                return tuple(arrays[key].tolist()) if key in arrays else ()

            log = names("log_agents"), library("logged_"), arrays.get("presence")
            return cls(library("library_"), *log, (), arrays.get("matrix"), names("columns"))


def _arrays(prefix: str, library: Library | None) -> dict[str, Any]:
    if library is None:
        return {}
    return {prefix + key: getattr(library, key) for key in ("agents", "starts", "members")}


def _naming(key: str, read: Any, *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _options(design: DesignSection) -> Any:
    from pcsg_jax.io.tables.table import ReadOptions

    return ReadOptions(**{key: getattr(design, key) for key in READING_KEYS})


def _read_matrix(source: Any, design: DesignSection) -> dict[str, Any]:
    from pcsg_jax.io.matrix import read_matrix

    values, names, notes = read_matrix(source, design.ignore or [], _options(design))
    summary = f"Read a matrix of {len(values):,} rows and {values.shape[1]:,} columns."
    return {"matrix": values, "columns": names, "notes": (summary, *notes)}


def _read_log(path: Path, design: DesignSection) -> dict[str, Any]:
    from pcsg_jax.io.log import read_log

    options = _options(design)
    log = read_log(path, None, options, members=design.members, ignore=design.ignore)
    membership = log.membership
    if membership.against is not None:
        raise InputError('A log of two sides cannot be a design. Use kind = "matrix".')
    rows, columns = membership.matrix.shape
    if rows * columns > _MAX_PRESENCE_CELLS:
        raise InputError(
            f"{rows:,} rows × {columns:,} columns are over the limit of {_MAX_PRESENCE_CELLS:,}."
        )
    return {
        "log_agents": membership.agents,
        "logged": membership.coalitions,
        "presence": membership.matrix.toarray(),
        "notes": (log.summary, *log.notes),
    }
