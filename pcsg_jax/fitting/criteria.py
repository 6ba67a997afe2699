"""Which fit along a path to keep: one rule for the device and the host.

It imports no JAX. `xp` is `numpy` or `jax.numpy`.
"""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from pcsg_jax.fitting.patience import LEVEL, PATIENCE

Criterion = Literal["validation", "cv", "bic", "ebic"]
CRITERIA: tuple[Criterion, ...] = get_args(Criterion)
FOLDS = 5

_PERFECT = 32  # times ε: a residual below this share of ‖y‖ is rounding


def fold_of(number: Any, episodes: Any, xp: Any = np) -> tuple[Any, Any]:
    """Its first episode and its size, as scikit-learn's `KFold` has them."""
    size, longer = episodes // FOLDS, episodes % FOLDS
    return number * size + xp.minimum(number, longer), size + (number < longer)


def information(
    criterion: str, residual: Any, y: Any, k: Any, episodes: Any, columns: Any, xp: Any = np
) -> Any:
    """exp(BIC/T) or exp(EBIC/T), over ‖y‖²/T.

    It orders fits as the criterion does, and is on the scale of a squared error.
    """
    tiny, rounding = xp.finfo(y.dtype).tiny, _PERFECT * xp.finfo(y.dtype).eps
    peak = xp.maximum(xp.max(xp.abs(y)), tiny)  # which keeps the squares in range
    share = xp.sum((residual / peak) ** 2) / xp.maximum(xp.sum((y / peak) ** 2), 1)
    penalty = k * xp.log(episodes)
    if criterion == "ebic":
        # log C(m, k) as a sum: a difference of log gammas would lose its digits at a large m.
        below = xp.arange(len(y))
        penalty += 2 * xp.sum(xp.log(xp.where(below < k, (columns - below) / (below + 1), 1)))
    return xp.maximum(share, rounding**2) * xp.exp(penalty / episodes)


class PathChoice(NamedTuple):
    """The best of the fits `visited` so far. A score is at least 0, and less is better."""

    visited: Any = 0
    best_at: Any = 0
    least: Any = np.inf
    worse_since: Any = 0
    last_usable: Any = 0  # the last position with a finite score

    def after(self, score: Any, criterion: str, xp: Any = np) -> "PathChoice":
        """With the next fit's score. NaN is that of a fit that failed."""
        score = xp.where(xp.isnan(score), xp.inf, score)
        # Of level scores the first is kept, so that rounding does not pick among equal fits.
        # Stored results of `validation` have the very least.
        margin = 0 if criterion == "validation" else LEVEL
        is_better = score < (1 - margin) * self.least
        return PathChoice(
            visited=self.visited + 1,
            best_at=xp.where(is_better, self.visited, self.best_at),
            least=xp.where(is_better, score, self.least),
            worse_since=xp.where(
                is_better, 0, self.worse_since + (score > (1 + LEVEL) * self.least)
            ),
            last_usable=xp.where(score < xp.inf, self.visited, self.last_usable),
        )

    def may_stop(self, k: Any, up_to: Any) -> Any:
        """Whether nothing beyond the latest fit, of k columns, need be tried.

        BIC and EBIC go `up_to` some columns, which is None for the others. They can rise for long
        and then fall, so patience would miss their least.
        """
        return self.worse_since >= PATIENCE if up_to is None else k > up_to

    def is_cut_short(self, k: Any, up_to: Any) -> Any:
        """Whether it matters that the latest fit reached its capacity: it is no evidence itself."""
        return self.worse_since <= PATIENCE if up_to is None else k <= up_to

    def is_on_edge(self, values: Any, k: Any, columns: Any) -> Any:
        """Whether the best fit, of k columns, is the last that could be tried.

        Nothing lies beyond a path that falls to zero, or that counts up to all the columns.
        """
        chosen = values[self.best_at]
        is_short_of_all = (chosen != k) | (k != columns)
        return (chosen == values[self.last_usable]) & (chosen != 0) & is_short_of_all
