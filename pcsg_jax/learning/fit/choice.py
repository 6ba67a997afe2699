"""Which model the log supports: sparse, or with a small effect for everyone."""

import math
from typing import NamedTuple

import numpy as np

from pcsg_jax.learning.fit.data import Data, Floats
from pcsg_jax.learning.fit.equations import NONE, Terms, likeliest_shrinkage
from pcsg_jax.learning.fit.fitter import Fitter, Model
from pcsg_jax.learning.fit.screening import fitter_for
from pcsg_jax.learning.fit.selectors import selector_for
from pcsg_jax.learning.fit.validation import Folds

# In log likelihood. Where singles are sparse, about 1 log in 140 has the latter.
_SOME_EVIDENCE, _STRONG_EVIDENCE = 0.5, 3.0


class Choice(NamedTuple):
    """A model with its held-out `errors`, and the `fitter` of the whole log.

    `alphas` are the singles' penalties to sample under: its own, and ∞ too if that is plausible.
    """

    model: Model
    errors: Floats
    fitter: Fitter
    folds: Folds
    alphas: tuple[float, ...]


def choose_model(data: Data, method: str, folds: int | None, seed: int) -> Choice:
    is_bayesian = method in ("bayes", "posterior")
    selector, everything = (
        selector_for("bayes" if is_bayesian else method, data),
        np.ones(len(data)),
    )
    alone, evidence = likeliest_shrinkage(
        Terms(data, data.singles).equations(everything), data.singles
    )
    alone = alone if evidence > _SOME_EVIDENCE else math.inf
    fitter = fitter_for(data, selector, everything, alone)
    if len(fitter.pool) == len(data.library):
        held_out = Folds(data, folds, seed, lambda uses: Fitter(fitter.terms, fitter.pool, uses))
    else:
        held_out = Folds(data, folds, seed, lambda uses: fitter_for(data, selector, uses, alone))
    model, errors = held_out.tune(fitter.path(selector))
    if not is_bayesian:
        return Choice(model, errors, fitter, held_out, (math.inf,))
    beyond_sparse = likeliest_shrinkage(fitter.equations, data.singles, fitter.fit(model).support)
    is_evident = beyond_sparse.evidence > _STRONG_EVIDENCE
    model, errors = _with_dense_singles(model, errors, alone, is_evident, fitter, held_out)
    alphas = dict.fromkeys([model.alpha] if is_evident else [model.alpha, math.inf])
    return Choice(model, errors, fitter, held_out, tuple(alphas))


def _with_dense_singles(
    sparse: Model, errors: Floats, alone: float, is_evident: bool, fitter: Fitter, folds: Folds
) -> tuple[Model, Floats]:
    """The sparse model, unless the log speaks for more. `alone` suits singles by themselves."""
    equations, singles = fitter.equations, fitter.data.singles
    ridge = Model(None, {}, alone)
    ridge_errors = folds.errors_of(ridge)

    def falls_short(rival: Floats) -> bool:
        """A few wild errors widen the standard error as well, so a useless fit needs no margin."""
        is_useless = folds.r_squared(rival) < min(folds.r_squared(ridge_errors), 0)
        return is_useless or folds.beats(ridge_errors, rival)

    if not (falls_short(errors) or is_evident):
        return sparse, errors
    beyond = fitter.fit(sparse._replace(alpha=alone)).support
    mixed = sparse._replace(alpha=likeliest_shrinkage(equations, singles, beyond).alpha)
    mixed_errors = folds.errors_of(mixed)
    if folds.beats(errors, mixed_errors) and not falls_short(errors):
        return sparse, errors
    return (ridge, ridge_errors) if falls_short(mixed_errors) else (mixed, mixed_errors)


def predicts_anything(choice: Choice, errors: Floats) -> bool:
    """Whether knowing the members beats knowing only the controls, on episodes held out."""
    folds = choice.folds
    baseline = folds.errors(lambda fitter: fitter.refit(NONE, math.inf).effects)
    return folds.r_squared(errors) > 0 and folds.beats(errors, baseline)
