"""How many replicates a cell needs for its intervals to be as narrow as asked."""

import math
from collections.abc import Iterable

from pcsg_jax.study.analysis.intervals import Z, wilson
from pcsg_jax.study.spec.sections import MAX_REPLICATES

_STEP = 32
_LEAST_GROWTH = 1.05
_MOST_GROWTH = 4
_SPARE = 4  # room for a method that is scored in only a quarter of the replicates


def first_look(width: float) -> int:
    """Fewer could not do, even if every replicate agreed."""
    return _rounded_up(Z**2 / width)


def default_limit(width: float) -> int:
    return min(_SPARE * worst_case(width), MAX_REPLICATES)


def worst_case(width: float) -> int:
    """Enough at a share of one half, where the interval is widest."""
    return _rounded_up((Z / width) ** 2)


def next_look(shares: Iterable[tuple[float, int]], replicates: int, width: float) -> int:
    """The count at which to look again, given each (successes, trials); `replicates` if done.

    Few, well-spaced looks leave little room to stop on a lucky streak, which keeps the coverage.
    """
    widths = [high - low for low, high in (wilson(*share) for share in shares if share[1])]
    excess = max(widths, default=0) / width
    if excess <= 1:
        return replicates
    return _rounded_up(replicates * min(max(excess**2, _LEAST_GROWTH), _MOST_GROWTH))


def _rounded_up(count: float) -> int:
    return _STEP * math.ceil(count / _STEP)
