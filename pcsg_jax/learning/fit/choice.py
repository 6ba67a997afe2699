"""A log's model: what each row counts for, the fit to all of them, and its held-out errors."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcsg_jax.device.pool import map_in_order
from pcsg_jax.estimators.base import Estimator
from pcsg_jax.estimators.bayes import BAYES
from pcsg_jax.estimators.posterior import POSTERIOR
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

BAYESIAN = BAYES, POSTERIOR
VISIBLE_GAIN = 0.02  # in R²

_MOST_ROUNDS = 4
_SAME_SHARE = 0.05
_FOLDS_KEPT = 32
# In log evidence, and in standard errors of held-out squares. Such a lead outweighs any evidence.
_DECISIVE, _DECISIVE_LEAD = 4, 2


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
    """`held_out` has each row's residual, from a fit that saw nothing of its fold.

    `by_ridge` is the same for the better ridge on all candidates, unless all are singles.
    """

    fitted: Fitted
    weighting: Weighting
    folds: Folds
    held_out: Floats
    by_ridge: Floats | None


def choose_model(
    data: Data, method: Estimator, may_recode: bool, folds: int | None, seed: int, strays: Indices
) -> Choice:
    """With `may_recode`, the log chooses the order and the coding.

    Each fold makes every choice anew, and without its own rows, so that none flatters the errors.
    The rows `strays` count for nothing.
    """
    models = Models(data, may_recode, may_be_dense=method is BAYES)
    counted = np.isin(np.arange(len(data)), strays, invert=True).astype(float)
    fitted, weighting = _with_weighting(data, models, counted)
    splits = Folds(data, weighting.shares, weighting.uses, folds, seed)

    def of_fold(fold: int) -> tuple[Floats, Floats]:
        """The scores and residuals of the evidence's choice, and then of each ridge."""
        fits = models.ridges(uses := splits.uses(fold))
        fits = [models.best(models.plain(uses)) if method in BAYESIAN else fits[0], *fits]
        errors = [fit.residuals for fit in fits]
        if method is POSTERIOR:
            best = _for_draws(fits[0], data)
            errors[0] = residuals(best.fitter.data, sample(best, seed).mean)
        return _scores(fits), np.array(errors)

    scores, by_fold = zip(*map_in_order(of_fold, range(len(splits))), strict=True)
    errors = splits.held_out(by_fold.__getitem__)
    by_ridge = max(errors[2:], key=splits.r_squared, default=None)
    if method not in BAYESIAN:
        tuned, held_out = _tuned(data, method, splits, weighting)
        return Choice(tuned, weighting, splits, held_out, by_ridge)

    weighed = len(errors) if method is BAYES else 2  # the posterior is over selections

    def best(scores: Any, without: int | None = None) -> int:
        return _preferred(splits, errors[:weighed], scores, without)

    fits = [fitted, *models.ridges(weighting.uses)]
    fitted = _for_draws(fits[best(_scores(fits))], data)
    held_out = splits.held_out(lambda fold: errors[best(scores[fold], fold)])
    return Choice(fitted, weighting, splits, held_out, by_ridge)


def _scores(fits: list[Fitted]) -> Floats:
    """Ridge on all candidates is no rival to a first fit that gives each a value already."""
    held = len(fits[0].estimate.effects.indices)
    is_same = [len(fit.estimate.effects.indices) == held and fit.hierarchy for fit in fits[1:]]
    return np.where([False, *map(bool, is_same)], -np.inf, [fit.score for fit in fits])


def _preferred(folds: Folds, errors: Floats, scores: Floats, without: int | None) -> int:
    """Of some models, by their log evidence and their held-out errors outside one fold.

    An earlier one says more, so a later one must predict visibly better, or be far likelier.
    """
    chosen = 0
    for rival in range(1, len(errors)):
        odds = np.clip(scores[rival] - scores[chosen], -_DECISIVE, _DECISIVE)
        gain, lead = folds.advantage(errors[rival], errors[chosen], without)
        # By chance, ridge beats a fit of nothing in 1 log of 10.
        is_credible = scores[rival] + folds.advantage(errors[rival], folds.baseline, without)[1] > 1
        is_worthwhile = gain > VISIBLE_GAIN or odds == _DECISIVE
        if is_credible and is_worthwhile and odds / _DECISIVE + lead / _DECISIVE_LEAD > 0:
            chosen = rival
    return chosen


