"""One search of a plan: which replicates it takes, and what is said of its end."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.report.caveats import caveat, inexact_count
from pcsg_jax.report.tables import share_text, value_text
from pcsg_jax.study.analysis.intervals import wilson
from pcsg_jax.study.analysis.search import Point, Threshold, ThresholdSearch, Wanted
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.plan.key import SearchSetting
from pcsg_jax.study.plan.measuring import ReplicateRun
from pcsg_jax.study.store.blocks import STATUS_NAMES, UNSCORED, Records

_NOT_APPLICABLE = STATUS_NAMES.index("not_applicable")
_NEAR = 4  # the last measurements, on which an estimate mostly rests


class Goal(NamedTuple):
    """`check` is the size of a last measurement at the episodes found, or 0 for none."""

    target: float
    metric: str
    precision: float
    max_fits: float
    must_be_precise: bool
    check: int


class Taken(NamedTuple):
    """A measurement: a run of replicates at one number of the search."""

    number: float
    start: int
    stop: int
    successes: int
    statuses: NDArray[np.int64]


class Tracer:
    """`wanted` is empty once it is done.

    Each measurement takes the next replicates by number. So they are independent even where values
    share their draws, as an option's do, and a replicate's number tells where it was taken.
    """

    def __init__(
        self,
        setting: SearchSetting,
        goal: Goal,
        between: tuple[float, float] | None,
        most_episodes: int,
    ) -> None:
        self.setting, self._goal, self.taken = setting, goal, list[Taken]()
        self.search = ThresholdSearch(
            *setting.domain(between, most_episodes),
            setting.key.rises,
            goal.target,
            goal.precision,
            goal.max_fits,
        )
        self._rounds = self._all_rounds()
        self.wanted = next(self._rounds)

    @property
    def fits(self) -> int:
        return self.taken[-1].stop if self.taken else 0

    @property
    def found(self) -> Threshold:
        found = self.search.found
        if self.wanted:
            return found._replace(status="unfinished")
        is_bounded = math.isfinite(found.high - found.low)
        is_enough = found.status == "imprecise" and is_bounded and not self._goal.must_be_precise
        return found._replace(status="ok") if is_enough else found

    @property
    def progress(self) -> float:
        """Roughly the share of its fits that are done."""
        found = self.search.found
        width = (found.high - found.low) / (2 * found.value)
        by_width = (self._goal.precision / width) ** 2 if width > 0 else 0
        return min(max(by_width, self.fits / self._goal.max_fits), 0.99) if self.wanted else 1

    def runs(self) -> list[ReplicateRun]:
        ends = np.cumsum([self.fits, *self.wanted.values()]).tolist()
        pairs = map(self.setting.at, self.wanted)
        return list(map(ReplicateRun, pairs, ends, ends[1:]))

    def take(self, records: Iterator[Records]) -> None:
        """Those of its `runs`, in order."""
        for (number, count), each in zip(self.wanted.items(), records, strict=False):
            successes = int(np.nansum(each[self._goal.metric]))
            statuses = np.bincount(each["status"], minlength=len(STATUS_NAMES))
            self.taken.append(Taken(number, self.fits, self.fits + count, successes, statuses))
            self.search.add(number, count, successes, int(statuses[_NOT_APPLICABLE]))
        self.wanted = next(self._rounds, {})

    def _all_rounds(self) -> Iterator[Wanted]:
        yield from self.search.rounds()
        if self._goal.check:
            edge = self.search.found.edge
            yield {self._episodes()[0] or (edge.value if edge else 1): self._goal.check}

    def _episodes(self) -> tuple[int | None, int | None, int | None]:
        """The fewest whole episodes that reach the target, with their interval."""
        status, value, low, high, edge, _ = self.search.found
        first = None if math.isnan(low) else math.floor(low) + 1
        last = None if math.isnan(high) else math.ceil(high)
        if edge is None:
            episodes = max(math.ceil(value), first or 1)
            return episodes, first or int(self.search.domain.lowest), last and max(last, episodes)
        if edge.share >= self._goal.target:
            return int(edge.value), int(edge.value), last
        return None, first if status == "imprecise" else None, None

    def to_dict(self) -> dict[str, Any]:
        """As plain data, in the key's own units."""
        setting, found = self.setting, self.found
        value, *ends = (setting.value_of(number) for number in found[1:4])
        low, high = ends if setting.value_of(1) > 0 else ends[::-1]
        found_at = {"threshold": value, "threshold_low": low, "threshold_high": high}
        row = {key: None if math.isnan(each) else each for key, each in found_at.items()}
        return {
            "name": self.name,
            "labels": setting.labels,
            "row": row | {"fits": self.fits, "status": found.status},
            "measurements": [
                [each.number, setting.value_of(each.number), *each[1:4]] for each in self.taken
            ],
            "episodes": self._episodes() if self._goal.check and not self.wanted else None,
        }

    @property
    def name(self) -> str:
        """The method, with the axes that vary."""
        cell, method = self.setting.pairs[0]
        key, cells = self.setting.key, self.setting.study.cells
        label = method_label({"name": method.name, "axes": key.other_options(method)})
        axes = key.other_axes(cell).items()
        varied = [
            f"{k}={v}" for k, v in axes if any(c.axes[k] != v for c in cells) and v is not None
        ]
        return ", ".join([label, *varied])

    def warnings(self) -> Iterator[str]:
        """Where the target was not simply found."""
        found, goal, column = self.found, self._goal, self.setting.key.column
        if found.reversal:
            better, worse = map(self._described, found.reversal)
            advice = "The threshold is that of one crossing; `between` chooses another."
            yield (
                f"The success of {self.name} is not monotone in {column}: it is {better}, but "
                f"{worse}. {'The target may be met in between.' if found.edge else advice}"
            )
        elif found.status == "imprecise":
            yield (
                f"The search for {self.name} stopped after {self.fits:,} fits, short of the "
                "precision. Its success may level off near the target. Raise max_fits."
            )
        elif found.edge and found.edge.inapplicable == found.edge.replicates:
            yield f"{self.name} does not apply at any value of {column} that was tried."
        elif found.edge:
            start = {
                "not_applicable": f"{self.name} stops applying before its success passes",
                "out_of_reach": f"{self.name} does not reach",
                "always_reached": f"{self.name} never falls below",
            }[found.status]
            edge, is_apart = found.edge.value, self.search.domain.between
            refused = self.setting.refusals.items()
            reason = next((text for number, text in refused if not is_apart(edge, number)), "")
            yield (
                f"{start} {goal.target:g}: its success is {self._described(found.edge)}, where the "
                f"search ends. {reason}".rstrip()
            )
        if goal.check and not self.wanted and self._episodes()[0]:
            check = Point(self.taken[-1].number, goal.check, self.taken[-1].successes)
            if wilson(check.successes, check.replicates)[1] < goal.target:
                yield (
                    f"The plan for {self.name} misses its target of {goal.target:g} on fresh "
                    f"replicates: {self._described(check)}. Its success may not rise smoothly "
                    "there. Check the episodes around it with a study, or ask for more precision."
                )

    def doubtful_statuses(self) -> NDArray[np.int64] | None:
        """Those near the threshold, if fits that did not end well could move it beyond its ends."""
        found = self.found
        number = found.edge.value if found.edge else found.value
        if self.wanted or found.status == "not_applicable":
            return None
        # The largest measurements are the latest, and so the nearest.
        near = sorted(self.taken, key=lambda t: (t.start - t.stop, abs(t.number - number)))[:_NEAR]
        statuses = np.sum([each.statuses for each in near], axis=0)
        total, successes = statuses.sum(), sum(each.successes for each in near)
        low, high = wilson(successes, total)
        doubtful = inexact_count(dict(zip(STATUS_NAMES, statuses, strict=True)))
        return statuses if doubtful + statuses[UNSCORED].sum() > total * (high - low) / 2 else None

    def _described(self, point: Point) -> str:
        share = share_text(point.share, *wilson(point.successes, point.replicates))
        value = value_text(self.setting.value_of(point.value))
        return f"{share} at {self.setting.key.column} = {value}"


def status_warnings(tracers: list[Tracer]) -> Iterator[str]:
    """A sentence or two for each method with many fits that did not end well."""
    doubts: dict[str, list[tuple[Tracer, NDArray[np.int64]]]] = {}
    for tracer in tracers:
        if (statuses := tracer.doubtful_statuses()) is not None:
            doubts.setdefault(tracer.setting.labels["method"], []).append((tracer, statuses))
    for name, found in doubts.items():
        counts = dict(zip(STATUS_NAMES, np.sum([each for _, each in found], axis=0), strict=True))
        place = f"near {len(found):,} of its thresholds"
        if inexact_count(counts):
            yield caveat(name, found[0][0].setting.pairs[0].method.option_names, counts, place)
        if causes := [f"{counts[s]:,} {s}" for s in STATUS_NAMES[UNSCORED] if counts[s]]:
            yield (
                f"Of {sum(counts.values()):,} fits of {name} {place}, some were not scored, and "
                f"count as misses: {', '.join(causes)}."
            )
