"""What a plan found: tables, plots and replays."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import pandas as pd

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.markup import printable, without_maths
from pcsg_jax.report.tables import Curve, share_text, value_text
from pcsg_jax.report.tidy import Tidy
from pcsg_jax.report.wording import Wording
from pcsg_jax.study.analysis.intervals import wilson
from pcsg_jax.study.analysis.transitions import theory_curves
from pcsg_jax.study.plan.folder import Index, read_index
from pcsg_jax.study.plan.key import SearchedKey
from pcsg_jax.study.plan.measuring import StudyPart, measured_for
from pcsg_jax.study.presentable import Presentable
from pcsg_jax.study.result import StudyResult
from pcsg_jax.study.spec.grid import choose_cell, spread_over
from pcsg_jax.study.spec.sections import MAX_EPISODES
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest

if TYPE_CHECKING:
    from pcsg_jax.study.audit.result import Audit
    from pcsg_jax.study.replay import Replay

_ENDS = ("threshold", "threshold_low", "threshold_high")
_MOST_NOTES = 8
_GOALS = {"support": "exact supports", "optimal": "optimal structures"}


class Measurement(NamedTuple):
    episodes: int
    replicates: int
    successes: int

    @property
    def share(self) -> float:
        return self.successes / self.replicates

    @property
    def interval(self) -> tuple[float, float]:
        return wilson(self.successes, self.replicates)


@dataclass(frozen=True)
class Crossing:
    """`episodes` is None if the target is out of reach, and `high` if it might be.

    `check` is a last, fresh measurement: at `episodes`, or else at the limit of the search.
    """

    episodes: int | None
    low: int | None
    high: int | None
    check: Measurement
    levels_off: bool = False
    points: list[Measurement] = field(default_factory=list, repr=False)


class Plan(Presentable):
    """What `plan` returns, and `load` for its folder. Only they make one.

    Attributes:
        target: The share.
        metric: What success is.
        over: The key that was searched over.
        precision: The one asked for, or None.
        max_episodes: Where a search over episodes or undersampling ended, and otherwise None.
        warnings: A sentence for each search that did not simply find its threshold, and for each
            reason to doubt one.
        missing_shards: Those of a job array that have work left, counted from 1.
    """

    def __init__(
        self,
        index: Index,
        manifest: Manifest,
        store: Store,
        study: Study | None,
        keep_alive: object = None,
        code: str | PathLike[str] | None = None,
    ) -> None:
        self._index, self._searches, self._store = index, index["searches"], store
        self._of_study = StudyResult(store, manifest, study, keep_alive, code)
        self.target: float = index["target"]
        self.metric: str = index["metric"]
        self.over: str = index["over"]
        self.precision: float | None = index["precision"]
        self.max_episodes: int | None = index["max_episodes"]
        self.warnings: list[str] = index["warnings"]
        self.missing_shards: list[int] = index["missing_shards"]

    @classmethod
    def _read(cls, folder: Path, study: Study | None, code: str | PathLike[str] | None) -> Plan:
        return cls(*read_index(folder), Store(folder), study, code=code)

    @property
    def folder(self) -> Path:
        """Where the replicates are stored."""
        return self._store.folder

    @property
    def finished(self) -> bool:
        """Whether every search has ended."""
        return all(search["row"]["status"] != "unfinished" for search in self._searches)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per method and setting, with `threshold`, its 95% interval, `fits` and `status`."""
        rows = [search["labels"] | search["row"] for search in self._searches]
        return pd.DataFrame(rows).astype(dict.fromkeys(_ENDS, float))

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """A row for each run of `replicates` that a search took, from `first_replicate` on."""
        names = self.over, "first_replicate", "replicates", "successes"
        rows = [
            search["labels"] | dict(zip(names, (value, start, stop - start, wins), strict=True))
            for search in self._searches
            for _, value, start, stop, wins in search["measurements"]
        ]
        return pd.DataFrame(rows, columns=[*self._searches[0]["labels"], *names])

    @cached_property
    def methods(self) -> dict[str, Crossing]:
        """Of a plan over episodes, each `Crossing` in whole episodes. Its name has its setting."""
        return {each["name"]: _crossing(each) for each in self._searches if each["episodes"]}

    @property
    def table(self) -> pd.DataFrame:
        """A row per search, as text."""
        if len(self.methods) < len(self._searches):
            return pd.DataFrame([self._line(search) for search in self._searches])
        rows = [
            {
                "method": name,
                "episodes": "out of reach" if c.episodes is None else f"{c.episodes:,}",
                "95% interval": "" if c.low is None else f"{c.low:,} to {c.high or 'never'}",
                "on fresh replicates": _verdict(c),
            }
            for name, c in self.methods.items()
        ]
        return pd.DataFrame(rows)

    def _line(self, search: dict[str, Any]) -> dict[str, str]:
        row = search["row"]
        digits = 4 if (self.precision or 1) >= 0.002 else 6
        value, low, high = ("?" if row[end] is None else f"{row[end]:.{digits}g}" for end in _ENDS)
        return {key: value_text(each) for key, each in search["labels"].items()} | {
            self.over: value,
            "95% interval": "" if low == high == "?" else f"{low} to {high}",
            "fits": f"{row['fits']:,}",
            "status": row["status"],
        }

    def to_dict(self) -> dict[str, Any]:
        """What `pcsg plan --json` prints."""
        methods = {
            name: {
                "episodes": c.episodes,
                "low": c.low,
                "high": c.high,
                "levels_off": c.levels_off,
                "level": c.check.share,
                "level_low": c.check.interval[0],
                "level_high": c.check.interval[1],
                "level_episodes": c.check.episodes,
                "level_replicates": c.check.replicates,
            }
            for name, c in self.methods.items()
        }
        names = "target", "metric", "max_episodes", "over", "precision", "finished"
        return {name: getattr(self, name) for name in (*names, "missing_shards", "warnings")} | {
            "methods": methods,
            "summary": [search["labels"] | search["row"] for search in self._searches],
        }

    def _tidy(self) -> Tidy:
        manifest, axes = self._of_study.manifest, list(self._searches[0]["labels"])
        frame, is_option = self.summary, self._index["key"].startswith("options.")
        name = Wording(Tidy(frame, axes, [], [self.over] * is_option), {}).title(self.over)
        goal = _GOALS.get(self.metric, self.metric)
        is_doubtful = frame["status"].isin(["not_monotone", "imprecise", "unfinished"])
        notes = [*["The plan is unfinished."] * (not self.finished), *self.warnings]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES - 1 :] = [
                f"The plan has {len(notes) - _MOST_NOTES + 1:,} more warnings."
            ]
        return Tidy(
            frame,
            axes,
            ["threshold"],
            options=[axis for axis in axes[1:] if axis not in manifest.cells[0]["axes"]],
            titles={"threshold": f"{name} for {100 * self.target:g}% {goal}"},
            colours={method["name"]: method["colour"] for method in manifest.methods},
            theory=[
                Curve(curve.name, {**curve.points, "threshold": curve.points[self.over]})
                for curve in theory_curves(manifest)
                if self.over in curve.points and not is_option
            ],
            in_doubt=frame.index[is_doubtful],
            warnings=lambda names, measures: notes,
        )

    def replay(self, replicate: int, **setting: Any) -> Replay:
        """Rebuild one replicate of the search with these labels, such as `method="bgcp", k=4`.

        A search numbers its replicates through, so the number says at which value it was taken.
        """
        wanted = setting.pop(self.over, None)
        row = choose_cell([search["labels"] for search in self._searches], setting)
        taken = self._searches[row]["measurements"]
        found = [each for each in taken if each[2] <= replicate < each[3]]
        if not found:
            count = self._searches[row]["row"]["fits"]
            raise InputError(
                f"This search has {count:,} replicates, from 0, and not {replicate:,}."
            )
        if wanted is not None:
            choose_cell([{self.over: found[0][1]}], {self.over: wanted})
        return self._result_at(row, found[0][0]).replay(replicate)

    def first_miss(self, method: str, /, **setting: Any) -> int:
        """The first replicate of a search in which this method did not find the exact support."""
        row = choose_cell([each["labels"] for each in self._searches], setting | {"method": method})
        for number, _, start, stop, _ in self._searches[row]["measurements"]:
            manifest = self._result_at(row, number).manifest
            records = self._store.read(
                manifest.cells[0]["id"], manifest.methods[0]["id"], start, stop
            )
            if records and (misses := records["replicate"][records["support"] != 1]).size:
                return int(misses[0])
        raise InputError(f"{method} found the exact support in every replicate of this search.")

    def audit(self, replicates: int = 8, cells: int | None = 12) -> Audit:
        """As a study's `audit`, at the last measurement of at most `cells` searches."""
        from pcsg_jax.study.audit.result import Audit

        rows = [row for row, search in enumerate(self._searches) if search["measurements"]]
        if not rows or (cells is not None and cells < 1):
            raise InputError("An audit needs at least 1 cell, and a stored replicate.")
        audits, left_out = [], []
        for row in spread_over(rows, cells or len(rows)):
            result = self._result_at(row, self._searches[row]["measurements"][-1][0])
            try:
                audits.append(result.audit(replicates))
            except InputError as error:
                left_out.append(str(error))
        if not audits:
            raise InputError(left_out[0])
        left_out += [line for audit in audits for line in audit.left_out]
        frame = pd.concat([audit.replicates for audit in audits], ignore_index=True)
        return Audit(frame, list(dict.fromkeys(left_out)))

    def _result_at(self, row: int, number: float) -> StudyResult:
        """One measured value of one search, as a study of one cell."""
        study, dtype = self._of_study.study, self._of_study.manifest.dtype
        if [cell.id for cell in study.cells] != [c["id"] for c in self._of_study.manifest.cells]:
            raise InputError("The folder's cells are not this study's. Has a function changed?")
        key, lean = SearchedKey.of(study, self._index["key"]), measured_for(study, self.metric)
        with jax.enable_x64(dtype == "float64"):
            setting = list(key.settings(lean))[row]
            setting.domain(self._index["between"], self.max_episodes or MAX_EPISODES)
            part = StudyPart(lean, key, [setting.at(number)])
        manifest = Manifest.of(part, dtype, [{}])
        manifest.cells[0]["replicates"] = self._searches[row]["row"]["fits"]
        return StudyResult(self._store, manifest, part)

    def __repr__(self) -> str:
        return printable("\n\n".join([self.table.to_string(index=False), *self.warnings]))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>{escape(warning)}</b></p>" for warning in self.warnings)
        return without_maths(self.table.to_html(index=False) + notes)


def _crossing(search: dict[str, Any]) -> Crossing:
    taken = search["measurements"]
    *points, check = (Measurement(int(n), stop - start, wins) for n, _, start, stop, wins in taken)
    episodes, low, high = search["episodes"]
    earlier = [point for point in points if point.episodes <= check.episodes // 2]
    is_flat = bool(earlier) and max(earlier).interval[1] >= check.interval[0]
    return Crossing(episodes, low, high, check, episodes is None and is_flat, [*points, check])


def _verdict(crossing: Crossing) -> str:
    check = crossing.check
    measured = f"{share_text(check.share, *check.interval)} at {check.episodes:,} episodes"
    if crossing.episodes is not None:
        return measured
    return f"levels off: {measured}" if crossing.levels_off else f"still rising: {measured}"
