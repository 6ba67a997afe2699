"""Run the measurements of many searches together, on a study's engine and store."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax

from pcsg_jax.common.stopping import Deadline, OutOfTimeError
from pcsg_jax.study.analysis.search import FEWEST_REPLICATES
from pcsg_jax.study.engine.runners import Runner
from pcsg_jax.study.engine.schedule import Schedule, first_block
from pcsg_jax.study.engine.worker import Task
from pcsg_jax.study.plan.key import OPTIONS, Pair, SearchedKey
from pcsg_jax.study.recheck import recheck
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.stamps import Stamper
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import Records
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest
from pcsg_jax.study.store.outdated import set_aside_outdated

OpenRunner = Callable[[Study, Manifest], contextlib.AbstractContextManager[Runner]]

_SHARED_K = 16
_LENGTH_RATIO = 4  # between the lengths of an accelerator's batches


class ReplicateRun(NamedTuple):
    """Replicates from `start` up to `stop`, of one method in one cell."""

    pair: Pair
    start: int
    stop: int


class StudyPart(Study):
    """Some cells, each with methods of its own. `places` has the two numbers of each pair."""

    def __init__(self, study: Study, key: SearchedKey, pairs: Sequence[Pair]) -> None:
        vars(self).update(vars(study))
        cells = {cell.id: cell for cell, _ in pairs}
        ids = [method.id(study.recorded) for _, method in pairs]
        methods = {name: method for name, (_, method) in zip(ids, pairs, strict=True)}
        self.cells, self.methods = list(cells.values()), list(methods.values())
        numbers = {name: n for names in (cells, methods) for n, name in enumerate(names)}
        self.places = [(numbers[p.cell.id], numbers[i]) for p, i in zip(pairs, ids, strict=True)]
        self.families = [(number,) for number in range(len(cells))]
        varies_k = key.path in ("truth.k", "truth.sparsity")
        # What a fit reveals of a virtual design, and so its data, could depend on its capacity.
        self._starts = [cell for cell in study.cells if varies_k and type(cell) is Cell]
        if key.place != OPTIONS:
            values = {key.name: [cell.axes[key.column] for cell in self.cells]}
            table = study.spec.get(key.place, {})
            others = {k: v for k, v in table.items() if not key.is_parameter(f"{key.place}.{k}")}
            self.spec = study.spec | {key.place: others | values}

    @property
    def most_replicates(self) -> int:
        """None to speak of, so that no count decides which program fits a replicate."""
        return 0

    @cached_property
    def shared_max_k(self) -> int:
        """The few fits that a search over K takes at a small one are worth no program."""
        return min(max((cell.setting().k for cell in self._starts), default=0), _SHARED_K)

    def methods_in(self, group: int) -> list[Method]:
        return [self.methods[m] for m in dict.fromkeys(m for c, m in self.places if c == group)]

    def manifest(self, dtype: str, stamper: Stamper | None = None) -> Manifest:
        stamper = stamper or Stamper(self.recorded)
        with jax.enable_x64(dtype == "float64"):
            stamps = [stamper.stamps(c, self.methods_in(n)) for n, c in enumerate(self.cells)]
        return Manifest.of(self, dtype, stamps)


def measured_for(study: Study, metric: str) -> Study:
    """The study without the metrics, diagnostics and structures that this success does not need."""
    lean = object.__new__(Study)
    vars(lean).update(vars(study), diagnostics=[])
    lean.metrics = tuple(pair for pair in study.metrics if pair[0] == metric)
    lean.shares = [name for name, _ in lean.metrics]
    lean.tolerance = study.tolerance if lean.metrics else None
    if metric != "optimal":
        unsolved = {"structure": {"solve": False}}
        lean.cells = [
            replace(cell, sections={**cell.sections, **unsolved}) if cell.rules else cell
            for cell in study.cells
        ]
    return lean


class Measurer:
    """`fits` counts those that it had to compute."""

    def __init__(
        self,
        study: Study,
        key: SearchedKey,
        store: Store,
        dtype: str,
        open_runner: OpenRunner,
        block_size: int | None,
        deadline: Deadline,
        report: Callable[[str], None],
    ) -> None:
        self._study, self._key, self._store, self._dtype = study, key, store, dtype
        self._open_runner, self._block_size = open_runner, block_size
        self._deadline, self._report = deadline, report
        self._stamper, self._resumed = Stamper(study.recorded), set[str]()
        self._costs: dict[str, float] = {}  # by method: the latest seconds for a fit's episode
        self.fits = 0

    def has(self, run: ReplicateRun) -> bool:
        return not self._gaps(run)

    def __call__(self, runs: list[ReplicateRun]) -> list[Records]:
        """Raises `OutOfTimeError` if the deadline leaves any of them undone."""
        part = StudyPart(self._study, self._key, [run.pair for run in runs])
        manifest = part.manifest(self._dtype, self._stamper)
        set_aside_outdated(self._store, manifest, self._report)
        work = self._missing(part, runs)
        # A user's code is tried again when a method first meets replicates of an earlier run.
        resumed = {run.pair.method.name for run in runs if self._gaps(run) != [run[1:]]}
        is_due = resumed - self._resumed and any("stamps" in cell for cell in manifest.cells)
        self._resumed |= resumed
        if work or is_due:
            with self._open_runner(part, manifest) as runner:
                if is_due:
                    recheck(self._store, manifest, part, runner, self._report)
                self._compute(runner, part, work)
        if not all(map(self.has, runs)):
            raise OutOfTimeError
        return [self._store.read(*self._ids(run), run.start, run.stop) for run in runs]

    def _gaps(self, run: ReplicateRun) -> list[tuple[int, int]]:
        return self._store.missing(*self._ids(run), run.start, run.stop)

    def _ids(self, run: ReplicateRun) -> tuple[str, str]:
        return run.pair.cell.id, run.pair.method.id(self._study.recorded)

    def _missing(self, part: StudyPart, runs: list[ReplicateRun]) -> list[Task]:
        """Methods that want the same replicates of a cell share their draws."""
        lacking: dict[tuple[int, int, int], list[int]] = {}
        for run, (cell, method) in zip(runs, part.places, strict=True):
            for gap in self._gaps(run):
                lacking.setdefault((cell, *gap), []).append(method)
        tasks = [Task(c, (c,), tuple(m), *gap) for (c, *gap), m in lacking.items()]

        def cost(task: Task) -> float:
            names = (part.methods[method].name for method in task.methods)
            return _episodes_in(part, task) * max(self._costs.get(name, 1) for name in names)

        # The slowest first, so that no core waits for one at the end of the round.
        return sorted(tasks, key=cost, reverse=True)

    def _compute(self, runner: Runner, part: StudyPart, work: list[Task]) -> None:
        if not work:
            return
        largest = max(part.places, key=lambda place: part.cells[place[0]].episodes)
        pair = Pair(part.cells[largest[0]], part.methods[largest[1]])
        first = first_block(StudyPart(self._study, self._key, [pair]))
        limits = runner.devices, runner.batch_limit
        schedule = Schedule(runner.threads, self._block_size, first, *limits)
        work = list(self._in_few_lengths(runner, work))
        if not self.fits:
            runner.prepare(schedule.samples(work))
        outcomes: Any = runner.run(self._deadline.admit(schedule.tasks(work)))
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                for block in outcome.blocks:
                    self._store.add(*block)
                schedule.observe(outcome)
                self.fits += outcome.task.fits
                cost = outcome.seconds / _episodes_in(part, outcome.task)
                self._costs |= {part.methods[m].name: cost for m in outcome.task.methods}

    def _in_few_lengths(self, runner: Runner, work: list[Task]) -> Iterator[Task]:
        """On an accelerator each length of a batch compiles, so a run takes several short ones."""
        for task in work:
            limit, length = runner.batch_limit(task.group), FEWEST_REPLICATES
            while (task.stop - task.start) >= length * _LENGTH_RATIO:
                length *= _LENGTH_RATIO
            yield task._replace(length=0 if self._block_size else min(length, limit))


def _episodes_in(part: StudyPart, task: Task) -> int:
    return task.fits * part.cells[task.group].episodes
