"""Compute the blocks that a folder lacks: up to a count of replicates, or to a precision."""

import contextlib
from collections.abc import Callable
from functools import partial

from pcsg_jax.common.stopping import Deadline, OutOfTimeError
from pcsg_jax.study.analysis import precision
from pcsg_jax.study.analysis.summary import Tally, chunks
from pcsg_jax.study.engine.runners import Runner
from pcsg_jax.study.engine.schedule import Schedule, missing_work
from pcsg_jax.study.recheck import recheck
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import INPUTS, Store
from pcsg_jax.study.store.manifest import MANIFEST, Manifest
from pcsg_jax.study.store.outdated import set_aside_outdated
from pcsg_jax.study.store.shards import Shard, is_complete

Advance = Callable[[int, int], None]


class Filler:
    """Making one checks the blocks that this shard builds on. `done` counts its fits so far."""

    def __init__(
        self,
        store: Store,
        manifest: Manifest,
        study: Study,
        shard: Shard,
        deadline: Deadline,
        report: Callable[[str], None],
    ) -> None:
        self._store, self._manifest, self._study = store, manifest, study
        self._shard, self._deadline, self._report = shard, deadline, report
        self.done = 0
        for cell in manifest.cells:
            cell["replicates"] = study.replicates or 0
        self._others_have_work = not is_complete(store, manifest)
        if manifest.shards:
            store.narrow({cell["id"]: shard.span(cell) for cell in manifest.cells})
        store.drop_damaged(report, move=True)
        set_aside_outdated(store, manifest, report)

    def fill(self, runner: Runner, schedule: Schedule, advance: Advance) -> None:
        """Raises `OutOfTimeError` if the deadline leaves work undone."""
        study, extend_to = self._study, partial(self._extend_to, runner, schedule, advance)
        recheck(self._store, self._manifest, study, runner, self._report)
        if study.inputs.digests:
            self._store.write(INPUTS, study.inputs.to_bytes())
        if study.precision is None:
            extend_to([study.replicates or 0] * len(study.cells))
        else:
            self._narrow_to(study.precision, study.max_replicates, extend_to)

    def _extend_to(
        self, runner: Runner, schedule: Schedule, advance: Advance, counts: list[int]
    ) -> None:
        """Bring each cell up to its count of replicates."""
        for cell, count in zip(self._manifest.cells, counts, strict=True):
            cell["replicates"] = count
        self._save_manifest()
        work = missing_work(self._store, self._manifest, self._study.families, self._shard)
        if work or self._others_have_work:
            self._store.remove_summaries()
        total = self.done + sum(task.fits for task in work)
        advance(self.done, total)
        runner.prepare(schedule.samples(work))
        tasks = self._deadline.admit(schedule.tasks(work))
        with contextlib.closing(runner.run(tasks)) as outcomes:  # type: ignore[type-var]
            for outcome in outcomes:
                if self._manifest.record_environments([outcome.environment]):
                    self._save_manifest()
                for block in outcome.blocks:
                    self._store.add(*block)
                schedule.observe(outcome)
                self.done += outcome.task.fits
                advance(self.done, total)
        if self.done < total:
            raise OutOfTimeError

    def _narrow_to(
        self, width: float, most: int | None, extend_to: Callable[[list[int]], None]
    ) -> None:
        """Each look depends on earlier ones alone, so a resumed run stops at the same counts."""
        cells, methods = self._manifest.cells, [method["id"] for method in self._manifest.methods]
        most = most or precision.default_limit(width)
        tallies = [[Tally(self._manifest) for _ in methods] for _ in cells]
        seen, wanted = [0] * len(cells), [precision.first_look(width)] * len(cells)
        while (counts := [min(count, most) for count in wanted]) != seen:
            extend_to(counts)
            for number, cell in enumerate(cells):
                for chunk in chunks(self._store, cell["id"], methods, seen[number], counts[number]):
                    for tally, records in zip(tallies[number], chunk, strict=True):
                        tally.add(records)
                shares = [
                    tally.moments[key] for tally in tallies[number] for key in self._manifest.shares
                ]
                pairs = [(share.total, share.count) for share in shares]
                wanted[number] = precision.next_look(pairs, counts[number], width)
            seen = counts
        if short := sum(count > most for count in wanted):
            self._report(
                f"{short} cell(s) stopped at {most:,} replicates, short of the precision. Raise "
                "max_replicates."
            )

    def _save_manifest(self) -> None:
        self._store.write(MANIFEST, self._manifest.to_bytes())
