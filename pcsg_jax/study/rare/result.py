"""What `rare` found: a table, and failing cases to replay."""

from __future__ import annotations

import io
import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcsg_jax import __version__
from pcsg_jax.common.errors import InputError, StoreError, require_choice
from pcsg_jax.common.markup import printable, without_maths
from pcsg_jax.estimators.result import Status
from pcsg_jax.io import outputs
from pcsg_jax.io.writing import OverwriteRule
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Dense
from pcsg_jax.report.tables import to_csv, value_text
from pcsg_jax.report.tidy import Tidy
from pcsg_jax.study.presentable import Presentable
from pcsg_jax.study.replay import MethodReplay, Replay
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.grid import choose_cell
from pcsg_jax.study.spec.identity import describable
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.corrections import fault_in_rare
from pcsg_jax.study.store.folder import RARE_CASES, RARE_INDEX, RARE_TABLE, Store, read_file

FORMAT = 2
FILES = {
    RARE_CASES: outputs.RARE_CASES,
    RARE_TABLE: outputs.RARE_TABLE,
    RARE_INDEX: outputs.RARE_INDEX,
}

_DOUBTS = {
    "stuck": "the chains do not move, and no plain replicate failed: there is only an upper bound",
    "disagree": "the runs disagree, so there is no estimate. More fits may settle it",
    "too_rare": "a failure is too rare to reach, so there is only an upper bound",
}


class FailingCase(NamedTuple):
    method: str
    X: Any
    Y: Any
    theta: Any
    sigma: float
    estimate: Any
    status: int


class RareCell(NamedTuple):
    id: str
    axes: dict[str, Any]
    library: Library
    is_plain: bool
    cases: list[FailingCase]


class Origin(NamedTuple):
    """Of a row: the ids of its cell and method, the method's label, and how it was estimated.

    Format 1 kept neither `label` nor `settings`, and `release` is kept from 0.4.0 on.
    """

    id: str
    label: str | None = None
    settings: dict[str, Any] | None = None
    release: str | None = None


