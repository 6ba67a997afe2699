"""What the held-out groups say of a fit."""

from typing import Any, NamedTuple

from pcsg_jax.learning.findings import Findings
from pcsg_jax.learning.fit.choice import Choice
from pcsg_jax.learning.fit.data import Data


class HeldOutScores(NamedTuple):
    """Cross-validated R² of the fit, and of its baselines."""

    reliable: bool
    r2: float
    r2_singles: float
    r2_controls: float | None
    r2_ridge: float | None

    def bear_out(self, sizes: Any) -> Any:
        """Whether the held-out groups speak for coalitions of these sizes."""
        return self.reliable & ((sizes == 1) | (self.r2 > self.r2_singles))


def scores_of(choice: Choice, found: Findings, data: Data) -> HeldOutScores:
    """A fit is reliable if knowing the members beats knowing only the controls."""
    folds = choice.folds
    r2_ridge = None if choice.by_ridge is None else folds.r_squared(choice.by_ridge)
    r2, baseline = folds.r_squared(found.held_out), folds.baseline
    reliable = bool(len(found.shown.indices)) and r2 > 0 and folds.beats(found.held_out, baseline)
    r2_controls = folds.r_squared(baseline) if data.log.controls else None
    return HeldOutScores(reliable, r2, folds.r_squared(folds.singles_only()), r2_controls, r2_ridge)
