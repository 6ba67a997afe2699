"""Find where a rising success rate reaches a target, from noisy measurements.

The search brackets the crossing, bisects, and fits a curve. That only says where to look. The
estimate and its interval come from fresh replicates in a narrow window, where the curve is
nearly straight on the logit scale whatever its true shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pcsg_jax.study.analysis.intervals import Z, wilson

Measure = Callable[[int, int], int]  # (episodes, replicates) -> successes, on new replicates

_SCOUTING_SHARE = 8
_STRIDE = 4
_BISECTIONS = 4
_MOST_WINDOWS = 12
_CLEARLY = 5  # standard errors
_MOST_POINTS = 32
_FIT_STEPS = 600
_SLOPES = np.geomspace(1e-3, 1e5, 250)
_MOST_CANDIDATES = 300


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


def find_crossing(
    measure: Measure, target: float, start: int, most: int, replicates: int
) -> Crossing:
    """The fewest episodes, up to `most`, at which the share of successes reaches `target`."""
    points: list[Measurement] = []

    def take(episodes: int, count: int = replicates) -> Measurement:
        points.append(Measurement(episodes, count, measure(episodes, count)))
        return points[-1]

    def reaches(episodes: int) -> bool:
        return take(episodes, max(replicates // _SCOUTING_SHARE, 1)).share >= target

    def out_of_reach(check: Measurement) -> Crossing:
        earlier = [point for point in points if point.episodes <= most // 2]
        flat = bool(earlier) and max(earlier).interval[1] >= check.interval[0]
        undecided = check.interval[1] >= target
        low = min(p.episodes for p in points if p.interval[1] >= target) if undecided else None
        return Crossing(None, low, None, check, flat, points)

    below, above = 0, min(start, most)
    while not reaches(above):
        if above == most:
            if take(most).share < target:
                return out_of_reach(points[-1])
            break
        below, above = above, min(above * _STRIDE, most)
    while not below and above > 1:
        lower = max(above // _STRIDE, 1)
        below, above = (0, lower) if reaches(lower) else (lower, above)
    for _ in range(_BISECTIONS):
        if above - below > 1:
            middle = round(math.sqrt(below * above))
            below, above = (below, middle) if reaches(middle) else (middle, above)

    centre, reach = _where_to_look(points, target, max(below, 1), above)
    for attempt in range(_MOST_WINDOWS):
        floor, ceiling = _beyond_doubt(points, target, most)
        left = max(min(round(centre / reach), centre - 1), min(floor, centre), 1)
        right = min(max(round(centre * reach), centre + 1), max(ceiling, centre))
        window = [take(episodes) for episodes in sorted({left, centre, right})]
        floor, ceiling = _beyond_doubt(points, target, most)
        low, centre, high = _local_estimate(window, target, floor, ceiling, most)
        enclosed = (low >= left or left == 1) and (high or most) <= right
        straight = _is_nearly_straight(window, target)
        if attempt and enclosed and straight:
            break
        # A window much wider than the interval might bend; a narrower one would extrapolate.
        widest = 2 if straight or not enclosed else math.sqrt(reach)
        reach = min(max((high or most) / low, 1.002) ** 1.25, widest)
    check = take(centre)
    if high is None and centre == most and check.share < target:
        return out_of_reach(check)
    return Crossing(centre, low, high, check, points=points)


def _beyond_doubt(points: list[Measurement], target: float, most: int) -> tuple[int, int]:
    """The most episodes that clearly fall short, and the fewest above them that clearly suffice."""

    def excess(point: Measurement) -> float:
        return (point.share - target) / math.sqrt(target * (1 - target) / point.replicates)

    floor = max(
        (p.episodes for p in points if excess(p) < -_CLEARLY and p.episodes < most), default=0
    )
    above = (p.episodes for p in points if excess(p) > _CLEARLY and p.episodes > floor)
    return floor, min(above, default=most)


def _is_nearly_straight(window: list[Measurement], target: float) -> bool:
    if window[-1].episodes - window[0].episodes <= 2:
        return True
    odds = [(p.successes + 0.5) / (p.replicates - p.successes + 0.5) for p in window]
    noise = 1 / math.sqrt(window[0].replicates * target * (1 - target))
    return math.log(max(odds) / min(odds)) < max(1.5, 12 * noise)


def _where_to_look(
    points: list[Measurement], target: float, below: int, above: int
) -> tuple[int, float]:
    """The fitted curve's crossing, and the factor on it that moves the odds by a third."""
    padded = np.array([*points, *[Measurement(1, 0, 0)] * _MOST_POINTS][:_MOST_POINTS], float)
    top, middle, slope = map(float, _fit_curve(*padded.T, math.log(above)))
    if not top > target:
        return above, 1.5
    crossing = middle + math.log(target / (top - target)) / slope
    centre = math.exp(min(max(crossing, math.log(below / 1.5)), math.log(above)))
    return max(round(centre), 1), math.exp(min(0.3 / slope, 0.5))


@jax.jit
def _fit_curve(episodes: Any, trials: Any, successes: Any, guess: float) -> tuple[Any, Any, Any]:
    """Maximum likelihood for top · sigmoid(slope · (log T - middle))."""

    def unpack(free: Any) -> tuple[Any, Any, Any]:
        return jax.nn.sigmoid(free[0]), free[1], jnp.exp(free[2])

    def loss(free: Any) -> Any:
        top, middle, slope = unpack(free)
        share = jnp.clip(top * jax.nn.sigmoid(slope * (jnp.log(episodes) - middle)), 1e-6, 1 - 1e-6)
        return -jnp.sum(successes * jnp.log(share) + (trials - successes) * jnp.log1p(-share))

    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, _FIT_STEPS))

    def step(_: int, state: tuple[Any, Any]) -> tuple[Any, Any]:
        updates, optimizer_state = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], updates), optimizer_state

    start = jnp.array([4.0, guess - 0.5, 1.5])
    return unpack(jax.lax.fori_loop(0, _FIT_STEPS, step, (start, optimizer.init(start)))[0])


def _local_estimate(
    window: list[Measurement], target: float, floor: int, ceiling: int, most: int
) -> tuple[int, int, int | None]:
    """The crossing of a logit-linear curve, with its profile likelihood interval, in episodes."""
    episodes, trials, successes = np.array(window, float).T
    near = np.linspace(
        max(2 * episodes[0] - episodes[-1], 0.5),
        2 * episodes[-1] - episodes[0] + 1,
        _MOST_CANDIDATES,
    )
    roots = np.unique(np.concatenate([near, np.geomspace(0.5, 2 * most, _MOST_CANDIDATES // 4)]))
    top = (
        ceiling if ceiling < most else 2 * most
    )  # above `most`, to learn if it may be out of reach
    roots = np.append(roots[(roots > floor) & (roots < top)], [floor + 0.01, top])
    roots.sort()
    distances = np.log(episodes / roots[:, None, None])
    logits = math.log(target / (1 - target)) + _SLOPES[:, None] * distances
    likelihoods = (successes * logits - trials * np.logaddexp(0, logits)).sum(axis=2).max(axis=1)
    plausible = roots[likelihoods >= likelihoods.max() - Z**2 / 2]
    best = np.median(roots[likelihoods >= likelihoods.max() - 1e-3])
    low, centre, high = (math.ceil(root) for root in (plausible[0], best, plausible[-1]))
    return min(low, most), min(centre, most), high if high <= most else None