@dataclass
class RareResult(Presentable):
    """`summary` is a data frame, with a row per cell and method.

    Only `rare` and `load` make one.
    """

    spec: dict[str, Any]
    wanted: list[str]  # the ids of all cells and methods, finished or not
    rows: list[dict[str, Any]]
    cells: list[RareCell]
    format: int = FORMAT
    origins: list[Origin] = field(default_factory=list)  # one for each row

    @classmethod
    def blank(cls, study: Study) -> RareResult:
        """With no row yet."""
        wanted = [f"{c.id}-{m.id(study.recorded)}" for c in study.cells for m in study.methods]
        return cls(describable(study.spec), wanted, [], [])

    def add(
        self,
        cell: Cell,
        row: dict[str, Any],
        cases: list[FailingCase],
        origin: Origin | None = None,
    ) -> None:
        """Record the next row, which is one method in this cell of the study."""
        if not self.cells or self.cells[-1].id != cell.id:
            self.cells.append(RareCell(cell.id, cell.axes, cell.library, cell.is_plain, []))
        self.cells[-1].cases.extend(cases)
        self.origins.append(origin or Origin(self.wanted[len(self.rows)], None, {}, __version__))
        self.rows.append(row)

    @property
    def finished(self) -> bool:
        """Whether it has a row for every cell and method."""
        return len(self.rows) == len(self.wanted)

    @property
    def summary(self) -> pd.DataFrame:
        """The axes, `method`, `p_fail` with its interval, the fits spent, and `status`."""
        return pd.DataFrame(self.rows)

    @property
    def doubts(self) -> list[str]:
        """A sentence for each kind of row that has no estimate."""
        counts = Counter(row["status"] for row in self.rows)
        return [f"In {counts[key]} row(s), {text}." for key, text in _DOUBTS.items() if counts[key]]

    @property
    def corrections(self) -> list[str]:
        """A warning for each fault, since corrected, that may have touched a row."""
        counts = Counter(filter(None, self.faults))
        return [
            f"{count:,} row(s) may be wrong: when they were made, {fault}. That has been "
            "corrected. Run rare again."
            for fault, count in counts.items()
        ]

    @property
    def faults(self) -> list[str | None]:
        """For each row, why it may be wrong."""
        return [
            None if origin.release else fault_in_rare(self.spec, row, origin.settings)
            for row, origin in zip(self.rows, self.origins, strict=True)
        ]

    @property
    def table(self) -> pd.DataFrame:
        """The summary as text."""

        def chance(row: dict[str, Any]) -> str:
            if row["status"] == "ok":
                return "{p_fail:.3g} [{p_fail_low:.3g}, {p_fail_high:.3g}]".format(**row)
            bound = row["p_fail_high"]
            return str(row["status"]) if np.isnan(bound) else f"below {bound:.2g}"

        return pd.DataFrame(
            {key: value_text(row[key]) for key in list(row)[: list(row).index("p_fail")]}
            | {"P(missed support)": chance(row), "fits": f"{row['fits']:,}"}
            | {"plain Monte Carlo": f"{row['plain_fits']:.2g}" if row["status"] == "ok" else "–"}
            for row in self.rows
        )

    def _tidy(self) -> Tidy:
        notes = [*self.corrections, *self.doubts]
        if not self.finished:
            notes.append(f"Only {len(self.rows):,} of the {len(self.wanted):,} rows are done.")
        if not self.rows:
            raise InputError("There is nothing to show: no row is done yet. Run rare again.")
        columns = list(self.rows[0])
        axes = columns[: columns.index("p_fail")]
        options = axes[axes.index("method") + 1 :]
        return Tidy.of(self.summary, axes, notes, options=options, logy=True)

    def replay(self, replicate: int = 0, **cell: Any) -> Replay:
        """One of the failing cases kept for the cell with these axis values, numbered from 0."""
        chosen = self._cell_with(cell)
        if not 0 <= replicate < len(chosen.cases):
            raise InputError(f"This cell has {len(chosen.cases)} failing case(s), numbered from 0.")
        name, X, Y, theta, sigma, estimate, status = chosen.cases[replicate]
        misses = not np.array_equal(estimate != 0, theta != 0)
        methods = {name: MethodReplay(estimate, Status(status), None, np.nan, misses, None, X.copy)}
        data = Dense.from_matrix(X), Y, theta
        return Replay(
            replicate,
            chosen.axes,
            chosen.library,
            *data,
            None,
            np.nan,
            methods,
            sigma,
            chosen.is_plain,
        )

    def first_miss(self, method: str, **cell: Any) -> int:
        """The number of a cell's first case for this method."""
        names = [case.method for case in self._cell_with(cell).cases]
        require_choice("method with a failing case:", method, dict.fromkeys(names))
        return names.index(method)

    def _cell_with(self, axes: dict[str, Any]) -> RareCell:
        return self.cells[choose_cell([cell.axes for cell in self.cells], axes)]

    def save(self, folder: Path, force: bool = False) -> None:
        """Write it into a folder that exists. `force` replaces files that `rare` did not write."""
        for name, kind in FILES.items():
            OverwriteRule(force).check(folder / name, kind)
        arrays: dict[str, Any] = {}
        cells = []
        for number, cell in enumerate(self.cells):
            arrays |= {
                f"{number}.{key}": getattr(cell.library, key) for key in ("starts", "members")
            }
            for place, case in enumerate(cell.cases):
                arrays |= {f"{number}.{place}.{key}": each for key, each in case._asdict().items()}
            facts = {"id": cell.id, "axes": cell.axes, "is_plain": cell.is_plain}
            cells.append(facts | {"agents": cell.library.agents, "cases": len(cell.cases)})
        rows = self.summary.astype(object).where(self.summary.notna(), None).to_dict("records")
        index = {"format": self.format, "spec": self.spec, "wanted": self.wanted, "summary": rows}
        text = json.dumps(index | {"cells": cells, "origins": self.origins}, ensure_ascii=False)
        archive, store = io.BytesIO(), Store(folder)
        # The archive has an index of its own, so a kill between the files cannot mismatch them.
        np.savez(archive, index=np.frombuffer(text.encode(), np.uint8), **arrays)
        store.write(RARE_CASES, archive.getvalue())
        store.write(RARE_TABLE, to_csv(self.summary))
        store.write(RARE_INDEX, text.encode())

    @classmethod
    def read(cls, folder: Path) -> RareResult:
        """What `load` does with such a folder."""
        try:
            index = json.loads(read_file(folder / RARE_INDEX))
            if index["format"] <= FORMAT:
                archive = io.BytesIO(read_file(folder / RARE_CASES))
                with np.load(archive, allow_pickle=False) as arrays:
                    index = json.loads(arrays["index"].tobytes()) if "index" in arrays else index
                    cells = [_read_cell(n, each, arrays) for n, each in enumerate(index["cells"])]
                rows = [
                    {k: np.nan if v is None else v for k, v in r.items()} for r in index["summary"]
                ]
                in_order = [[each] for each in index["wanted"][: len(rows)]]
                origins = [Origin(*each) for each in index.get("origins", in_order)]
                return cls(index["spec"], index["wanted"], rows, cells, index["format"], origins)
        except StoreError:
            raise
        except Exception as error:  # a damaged archive can raise nearly anything
            raise StoreError(f"{folder} is damaged ({error!r}). Use another folder.") from None
        raise StoreError(f"{folder} has format {index['format']}. Upgrade pcsg-jax.")

    def __repr__(self) -> str:
        return printable(self.table.to_string(index=False))

    def _repr_html_(self) -> str:
        return without_maths(self.table.to_html(index=False))


def _read_cell(number: int, entry: dict[str, Any], arrays: Any) -> RareCell:
    def case(place: int) -> FailingCase:
        parts = (arrays[f"{number}.{place}.{key}"] for key in FailingCase._fields)
        return FailingCase(*(part if part.ndim else part.item() for part in parts))

    library = Library(
        tuple(entry["agents"]), arrays[f"{number}.starts"], arrays[f"{number}.members"]
    )
    cases = list(map(case, range(entry["cases"])))
    return RareCell(entry["id"], entry["axes"], library, entry["is_plain"], cases)
