"""Whether a record agrees with the direct fit, or could, but for a near tie.

A fit is a near tie where data that differ only in their last digits give a fit as far from the
direct one as the record is. So no method needs a rule of its own.
"""

from collections.abc import Iterator
from itertools import cycle
from typing import Literal, NamedTuple

import numpy as np

from pcsg_jax.study.audit.direct import Measures, Refit, Refitter

_TOLERANCE = 1e-3  # of an error plus the size of the truth; iterative methods stop within it
_NUDGES = 1e-6, 1e-5, 1e-4  # from float32's rounding up to what a long sum makes of it
_NUDGED_FITS = 48
_SPREADS = 2


class Judgement(NamedTuple):
    verdict: Literal["agrees", "near tie", "disagrees"]
    direct: Measures


def judge(record: Measures, refit: Refitter, precision: str, also_in: str | None) -> Judgement:
    """`also_in` is the study's precision, for a method whose fit may rightly depend on that."""
    direct = refit(precision, 0, 0)
    if _is_within(record, direct, 0):
        return Judgement("agrees", direct.measures)

    def others() -> Iterator[Refit]:
        if also_in not in (None, precision):
            yield refit(str(also_in), 0, 0)
        for seed, nudge in zip(range(_NUDGED_FITS), cycle(_NUDGES)):
            yield refit(precision, nudge, seed)

    spread = np.zeros(len(record))
    for other in others():
        spread = np.fmax(spread, np.abs(np.subtract(other.measures, direct.measures)))
        if _is_within(record, other, 0) or _is_within(record, direct, _SPREADS * spread):
            return Judgement("near tie", direct.measures)
    return Judgement("disagrees", direct.measures)


def _is_within(record: Measures, refit: Refit, leeway: np.ndarray | int) -> bool:
    sizes = _TOLERANCE * (np.abs(refit.measures[2:]) + refit.truth_norm)
    allowed = np.array([refit.negligible, refit.negligible, *sizes]) + leeway
    is_close = np.abs(np.subtract(record, refit.measures)) <= allowed
    return bool(np.all(is_close | (np.isnan(record) & np.isnan(refit.measures))))
