"""Choose where to measure a success rate next, until its crossing of a target is known.

The search steps out until it has the target between two values, bisects, and then measures on
either side of its estimate, ever closer and with ever more replicates. What it asks for depends on
the counts so far, and not on the precision. So a finer search begins with all of a coarser one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcsg_jax.study.analysis.threshold import (
    LIKELY,
    STEEP,
    Counts,
    Located,
    binomial_deviance,
    locate,
)

Wanted = dict[float, int]  # further replicates, by value

FEWEST_REPLICATES = 8

_CLEAR = 3.3  # standard errors, to settle on which side of the target a share is
_SUSPECT, _REVERSED = 3.0, 5.0  # likewise, for a fall between two of many shares
_DIGITS = 6  # of a value that need not be whole
_NEAREST = 1e-4  # relative distance, below which such values count as neighbours
_WIDEST_OFFSET = 1.0  # in log-odds, from the estimate to a measurement
_ROOMY, _FAR = 2.2, 5.5  # in log-odds too: a headroom that costs little, and where to look for it
_OFFSET_ERRORS = 5.0  # the same in standard errors: enough to see the slope


@dataclass
class Domain:
    """The positive values that may be measured. It shrinks to those that it `admits`."""

    lowest: float
    highest: float
    is_whole: bool
    admits: Callable[[float], bool] = lambda value: True

    def rounded(self, value: float) -> float:
        value = float(round(value)) if self.is_whole else float(f"{value:.{_DIGITS}g}")
        return min(max(value, self.lowest), self.highest)

    def between(self, first: float, second: float) -> float | None:
        """None for neighbours."""
        middle = self.rounded(math.sqrt(first * second))
        is_apart = self.is_whole or abs(math.log(first / second)) > _NEAREST
        return middle if is_apart and middle not in (first, second) else None

    def toward(self, value: float, admitted: float) -> float:
        """The nearest to `value` that can be measured, coming from one that can."""
        refused = self.rounded(value)
        if self.admits(refused):
            return refused
        is_above = refused > admitted
        while (middle := self.between(admitted, refused)) is not None:
            admitted, refused = (middle, refused) if self.admits(middle) else (admitted, middle)
        self.lowest, self.highest = (
            (self.lowest, admitted) if is_above else (admitted, self.highest)
        )
        return admitted


class Point(NamedTuple):
    """All that was measured at one value. A fit that is `inapplicable` is also a miss."""

    value: float
    replicates: int = 0
    successes: int = 0
    inapplicable: int = 0

    @property
    def share(self) -> float:
        return self.successes / self.replicates


class Threshold(NamedTuple):
    """NaN marks what lies beyond the values that were measured.

    `edge` is the last point, if the target was not crossed. `reversal` is a pair of points, of
    which the one that should do better did worse.
    """

    status: str = "unfinished"
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    edge: Point | None = None
    reversal: tuple[Point, Point] | None = None


class ThresholdSearch:
    """Iterate over `rounds`, and `add` what each one wants. `rises` is None where it is unknown."""

    def __init__(
        self,
        domain: Domain,
        starts: Sequence[float],
        rises: bool | None,
        target: float,
        precision: float,
        max_fits: float,
    ) -> None:
        self.domain, self.rises, self.found, self.fits = domain, rises, Threshold(), 0
        self._starts, self._target = starts, target
        self._precision, self._max_fits = precision, max_fits
        self._points: dict[float, Point] = {}
        self._has_looked_around = False
        # So many successes in a row, or misses, show on which side of the target a value is.
        telling = LIKELY**2 / (-2 * math.log(max(target, 1 - target)))
        self._scouts = max(FEWEST_REPLICATES, 1 << math.ceil(math.log2(telling)))

    @property
    def points(self) -> list[Point]:
        """From the hardest to the easiest."""
        return sorted(self._points.values(), reverse=self.rises is False)

    def add(self, value: float, replicates: int, successes: int, inapplicable: int = 0) -> None:
        before = self._points.get(value, Point(value))
        sums = (
            a + b for a, b in zip(before[1:], (replicates, successes, inapplicable), strict=True)
        )
        self._points[value] = Point(value, *sums)
        self.fits += replicates

    def rounds(self) -> Iterator[Wanted]:
        yield dict.fromkeys(self._starts, self._scouts)
        is_direction_open = self.rises is None
        if is_direction_open:
            yield from self._find_direction()
        while True:
            points = [point for point in self.points if point.inapplicable < point.replicates]
            suspects, reversal, easiest = self._reversals(points)
            if reversal and is_direction_open and self.rises != self._rises_at_first():
                self.rises = not self.rises
                continue
            found, wanted = self._advance(points[: easiest + 1], easiest + 1 < len(points))
            wanted = {point.value: _power_within(point.replicates) for point in suspects} | wanted
            # Scouting is cheap and comes to an end, so no limit on the fits cuts it short.
            is_spent = (
                self.fits >= self._max_fits and max(wanted.values(), default=0) > self._scouts
            )
            if not wanted or is_spent:
                status = "not_monotone" if reversal else found.status
                self.found = found._replace(status=status, reversal=reversal)
                return
            self.found = found._replace(status="unfinished")
            yield wanted

    def _find_direction(self) -> Iterator[Wanted]:
        """Widen a ladder of values until it has a success and a failure."""
        while wanted := self._scouted(
            min(self._points), 1 / 2, 1 / 4, 1 / 8, 1 / 16
        ) | self._scouted(max(self._points), 2, 4, 8, 16):
            yield wanted
            excess = self._counts(self.points).excess(self._target)
            if excess.max() >= LIKELY and excess.min() <= -LIKELY:
                break
        self.rises = self._rises_at_first()

    def _rises_at_first(self) -> bool:
        """Whether the lowest crossing is upward. Without one, whether the last share is higher."""
        points = sorted(self._points.values())
        excess = self._counts(points).excess(self._target)
        signs = np.sign(excess[np.abs(excess) >= LIKELY])
        return bool(signs[0] < 0) if len(set(signs)) > 1 else points[-1].share >= points[0].share

    def _advance(self, points: list[Point], is_cut: bool) -> tuple[Threshold, Wanted]:
        """The state of the search, and what it wants next: nothing, once it is done."""
        if not points:
            ends = ((self.points[-1], True), (self.points[0], False))
            steps = (self._scouted(end.value, self._stride(easier)) for end, easier in ends)
            return Threshold("not_applicable", edge=self.points[-1]), next(filter(None, steps), {})
        counts = self._counts(points)
        monotone = counts.monotone()
        if monotone[-1] < self._target or monotone[0] >= self._target:
            return self._step_out(points, counts, bool(monotone[-1] < self._target), is_cut)

        at = locate(counts, self._target, self._neighbours)
        below, above = points[at.below].value, points[at.below + 1].value
        found = self._threshold("imprecise", at.centre, at.low, at.high)
        middle, excess = self.domain.between(below, above), counts.excess(self._target)
        is_jump = at.step > STEEP and middle is None
        if is_jump and min(-excess[at.below], excess[at.below + 1]) >= _CLEAR:
            found = Threshold("jump", (below + above) / 2, min(below, above), max(below, above))
        if found.high - found.low <= 2 * self._precision * found.value:
            found = found._replace(status="ok")
        if found.status != "imprecise":
            return found, self._look_around(found.value)
        if at.step > STEEP and middle is not None:
            return found, {middle: self._scouts}
        # Each round adds about a third, so that the last one goes little past the precision.
        count = _power_within(max(self._scouts, 0.2 * self._near(at), self.fits / 12))
        if is_jump:
            unsure = [points[i].value for i in (at.below, at.below + 1) if abs(excess[i]) < _CLEAR]
            values = [self.domain.toward(each + way, each) for each in unsure for way in (-1, 0, 1)]
        else:
            values = self._either_side(at, count, below)
        further = self._look_around(found.value) | self._look_for_plateau(at, points)
        # On a slow curve, only a clear result far out gives the interval an end.
        open_ends = (
            p for p, end in ((points[0], at.low), (points[-1], at.high)) if math.isinf(end)
        )
        further |= {end.value: min(_power_within(end.replicates), count) for end in open_ends}
        return found, further | dict.fromkeys(values, count)

    def _step_out(
        self, points: list[Point], counts: Counts, easier: bool, is_cut: bool
    ) -> tuple[Threshold, Wanted]:
        """All points are on one side of the target, so go on as far as the method applies."""
        end, way = (-1, 1) if easier else (0, -1)
        edge, place = points[end], self.points.index(points[end]) + way
        has_wall = 0 <= place < len(self._points) and not (easier and is_cut)
        if has_wall:
            middle = self.domain.between(edge.value, self.points[place].value)
            wanted = {} if middle is None else {middle: self._scouts}
        else:
            wanted = {} if easier and is_cut else self._scouted(edge.value, self._stride(easier))

        excess = -way * counts.excess(self._target)
        bound = next(iter(counts.x[excess >= LIKELY][::-way]), -way * math.inf)
        status = "not_applicable" if has_wall else "out_of_reach" if easier else "always_reached"
        is_clear = excess[end] >= _CLEAR
        ends = (bound, math.inf) if easier else (-math.inf, bound)
        found = self._threshold(status if is_clear else "imprecise", math.nan, *ends)
        if not (wanted or is_clear):
            wanted = {edge.value: _power_within(edge.replicates)}
        return found._replace(edge=edge), wanted or self._look_around(self._starts[0], 8)

    def _either_side(self, at: Located, count: int, admitted: float) -> list[float]:
        information = at.information + 2 * count * self._target * (1 - self._target)
        odds = min(_WIDEST_OFFSET, _OFFSET_ERRORS / math.sqrt(information), 0.6 * at.headroom)
        offset = min(at.scale * odds, math.log(2))
        left, right = self._neighbours(at.centre)
        places = min(at.centre - offset, left), max(at.centre + offset, right)
        return [self.domain.toward(self._value(x), admitted) for x in places]

    def _look_for_plateau(self, at: Located, points: list[Point]) -> Wanted:
        """The fit allows for a plateau's sharp bend, until points further out rule one out."""
        wanted: Wanted = {}
        for way, last in ((-1, points[0]), (1, points[-1])) if at.headroom < _ROOMY else ():
            shortfall = _FAR * at.scale - way * (self._position(last.value) - at.centre)
            if shortfall > at.scale and last == self.points[-(way > 0)]:
                factor = self._value(way * min(shortfall, math.log(2)))
                wanted |= self._scouted(last.value, factor)
        return wanted

    def _near(self, at: Located) -> float:
        """The replicates that the estimate rests on."""
        return at.information / (self._target * (1 - self._target))

    def _look_around(self, value: float, *further: float) -> Wanted:
        """Once, a few fits well away from the crossing, in case the curve turns back there."""
        if self._has_looked_around:
            return {}
        self._has_looked_around = True
        easier = [2, 4, *further]
        harder = [1 / factor for factor in easier] if further else []
        factors = [factor if self.rises else 1 / factor for factor in easier + harder]
        nearest = min(self._points, key=lambda each: abs(math.log(each / value)))
        return {
            new: count
            for new, count in self._scouted(nearest, *factors).items()
            if all(abs(math.log(new / old)) > 0.3 for old in self._points)
        }

    def _reversals(
        self, points: list[Point]
    ) -> tuple[list[Point], tuple[Point, Point] | None, int]:
        """Two points to measure again; two that prove a fall; and the last to search among."""
        if len(points) < 2:
            return [], None, len(points) - 1
        _, trials, successes = counts = self._counts(points)
        pooled = np.add.outer(successes, successes) / np.add.outer(trials, trials)
        deviance = binomial_deviance(successes[:, None], trials[:, None], pooled)
        shares = counts.shares
        falls = np.triu(np.sqrt(deviance + deviance.T) * (shares[:, None] > shares))
        first, second = np.unravel_index(np.argmax(falls), falls.shape)
        pair = points[first], points[second]
        if falls.max() < _REVERSED:
            return list(pair) if falls.max() >= _SUSPECT else [], None, len(points) - 1
        # Beyond a fall back through the target lies another crossing, which is not this one.
        through = (falls >= _REVERSED) & (shares[:, None] > self._target) & (shares < self._target)
        if not through.any():
            return [], pair, len(points) - 1
        fallen = np.argmax(through.any(axis=0))
        return [], pair, int(np.flatnonzero(through[:, fallen])[-1])

    def _scouted(self, value: float, *factors: float) -> Wanted:
        """Those multiples of a measured value that are new."""
        values = (self.domain.toward(value * factor, value) for factor in factors)
        return {each: self._scouts for each in values if each not in self._points}

    def _stride(self, easier: bool) -> float:
        """Shorter upward, where a larger T or K is slower, and may need a larger program."""
        count = len(self._points)
        if easier != self.rises:
            return 1 / 2 if count < 6 else 1 / 4
        return 1.5 if count < 3 else 2 if count < 7 else 4

    def _position(self, value: float) -> float:
        """On a logarithmic axis along which success rises."""
        return -math.log(value) if self.rises is False else math.log(value)

    def _value(self, x: float) -> float:
        return math.exp(-x if self.rises is False else x)

    def _counts(self, points: list[Point]) -> Counts:
        rows = [(self._position(each.value), each.replicates, each.successes) for each in points]
        return Counts(*np.array(rows, float).T)

    def _neighbours(self, x: float) -> tuple[float, float]:
        """The whole numbers at or before a position, and after it."""
        if not self.domain.is_whole:
            return x, x
        value = round(self._value(x), 6)
        before = math.floor(value) if self.rises else math.ceil(value)
        after = before + 1 if self.rises else max(before - 1, 0.5)
        return self._position(before), self._position(after)

    def _threshold(self, status: str, centre: float, low: float, high: float) -> Threshold:
        values = [self._value(x) if math.isfinite(x) else math.nan for x in (centre, low, high)]
        centre, low, high = (float(f"{value:.12g}") for value in values)
        return Threshold(status, centre, *((low, high) if self.rises else (high, low)))


def _power_within(count: float) -> int:
    """Each length of a batch compiles on an accelerator, so counts are powers of two."""
    return 1 << int(math.log2(count))
