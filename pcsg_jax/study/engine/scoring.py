"""Score estimates against the truth, on the host and in float64."""

from typing import Any

import numpy as np

from pcsg_jax.csg.batch import frozen, solve_rows
from pcsg_jax.csg.bits import kernel
from pcsg_jax.csg.game import Rules
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.model.library import Library
from pcsg_jax.study.store.blocks import Records

_TIE = 2.0**-22  # true values are drawn in float32, so sums that should tie differ by this much
_MEASURES = ("error_l1", "error_l2", "null_estimate", "false_positives", "false_negatives")


class Scorer:
    """Holds a batch's true values, whose best structures all methods share."""

    def __init__(self, library: Library, rules: Rules | None, truth: Any) -> None:
        self._library, self._rules, self._truth = library, rules, frozen(truth)
        self._best_welfare = np.full(len(truth), np.nan)
        if rules is not None:
            self._best_welfare = solve_rows(library, self._truth, rules).welfare

    def __call__(self, fits: Fit) -> Records:
        """NaN marks what is not defined: all of a failed fit, and welfare where none is solved."""
        scored = np.asarray(fits.status) < Status.NOT_APPLICABLE
        estimates = frozen(fits.theta if scored.all() else np.where(scored[:, None], fits.theta, 0))
        *measures, largest = _compare(estimates, self._truth)
        scores = dict(zip(_MEASURES, measures, strict=True))
        scores["support"] = scores["false_positives"] + scores["false_negatives"] == 0

        gap = self._best_welfare
        if self._rules is not None:
            gap = gap - solve_rows(self._library, estimates, self._rules).welfare_under(self._truth)
            gap[gap <= _TIE * np.maximum(np.abs(self._best_welfare), largest)] = 0
        scores |= {"gap": gap, "optimal": np.where(np.isnan(gap), np.nan, gap == 0)}
        return {
            "status": np.array(fits.status, np.int8),
            **{name: np.where(scored, column, np.nan) for name, column in scores.items()},
            "best_welfare": self._best_welfare,
            "iterations": np.array(fits.iterations),
        }


@kernel
def _compare(estimates: Any, truth: Any) -> Any:
    """The `_MEASURES` of each row, and its largest true value."""
    count, size = truth.shape
    out, differing = np.zeros((6, count)), np.zeros(size + 1, np.int64)
    for row in range(count):
        used = 0
        for column in range(size):  # most entries are zero in both
            differing[used] = column
            used += (estimates[row, column] != 0) | (truth[row, column] != 0)
        l1 = squares = on_nulls = false_positives = false_negatives = largest = 0.0
        nulls = size
        for column in differing[:used]:
            estimate, true = np.float64(estimates[row, column]), np.float64(truth[row, column])
            l1 += abs(estimate - true)
            squares += (estimate - true) ** 2
            on_nulls += estimate * (true == 0)
            nulls -= true != 0
            false_positives += true == 0
            false_negatives += estimate == 0
            largest = max(largest, abs(true))
        out[0, row], out[1, row], out[2, row] = l1, np.sqrt(squares), on_nulls / max(nulls, 1)
        out[3, row], out[4, row], out[5, row] = false_positives, false_negatives, largest
    return out