def _with_weighting(data: Data, models: Models, counted: Floats) -> tuple[Fitted, Weighting]:
    """The fit and the weighting, each given the other.

    At first all that the singles leave between the groups is taken for offsets. From the other end,
    a fit to the rows could spend a coalition on each offset, and leave no sign of them. Rows at
    different levels of a control are not repeats, so there only a fit's own misfit can show them.
    """
    has_offsets = not splits_by_row(data)
    ratio = _first_ratio(data) if has_offsets else 0.0
    weighting = Weighting(ratio, counted * influence.row_shares(data, ratio), NONE)
    for turn in range(_MOST_ROUNDS + 1):
        fitted = models.best(plain := models.plain(weighting.uses))
        # A richer model can hide an outlier among many terms, so the plain one is asked too.
        found = [_outliers(each, len(weighting.outliers)) for each in (plain, fitted)]
        ratio, outliers = weighting.ratio, np.unique(np.concatenate([weighting.outliers, *found]))
        if has_offsets:
            kept = counted * ~np.isin(np.arange(len(data)), outliers)
            latest = influence.offset_variance(data, fitted.residuals, fitted.parameters, kept)
            ratio = ratio if latest is None else latest
        shares = counted * influence.row_shares(data, ratio)
        is_same = np.allclose(shares, weighting.shares, _SAME_SHARE, 0)
        is_same &= bool(ratio) == bool(weighting.ratio) and len(outliers) == len(weighting.outliers)
        if is_same or turn == _MOST_ROUNDS:
            break
        weighting = Weighting(ratio, shares, outliers)
    return fitted, weighting


def _outliers(fitted: Fitted, known: int) -> Indices:
    (effects, support, _), fitter = fitted.estimate, fitted.fitter
    values = effects.over(support).values
    return influence.outliers(fitter.data, support, values, fitted.residuals, fitter.uses, known)


def _first_ratio(data: Data) -> float:
    """Without the singles, where they would leave too few groups to tell by."""
    everything, groups = np.ones(len(data)), data.groups.max() + 1
    if not pd.MultiIndex.from_arrays([data.groups, *data.log.controls.values()]).has_duplicates:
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
    if fitted.hierarchy:
        return fitted
    if whole.is_open and not data.candidates.parity:
        fitter = with_rivals(data if data.is_open else whole, uses, fitted.estimate)
        return fitted._replace(fitter=with_credible_pool(fitter, fitted.estimate))
    size = data.library.sizes[fitted.estimate.support].max(initial=0)
    if not fitted.is_recoded or size == data.library.sizes.max():
        return fitted
    data = coding.up_to(data, size)
    return fitted._replace(fitter=Fitter.among(data, pool[pool < len(data.library)], uses))


def _tuned(
    data: Data, method: Estimator, folds: Folds, weighting: Weighting
) -> tuple[Fitted, Floats]:
    selector = selector_for(method, data)
    fitter = fitter_for(data, selector, weighting.uses, math.inf)

    @lru_cache(_FOLDS_KEPT)
    def fitter_of(fold: int) -> Fitter:
        if len(fitter.pool) == len(data.library) and not data.is_open:
            return Fitter(fitter.terms, fitter.pool, folds.uses(fold))
        return fitter_for(data, selector, folds.uses(fold), math.inf)

    def held_out(model: Model) -> Floats:
        return folds.held_out(lambda fold: Fitted.of(fitter_of(fold), model).residuals)

    is_open_ended = bool(method.tuning and callable(method.tuning.path))
    model, errors = folds.tune(fitter.path(selector), held_out, is_open_ended)
    return Fitted.of(fitter, model), errors
