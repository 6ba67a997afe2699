"""The estimates of one study so far, whether from its folder or from this run."""

from itertools import product
from typing import Any, NamedTuple

from pcsg_jax import __version__
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.rare.result import FailingCase, Origin, RareResult
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.manifest import Manifest, code_stamp


class Job(NamedTuple):
    """One method in one cell."""

    cell: Cell
    method: Method
    origin: Origin


class Entry(NamedTuple):
    """`figures` are the columns of its row, from `p_fail` on."""

    figures: dict[str, Any]
    cases: list[FailingCase]
    settings: dict[str, Any] | None
    release: str | None
    is_suspect: bool = False


class Ledger:
    """An estimate that was made with other `settings` stays, until a new one replaces it."""

    def __init__(self, study: Study, dtype: str, settings: dict[str, Any]) -> None:
        self._manifest = Manifest.of(study, dtype)
        self._estimates: dict[str, Entry] = {}
        self._options = dict.fromkeys(key for method in study.methods for key in method.axes)
        self._jobs = []
        entries = product(self._manifest.cells, self._manifest.methods)
        for pair, (cell, method) in zip(product(study.cells, study.methods), entries, strict=True):
            how = settings | {"dtype": dtype, "code": code_stamp(cell, method)}
            origin = Origin(f"{cell['id']}-{method['id']}", method_label(method), how, __version__)
            self._jobs.append(Job(*pair, origin))

    @property
    def wanted(self) -> list[str]:
        return [job.origin.id for job in self._jobs]

    def take_over(self, earlier: RareResult) -> None:
        cases_of = {cell.id: cell.cases for cell in earlier.cells}
        jobs = {job.origin.id: job for job in self._jobs}
        for row, origin, fault in zip(earlier.rows, earlier.origins, earlier.faults, strict=True):
            job, keys = jobs[origin.id], list(row)
            label = origin.label or job.origin.label
            cases = [case for case in cases_of[job.cell.id] if case.method == label]
            figures = {key: row[key] for key in keys[keys.index("p_fail") :]}
            self._estimates[origin.id] = Entry(
                figures, cases, origin.settings, origin.release, bool(fault)
            )

    def open_jobs(self) -> list[Job]:
        made_with = {
            key: each.settings for key, each in self._estimates.items() if not each.is_suspect
        }
        return [job for job in self._jobs if made_with.get(job.origin.id) != job.origin.settings]

    def enter(self, job: Job, figures: dict[str, Any], cases: list[FailingCase]) -> None:
        self._estimates[job.origin.id] = Entry(
            figures, cases, job.origin.settings, job.origin.release
        )

    def result(self) -> RareResult:
        """In the study's order, and under its labels: a spec may have gained an axis."""
        result = RareResult(self._manifest.spec, self.wanted, [], [])
        for cell, method, origin in self._jobs:
            if (estimate := self._estimates.get(origin.id)) is None:
                continue
            cases = [case._replace(method=str(origin.label)) for case in estimate.cases]
            options = {key: method.axes.get(key) for key in self._options}
            row = cell.axes | {"method": method.name} | options | estimate.figures
            origin = origin._replace(settings=estimate.settings, release=estimate.release)
            result.add(cell, row, cases, origin)
        return result
