"""A study's results, finished or not: tables, arrays, plots and replays."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import warn

import pandas as pd

from pcsg_jax.common.errors import InputError, StoreError, require_choice
from pcsg_jax.common.markup import printable, without_maths
from pcsg_jax.io.outputs import MANIFEST_FILE
from pcsg_jax.io.retrying import retrying
from pcsg_jax.report.caveats import unscored_caveats
from pcsg_jax.report.tables import Overview, readable_tables
from pcsg_jax.report.tidy import Measure, Tidy
from pcsg_jax.study.analysis.crossings import crossings
from pcsg_jax.study.analysis.summary import (
    Moments,
    PairTally,
    chunks,
    compare_cells,
    method_label,
    summarise,
)
from pcsg_jax.study.analysis.transitions import theory_curves
from pcsg_jax.study.presentable import Presentable
from pcsg_jax.study.spec.grid import choose_cell
from pcsg_jax.study.spec.inputs import Inputs
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import STATUS_NAMES, Records
from pcsg_jax.study.store.folder import INPUTS, PLAN_INDEX, RARE_INDEX, Store, read_file
from pcsg_jax.study.store.manifest import MANIFEST, Manifest
from pcsg_jax.study.store.outdated import describe, outdated_blocks
from pcsg_jax.study.store.shards import describe_missing, is_complete, missing_shards

if TYPE_CHECKING:
    from xarray import Dataset

    from pcsg_jax.study.audit.result import Audit
    from pcsg_jax.study.replay import Replay

_NULLABLE = {
    "support": "boolean",
    "optimal": "boolean",
    "false_positives": "Int32",
    "false_negatives": "Int32",
}


def load(
    folder: str | PathLike[str],
    study: Study | None = None,
    report: Callable[[str], None] = warn,
    *,
    code: str | PathLike[str] | None = None,
) -> Any:
    """Open a result folder, even while it is being written. Nothing in it is changed.

    Args:
        folder: One that `run_study`, `plan` or `rare` wrote.
        study: The study. It is needed only to replay one that uses functions of your own.
        report: Gets each warning, such as of results that a later release has corrected.
        code: In place of `study`, the Python file with those functions. A replay runs it.

    Returns:
        A `StudyResult`, a `Plan` or a `RareResult`.

    >>> from pcsg_jax import Study, run_study
    >>> library, design = {"agents": 6, "max_size": 2}, {"kind": "attendance", "episodes": 48}
    >>> study = Study(methods=["bgcp"], library=library, design=design, truth={"k": 3})
    >>> result = run_study(study)
    >>> load(result.folder).summary.equals(result.summary)
    True
    """
    is_plan = retrying((Path(folder) / PLAN_INDEX).exists)
    if is_plan and not MANIFEST_FILE.is_ours(Path(folder) / MANIFEST):
        from pcsg_jax.study.plan.result import Plan

        planned = Plan._read(Path(folder), study, code)
        if not planned.finished:
            report("The plan is unfinished. The same command resumes it.")
        return planned
    is_rare = retrying((Path(folder) / RARE_INDEX).exists)
    if is_rare and not MANIFEST_FILE.is_ours(Path(folder) / MANIFEST):
        from pcsg_jax.study.rare.result import RareResult

        found = RareResult.read(Path(folder))
        for line in found.corrections:
            report(line)
        if not found.finished:
            report(f"It has {len(found.rows):,} of its {len(found.wanted):,} rows. Run rare again.")
        return found
    manifest = Manifest.read(Path(folder))
    store = Store(Path(folder))
    store.drop_damaged(report, move=False)
    manifest.record_environments(store.environments())
    result = StudyResult(store, manifest, study, code=code)
    for line in [*result._notes, *manifest.audits]:
        report(line)
    return result


class StudyResult(Presentable):
    """What `run_study` and `load` return. Only they make one.

    `summary`, `differences` and `replicates` are data frames, made when first asked for.
    """

    def __init__(
        self,
        store: Store,
        manifest: Manifest,
        study: Study | None,
        keep_alive: object = None,
        code: str | PathLike[str] | None = None,
    ) -> None:
        self._store, self.manifest, self._study, self._code = store, manifest, study, code
        self._keep_alive = keep_alive

    @cached_property
    def _notes(self) -> list[str]:
        outdated = describe(outdated_blocks(self._store, self.manifest, refuse=False))
        notes = [f"{sentence} Run the study again, in the same folder." for sentence in outdated]
        if missing := self.missing_shards:
            notes.append(describe_missing(missing, self.manifest.shards or 0))
        return notes

    @property
    def warnings(self) -> list[str]:
        """A sentence for each reason why a number could be off by more than its interval."""
        return self.overview.warnings

    @property
    def folder(self) -> Path:
        """Where the replicates are stored."""
        return self._store.folder

    @property
    def finished(self) -> bool:
        """Whether the folder holds all that the spec asks for."""
        # Shards on separate disks never learn that the last of them has finished.
        has_all_counts = self.manifest.finished or self.manifest.shards is not None
        return has_all_counts and is_complete(self._store, self.manifest)

    @property
    def missing_shards(self) -> list[int]:
        """The shards of the latest job array that have work left, counted from 1."""
        return missing_shards(self._store, self.manifest)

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
            pd.DataFrame(self.manifest.labels(cell, method) | records)
            for cell in self.manifest.cells
            for method in self.manifest.methods
            if (records := self._store.read(cell["id"], method["id"], 0, cell["replicates"]))
        ]
        if not frames:
            return pd.DataFrame(columns=["method", *self.axes, "replicate", "status"])
        frame = pd.concat(frames, ignore_index=True)
        frame = frame.astype({k: v for k, v in _NULLABLE.items() if k in frame}).infer_objects()
        return frame.assign(status=pd.Categorical.from_codes(frame["status"], STATUS_NAMES))

    def to_xarray(self, replicates: bool = False) -> Dataset:
        """The summary, or every replicate, with a dimension for the method and for each axis."""
        dimensions = list(self.manifest.labels(self.manifest.cells[0], self.manifest.methods[0]))
        frame = self.summary
        if replicates:
            dimensions.append("replicate")
            types = {key: float for key in _NULLABLE if key in self.replicates}
            frame = self.replicates.astype(types | {"status": object})
        return frame.set_index(dimensions).to_xarray()

    @property
    def overview(self) -> Overview:
        """The summary with what tables and plots need to know about it."""
        methods = self.manifest.methods
        names = [method_label(method) for method in methods]
        frame = self.summary.assign(method=names * len(self.manifest.cells))
        kinds = {name: method["kind"] for name, method in zip(names, methods, strict=True)}
        colours = {name: method["colour"] for name, method in zip(names, methods, strict=True)}
        shares = self.manifest.yes_or_no
        metrics = [f"p_{name}" if name in shares else name for name in self.manifest.metrics]
        derived = list(
            {key: None for cell in self.manifest.cells for key in cell.get("derived", ())}
        )
        curves = theory_curves(self.manifest)
        options = {n: method.get("options", ()) for n, method in zip(names, methods, strict=True)}
        notes = [*self._notes, *self.manifest.audits]
        return Overview(frame, self.axes, kinds, metrics, colours, notes, curves, derived, options)

    def threshold(
        self,
        level: float = 0.5,
        over: str = "episodes",
        metric: str = "support",
        *,
        report: Callable[[str], None] = warn,
    ) -> pd.DataFrame:
        """Where a share passes a level, along one axis.

        Args:
            level: The share.
            over: The axis.
            metric: "support", "optimal", "recovered" or any yes-or-no metric, with or without "p_".
            report: Gets a warning for each method whose fits were mostly not scored in some cell.

        Returns:
            A row for each method and setting of the other axes, with a 95% interval.
        """
        axes = list(self.manifest.labels(self.manifest.cells[0], self.manifest.methods[0]))[1:]
        found = crossings(self.summary, axes, level, over, metric)
        for line in unscored_caveats(self.overview.summary):
            report(line)
        return found

    def _tidy(self) -> Tidy:
        overview, manifest = self.overview, self.manifest
        axes = list(manifest.labels(manifest.cells[0], manifest.methods[0]))
        return Tidy(
            self.summary,
            axes,
            overview.plotted_measures,
            options=[axis for axis in axes[1:] if axis not in self.axes],
            colours={method["name"]: method["colour"] for method in manifest.methods},
            theory=overview.curves,
            in_doubt=self.summary.index[overview.in_doubt],
            warnings=overview.warnings_about,
            paired=self._paired,
        )

    def _paired(self, first: int, second: int, measure: Measure) -> tuple[float, float]:
        """`differences` lacks some measures, and among many methods most pairs."""
        cells, methods = self.manifest.cells, self.manifest.methods
        places = [divmod(row, len(methods)) for row in (first, second)]
        count = min(cells[cell]["replicates"] for cell, _ in places)
        streams = (
            chunks(self._store, cells[cell]["id"], [methods[method]["id"]], 0, count)
            for cell, method in places
        )
        key = measure.name.removeprefix("p_") if measure.is_share else measure.name
        tally = PairTally(self.manifest)
        tally.differences.setdefault(key, Moments())
        for (ours,), (theirs,) in zip(*streams, strict=True):
            tally.add(ours, theirs)
        row, name = tally.row(), f"p_{key}" if key in self.manifest.shares else key
        return row[f"{name}_diff_low"], row[f"{name}_diff_high"]

    def to_html(self, **plot: Any) -> str:
        """One self-contained page. With arguments of `plot`, it shows that figure."""
        from pcsg_jax.report.page import render_page, usual_pictures

        pictures = {"Figure": self.plot(**plot)} if plot else usual_pictures(self._tidy())
        manifest = self.manifest
        facts = {
            "dtype": manifest.dtype,
            "finished": self.finished,
            "environments": manifest.environments,
        }
        title = self.folder.resolve().name
        return render_page(title, self.overview, pictures, self.differences, manifest.spec, facts)

    @property
    def study(self) -> Study:
        """Rebuilt from the folder, unless it was given."""
        if self._study is None:
            if self._code is None and "<function " in str(self.manifest.parameters):
                raise InputError(
                    "This study uses functions of its own. Pass it, as load(folder, study), or "
                    "their file, as --code FILE.py."
                )
            inputs = self._stored_inputs()
            self._study = Study.from_dict(self.manifest.spec, inputs=inputs, code=self._code)
        return self._study

    def _stored_inputs(self) -> Inputs:
        if not any(key.endswith(".file") for key in self.manifest.parameters):
            return Inputs()
        content = read_file(self.folder / INPUTS)
        try:
            return Inputs.from_bytes(content)
        except Exception as error:  # a damaged archive can raise nearly anything
            raise StoreError(
                f"Cannot read {self.folder / INPUTS} ({error}). Run the study again."
            ) from None

    def replay(self, replicate: int, **cell: Any) -> Replay:
        """Rebuild one replicate of the cell with these axis values, such as `episodes=64`."""
        from pcsg_jax.study.replay import replay

        return replay(self.study, self.manifest, self._store, replicate, cell)

    def audit(self, replicates: int = 8, cells: int | None = 12) -> Audit:
        """Fit some replicates again in the plainest way, and compare them with their records.

        That is a direct call on the whole matrix, in float64, on the CPU.

        Args:
            replicates: How many, of each method in each cell.
            cells: The most cells to visit, spread over the grid. None visits them all.

        Returns:
            The `Audit`, whose `agrees` is false if any replicate disagrees.
        """
        from pcsg_jax.study.audit.run import audit

        return audit(self.study, self.manifest, self._store, replicates, cells)

    def first_miss(self, method: str, **cell: Any) -> int:
        """The first replicate of a cell in which this method did not find the exact support."""
        return self._first(
            lambda records: records["support"] != 1, "found the exact support", method, cell
        )

    def first_raised(self, method: str, **cell: Any) -> int:
        """The first replicate of a cell in which this method on the host raised an exception."""
        raised = STATUS_NAMES.index("raised")
        return self._first(lambda records: records["status"] == raised, "returned", method, cell)

    def _first(
        self, is_wanted: Callable[[Records], Any], otherwise: str, method: str, cell: dict[str, Any]
    ) -> int:
        ids = {method_label(entry): entry["id"] for entry in self.manifest.methods}
        require_choice("method", method, ids)
        chosen = self.manifest.cells[choose_cell([e["axes"] for e in self.manifest.cells], cell)]
        for (records,) in chunks(self._store, chosen["id"], [ids[method]], 0, chosen["replicates"]):
            if records and (misses := records["replicate"][is_wanted(records)]).size:
                return int(misses[0])
        raise InputError(f"{method} {otherwise} in every stored replicate of this cell.")

    def __repr__(self) -> str:
        tables = readable_tables(self.overview).items()
        texts = (f"{title}\n{table.to_string(index=False)}".lstrip("\n") for title, table in tables)
        return printable("\n\n".join([*texts, *self.warnings]))

    def _repr_html_(self) -> str:
        tables = readable_tables(self.overview).items()
        parts = [f"<p>{escape(title)}</p>{table.to_html(index=False)}" for title, table in tables]
        parts += [f"<p><b>{escape(warning)}</b></p>" for warning in self.warnings]
        return without_maths("".join(parts))
