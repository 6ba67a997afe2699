"""Cross-validation that keeps rows with the same members in one fold.

Repeats of one group are near copies. Split across folds, they would reward memorising it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, hstack

from pcsg_jax.csg.game import incidence
from pcsg_jax.device.pool import map_in_order
from pcsg_jax.fitting.patience import PATIENCE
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

    def uses(self, fold: int) -> Floats:
        """How often each episode counts, in the fit that this fold tests."""
        return self._uses * (self._fold_of != fold)

    def held_out(self, residuals_of: Callable[[int], Floats]) -> Floats:
        """Each row's residual, from the fit that saw nothing of its fold."""

        def of_fold(fold: int) -> Floats:
            return np.where(self._fold_of == fold, residuals_of(fold), 0)

        return np.sum(map_in_order(of_fold, range(self._fold_of.max() + 1)), axis=0)

    def beats(self, residuals: Floats, rival: Floats) -> bool:
        """Whether their squares are smaller by more than a standard error."""
        gains = np.bincount(units_of(self._data), self._weights * (rival**2 - residuals**2))
        margin = math.sqrt(len(gains)) * gains.std() + 1e-9 * self._weights @ rival**2
        return bool(gains.sum() > margin)

    def r_squared(self, residuals: Floats) -> float:
        payoffs = self._data.payoffs
        total = self._weights @ (payoffs - np.average(payoffs, weights=self._weights)) ** 2
        return float(1 - self._weights @ residuals**2 / total) if total > 0 else math.nan

    def tune(
        self, models: Sequence[Model], held_out: Callable[[Model], Floats]
    ) -> tuple[Model, Floats]:
        """The first model within one standard error of the best, and its residuals."""
        tried: list[Floats] = []
        losses: list[float] = []
        best = 0
        for position, model in enumerate(models):
            tried.append(held_out(model))
            losses.append(float(self._weights @ tried[-1] ** 2))
            if not losses[position] > losses[best]:  # on a level stretch, keep going
                best = position if np.isfinite(losses[position]) else best
            elif position - best >= PATIENCE:
                break
        is_as_good = [bool(np.isfinite(r).all()) and not self.beats(tried[best], r) for r in tried]
        chosen = int(np.argmax(is_as_good))
        return models[chosen], tried[chosen]

    def controls_only(self) -> Floats:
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
