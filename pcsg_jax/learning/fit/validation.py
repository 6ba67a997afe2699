"""Cross-validation that keeps rows with the same members in one fold.

Repeats of one group are near copies. Split across folds, they would reward memorising it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack

from pcsg_jax.csg.game import incidence
from pcsg_jax.device.pool import map_in_order
from pcsg_jax.fitting.patience import LEVEL, PATIENCE
from pcsg_jax.learning.fit.data import MOST_DENSE_SINGLES, Data, Floats, Indices
from pcsg_jax.learning.fit.equations import (
    NONE,
    Equations,
    Reduced,
    Terms,
    likeliest_shrinkage,
)
from pcsg_jax.learning.fit.fitter import Model

INNER_FOLDS = 4  # for a choice within one fit

_FEW_GROUPS, _MANY_REPEATS = 12, 3
_FOLDS, _ONE_BY_ONE_UP_TO = 5, 32
_GROUPS_PER_TERM = 5  # for least squares to be a fair baseline


def splits_by_row(data: Data) -> bool:
    """Folds go by group; by row where the groups repeat, and are too few to hold one out.

    That is so below a dozen, and with one group for each agent, as in an ablation.
    """
    groups, agents = data.groups.max() + 1, len(data.log.membership.agents)
    is_few = groups < _FEW_GROUPS or agents <= groups <= agents + 1
    return bool(is_few and len(data) >= _MANY_REPEATS * groups)


def units_of(data: Data) -> Indices:
    """What stays together in a fold."""
    return np.arange(len(data)) if splits_by_row(data) else data.groups


def assign_folds(data: Data, folds: int | None, seed: int) -> Indices:
    """A fold for each row; fewer than asked if the log has fewer distinct rows."""
    units = units_of(data)
    # A fifth of a tiny log is too much to do without.
    folds = folds or (_ONE_BY_ONE_UP_TO if units.max() < _ONE_BY_ONE_UP_TO else _FOLDS)
    return (np.random.default_rng(seed).permutation(units.max() + 1) % folds)[units]


def controls_only(data: Data, uses: Floats) -> Floats:
    """The residuals of the intercept and the controls."""
    terms = Terms(data, NONE)
    return terms.residuals(Reduced(terms.equations(uses), NONE).effects(np.zeros(0)))


class Folds:
    """A row's error counts by its entry in `shares`, and the row in a fit by that in `uses`."""

    def __init__(
        self, data: Data, shares: Floats, uses: Floats, folds: int | None, seed: int
    ) -> None:
        self._data, self._fold_of = data, assign_folds(data, folds, seed)
        self._weights, self._uses = shares * data.weights, uses

    def __len__(self) -> int:
        return int(self._fold_of.max()) + 1

    def uses(self, fold: int) -> Floats:
        """How often each episode counts, in the fit that this fold tests."""
        return self._uses * (self._fold_of != fold)

    def held_out(self, residuals_of: Callable[[int], Floats]) -> Floats:
        """Each row's residual, from the fit that saw nothing of its fold."""

        def of_fold(fold: int) -> Floats:
            return np.where(self._fold_of == fold, residuals_of(fold), 0)

        return np.sum(map_in_order(of_fold, range(len(self))), axis=0)

    def advantage(
        self, residuals: Floats, rival: Floats, without: int | None = None
    ) -> tuple[float, float]:
        """Their gain in R², and in standard errors: over all folds, or all but one."""
        weights, units = self._weights * (self._fold_of != without), units_of(self._data)
        gains = np.bincount(units, weights * (rival**2 - residuals**2))
        gains, total = gains[np.unique(units[weights > 0])], weights @ self._data.payoffs**2
        error = math.sqrt(len(gains)) * gains.std() + 1e-9 * weights @ rival**2
        return (gains.sum() / total, gains.sum() / error) if total and error else (0.0, 0.0)

    def beats(self, residuals: Floats, rival: Floats) -> bool:
        """Whether their squares are smaller by more than a standard error."""
        return bool(self.advantage(residuals, rival)[1] > 1)

    def r_squared(self, residuals: Floats) -> float:
        payoffs = self._data.payoffs
        total = self._weights @ (payoffs - np.average(payoffs, weights=self._weights)) ** 2
        return float(1 - self._weights @ residuals**2 / total) if total > 0 else math.nan

    def tune(
        self, models: Sequence[Model], held_out: Callable[[Model], Floats], may_give_up: bool
    ) -> tuple[Model, Floats]:
        """The model with the least error, as in a study; and each fold's residuals under the one
        that the other folds would choose."""
        tried, by_fold = [], np.zeros((0, len(self)))
        for model in models:
            tried.append(held_out(model))
            squares = np.bincount(self._fold_of, self._weights * tried[-1] ** 2)
            by_fold = np.vstack([by_fold, np.nan_to_num(squares, nan=np.inf, posinf=np.inf)])
            best = (losses := by_fold.sum(axis=1)).argmin()
            if may_give_up and np.sum(losses[best:] > (1 + LEVEL) * losses[best]) >= PATIENCE:
                break
        return models[best], self.held_out(
            lambda fold: tried[np.delete(by_fold, fold, axis=1).sum(axis=1).argmin()]
        )

    @cached_property
    def baseline(self) -> Floats:
        """The held-out residuals of the intercept and the controls."""
        return self.held_out(lambda fold: controls_only(self._data, self.uses(fold)))

    def singles_only(self) -> Floats:
        """For the controls and who was present, with no interactions.

        By least squares where the groups are many enough for that, and else by ridge.
        """
        data, present = self._data, _presence(self._data)
        terms = hstack([data.fixed, present, csr_array(data.payoffs[:, None])], format="csr")
        agents = np.arange(present.shape[1])

        def equations(uses: Floats) -> Equations:
            gram = (terms.T @ (terms * (uses * data.weights)[:, None])).toarray()
            return Equations(gram, data.fixed.shape[1], agents, float(uses.sum()))

        def residuals(fold: int, alpha: float) -> Floats:
            given = (agents, alpha) if math.isfinite(alpha) else ()
            effects = Reduced(equations(self.uses(fold)), NONE, *given).effects(np.zeros(0))
            return terms @ np.concatenate([-effects.fixed, -effects.over(agents).values, [1]])

        if units_of(data).max() >= _GROUPS_PER_TERM * len(agents):
            plain = self.held_out(lambda fold: residuals(fold, 0.0))
            if self.r_squared(plain) > 0:
                return plain
        alpha = likeliest_shrinkage(equations(self._uses), agents).alpha
        return self.held_out(lambda fold: residuals(fold, alpha))


def _presence(data: Data) -> csr_array:
    """Rows × agents, with -1 for the other side. Of very many agents, those seen most."""
    membership = data.log.membership
    sides = [side.astype(np.int32) for side in membership.sides]
    if membership.coalitions is not None:
        sides = [(side @ incidence(membership.coalitions) > 0).astype(np.int32) for side in sides]
    present = csr_array(sides[0] - sides[1] if len(sides) > 1 else sides[0])
    return present[:, np.argsort(-abs(present).sum(axis=0), kind="stable")[:MOST_DENSE_SINGLES]]
