"""A study's results, finished or not: tables, arrays, plots and replays."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pcsg_jax.errors import InputError, StoreError, require_choice
from pcsg_jax.report.tables import Overview, readable_summary
from pcsg_jax.study.analysis.summary import chunks, compare_cells, labels, method_label, summarise
from pcsg_jax.study.spec.inputs import Inputs
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import STATUS_NAMES
from pcsg_jax.study.store.folder import INPUTS, Store
from pcsg_jax.study.store.manifest import Manifest

if TYPE_CHECKING:
    from xarray import Dataset

    from pcsg_jax.report.style import Picture
    from pcsg_jax.study.store.replay import Replay

_NULLABLE = {
    "support": "boolean",
    "optimal": "boolean",
    "false_positives": "Int32",
    "false_negatives": "Int32",
}


def load(
    folder: str | PathLike[str],
    study: Study | None = None,
    report: Callable[[str], None] = warnings.warn,
) -> StudyResult:
    """Open a result folder, even while it is being written. Nothing in it is changed.

    `study` is needed only to replay a study that uses functions of your own.
    """
    manifest = Manifest.read(Path(folder))
    store = Store(Path(folder))
    store.drop_damaged(report, move=False)
    return StudyResult(store, manifest, study)


class StudyResult:
    """`summary`, `differences` and `replicates` are data frames, made when first asked for."""

    def __init__(
        self, store: Store, manifest: Manifest, study: Study | None, keep_alive: Any = None
    ) -> None:
        self._store, self.manifest, self._study, self._keep_alive = (
            store,
            manifest,
            study,
            keep_alive,
        )

    @property
    def folder(self) -> Path:
        return self._store.folder

    @property
    def finished(self) -> bool:
        return self.manifest.finished and not any(
            self._store.missing(cell["id"], method["id"], cell["replicates"])
            for cell in self.manifest.cells
            for method in self.manifest.methods
        )

    @property
    def axes(self) -> list[str]:
        """The columns that name a cell."""
        return list(self.manifest.cells[0]["axes"])

    @cached_property
    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return summarise(self._store, self.manifest)

    @property
    def summary(self) -> pd.DataFrame:
        """A row per cell and method."""
        return self._tables[0]

    @property
    def differences(self) -> pd.DataFrame:
        """`method` minus `versus` on the same replicates, with 95% intervals."""
        return self._tables[1]

    @cached_property
    def cell_differences(self) -> pd.DataFrame:
        """Each cell minus the one whose `axis` has the value before, `versus`, with 95% intervals.

        Replicates are paired by number, which narrows the intervals in a coupled study.
        """
        return compare_cells(self._store, self.manifest)

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """A row per replicate and method. Unlike the summaries, it holds them all in memory."""
        frames = [
            pd.DataFrame(labels(self.manifest, cell, method) | records)
            for cell in self.manifest.cells
            for method in self.manifest.methods
            if (records := self._store.read(cell["id"], method["id"], 0, cell["replicates"]))
        ]
        if not frames:
            return pd.DataFrame(columns=["method", *self.axes, "replicate", "status"])
        frame = pd.concat(frames, ignore_index=True).astype(_NULLABLE).infer_objects()
        return frame.assign(status=pd.Categorical.from_codes(frame["status"], STATUS_NAMES))

    def to_xarray(self, replicates: bool = False) -> Dataset:
        """The summary, or every replicate, with a dimension for the method and for each axis."""
        dimensions = list(labels(self.manifest, self.manifest.cells[0], self.manifest.methods[0]))
        frame = self.summary
        if replicates:
            dimensions.append("replicate")
            frame = self.replicates.astype(dict.fromkeys(_NULLABLE, float) | {"status": object})
        return frame.set_index(dimensions).to_xarray()

    @property
    def overview(self) -> Overview:
        """The summary with what tables and plots need to know about it."""
        methods = self.manifest.methods
        names = [method_label(method) for method in methods]
        frame = self.summary.assign(method=names * len(self.manifest.cells))
        return Overview(
            frame, self.axes, {n: m["kind"] for n, m in zip(names, methods, strict=True)}
        )

    def plot(self) -> Picture:
        """Recovery and the welfare gap, with 95% intervals."""
        from pcsg_jax.report.curves import plot_curves

        return plot_curves(self.overview)

    def to_html(self) -> str:
        """One self-contained page."""
        from pcsg_jax.report.page import render_page

        manifest = self.manifest
        facts = {
            "dtype": manifest.dtype,
            "finished": self.finished,
            "environments": manifest.environments,
        }
        return render_page(
            self.folder.resolve().name, self.overview, self.differences, manifest.spec, facts
        )

    @property
    def study(self) -> Study:
        if self._study is None:
            if "<function " in str(self.manifest.spec):
                raise InputError(
                    "This study uses functions of its own. Pass it: load(folder, study)."
                )
            self._study = Study.from_dict(self.manifest.spec, inputs=self._stored_inputs())
        return self._study

    def _stored_inputs(self) -> Inputs:
        if not any(key.endswith(".file") for key in self.manifest.parameters):
            return Inputs()
        try:
            return Inputs.from_file(self.folder / INPUTS)
        except Exception as error:  # a damaged archive can raise nearly anything
            raise StoreError(
                f"Cannot read {self.folder / INPUTS} ({error}). Run the study again."
            ) from None

    def replay(self, replicate: int, **cell: Any) -> Replay:
        """Rebuild one replicate of the cell with these axis values, such as `episodes=64`."""
        from pcsg_jax.study.store.replay import replay

        return replay(self.study, self.manifest, self._store, replicate, cell)

    def first_miss(self, method: str, **cell: Any) -> int:
        """The first replicate of a cell in which this method did not find the exact support."""
        from pcsg_jax.study.store.replay import choose_cell

        ids = {method_label(entry): entry["id"] for entry in self.manifest.methods}
        require_choice("method", method, ids)
        chosen = choose_cell(self.study.cells, cell).id
        count = next(entry["replicates"] for entry in self.manifest.cells if entry["id"] == chosen)
        for (records,) in chunks(self._store, chosen, [ids[method]], 0, count):
            if records and (misses := records["replicate"][records["support"] != 1]).size:
                return int(misses[0])
        raise InputError(
            f"{method} found the exact support in every stored replicate of this cell."
        )

    def __repr__(self) -> str:
        return readable_summary(self.overview).to_string(index=False)

    def _repr_html_(self) -> str:
        return readable_summary(self.overview).to_html(index=False)
