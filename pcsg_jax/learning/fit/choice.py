"""A log's model: what each row counts for, the fit to all of them, and its held-out errors."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcsg_jax.learning.fit import coding, influence
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.draws import sample
from pcsg_jax.learning.fit.equations import NONE, Reduced, Terms, residuals
from pcsg_jax.learning.fit.fitter import Fitter, Model
from pcsg_jax.learning.fit.models import Fitted, Models
from pcsg_jax.learning.fit.rare import with_credible_pool
from pcsg_jax.learning.fit.screening import fitter_for, with_rivals
from pcsg_jax.learning.fit.selectors import selector_for
from pcsg_jax.learning.fit.validation import Folds, splits_by_row

BAYESIAN = ("bayes", "posterior")

_MOST_ROUNDS = 4
_SAME_SHARE = 0.05
_FOLDS_KEPT = 32


class Weighting(NamedTuple):
    """`shares` say what each row counts for, given the variance `ratio` of the groups' offsets.

    The rows `outliers` are left out of every fit, but not of the held-out errors.
    """

    ratio: float
    shares: Floats
    outliers: Indices

    @property
    def uses(self) -> Floats:
        return self.shares * ~np.isin(np.arange(len(self.shares)), self.outliers)


class Choice(NamedTuple):
    """`held_out` has each row's residual, from a fit that saw nothing of its fold."""

    fitted: Fitted
    weighting: Weighting
    folds: Folds
    held_out: Floats


def choose_model(data: Data, method: str, may_recode: bool, folds: int | None, seed: int) -> Choice:
    """With `may_recode`, the log chooses the order and the coding: anew in each fold,
    so that the choice cannot flatter the errors."""
    models = Models(data, may_recode, may_be_dense=method == "bayes")
    fitted, weighting = _with_weighting(data, models)
    splits = Folds(data, weighting.shares, weighting.uses, folds, seed)
    if method not in BAYESIAN:
        return _tuned(data, method, splits, weighting)

    def of_fold(fold: int) -> Floats:
        best = models.best(models.plain(splits.uses(fold)))
        if method == "bayes":
            return best.residuals
        best = _for_draws(best, data)
        return residuals(best.fitter.data, sample(best, seed).mean)

    return Choice(_for_draws(fitted, data), weighting, splits, splits.held_out(of_fold))


def _with_weighting(data: Data, models: Models) -> tuple[Fitted, Weighting]:
    """The fit and the weighting, each given the other.

    At first all that the singles leave between the groups is taken for offsets. From the other end,
    a fit to the rows could spend a coalition on each offset, and leave no sign of them.
    """
    has_offsets, everything = not splits_by_row(data), np.ones(len(data))
    ratio = _first_ratio(data) if has_offsets else 0.0
    weighting = Weighting(ratio, influence.row_shares(data, ratio), NONE)
    for turn in range(_MOST_ROUNDS + 1):
        fitted = models.best(plain := models.plain(weighting.uses))
        # A richer model can hide an outlier among many terms, so the plain one is asked too.
        found = [_outliers(each) for each in (plain, fitted)]
        ratio, outliers = weighting.ratio, np.unique(np.concatenate([weighting.outliers, *found]))
        if has_offsets:
            kept = everything * ~np.isin(np.arange(len(data)), outliers)
            latest = influence.offset_variance(data, fitted.residuals, fitted.parameters, kept)
            ratio = ratio if latest is None else latest
        shares = influence.row_shares(data, ratio)
        is_same = np.allclose(shares, weighting.shares, _SAME_SHARE, 0)
        is_same &= bool(ratio) == bool(weighting.ratio) and len(outliers) == len(weighting.outliers)
        if is_same or turn == _MOST_ROUNDS:
            break
        weighting = Weighting(ratio, shares, outliers)
    return fitted, weighting


def _outliers(fitted: Fitted) -> Indices:
    (effects, support, _), fitter = fitted.estimate, fitted.fitter
    values = effects.over(support).values
    return influence.outliers(fitter.data, support, values, fitted.residuals, fitter.uses)


def _first_ratio(data: Data) -> float:
    """Without the singles, where they would leave too few groups to tell by."""
    everything, groups = np.ones(len(data)), data.groups.max() + 1
    if groups == len(data):
        return 0.0
    singles = data.singles if 1.5 * len(data.singles) <= groups else NONE
    terms = Terms(data, singles)
    errors = terms.residuals(
        Reduced(terms.equations(everything), NONE, singles).effects(np.zeros(0))
    )
    return influence.offset_variance(data, errors, 1 + len(singles), everything) or 0.0


def _for_draws(fitted: Fitted, whole: Data) -> Fitted:
    """Without sizes beyond those selected, which would only thin the prior of the draws.

    Among all coalitions each size has a prior of its own, and the draws may take any.
    """
    data, pool, uses = fitted.fitter.data, fitted.fitter.pool, fitted.fitter.uses
    if whole.is_open and not data.candidates.parity:
        fitter = with_rivals(data if data.is_open else whole, uses, fitted.estimate)
        return fitted._replace(fitter=with_credible_pool(fitter, fitted.estimate))
    size = data.library.sizes[fitted.estimate.support].max(initial=0)
    if not fitted.is_recoded or fitted.hierarchy or size == data.library.sizes.max():
        return fitted
    data = coding.up_to(data, size)
    return fitted._replace(fitter=Fitter.among(data, pool[pool < len(data.library)], uses))


def _tuned(data: Data, method: str, folds: Folds, weighting: Weighting) -> Choice:
    selector = selector_for(method, data)
    fitter = fitter_for(data, selector, weighting.uses, math.inf)

    @lru_cache(_FOLDS_KEPT)
    def fitter_of(fold: int) -> Fitter:
        if len(fitter.pool) == len(data.library) and not data.is_open:
            return Fitter(fitter.terms, fitter.pool, folds.uses(fold))
        return fitter_for(data, selector, folds.uses(fold), math.inf)

    def held_out(model: Model) -> Floats:
        return folds.held_out(lambda fold: Fitted.of(fitter_of(fold), model).residuals)

    model, errors = folds.tune(fitter.path(selector), held_out)
    return Choice(Fitted.of(fitter, model), weighting, folds, errors)
