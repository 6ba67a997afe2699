"""The models that the default method weighs, and the one that some episodes support best."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcsg_jax.estimators.bayes import BAYES
from pcsg_jax.estimators.result import Status
from pcsg_jax.learning.fit import coding, ridge
from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.equations import NONE, Reduced, Terms, likeliest_shrinkage, residuals
from pcsg_jax.learning.fit.fitter import Estimate, Fitter, Model
from pcsg_jax.learning.fit.hierarchical import Hierarchy, likeliest_hierarchy
from pcsg_jax.learning.fit.rare import beats_pairs, doubtful, is_rare
from pcsg_jax.learning.fit.screening import Allowed, by_size, fitter_for, renewed
from pcsg_jax.learning.fit.selectors import MOST_IN_POOL, selector_for

# In log evidence. Where singles are sparse, about 1 log in 140 has the margin for dense ones.
_SOME_EVIDENCE = 0.5
_MARGIN_FOR_LARGER = 2.0  # and again for each that is rare
_MARGIN_FOR_DENSE_SINGLES = 3.0
_MARGIN_FOR_HIERARCHY = 4.0
# For each episode. In ±1 coding every value changes, which should remove a tenth of the misfit.
_MARGIN_FOR_SIGNS = 0.05


class Fitted(NamedTuple):
    """An `estimate`, in the coding of `fitter.data`. With a `hierarchy`, nothing is selected.

    `score` is the log evidence, less the margins that a simpler model is given. `is_recoded` says
    that larger coalitions or ±1 coding won.
    """

    fitter: Fitter
    model: Model
    estimate: Estimate
    score: float = math.nan
    hierarchy: Hierarchy | None = None
    is_recoded: bool = False

    @classmethod
    def of(cls, fitter: Fitter, model: Model, hierarchy: Hierarchy | None = None) -> "Fitted":
        if hierarchy is None:
            return cls(fitter, model, fitter.fit(model))
        if len(fitter.pool):
            effects = _under_ridge(fitter, hierarchy).effects(np.zeros(0))
        else:
            effects = ridge.SparseRidge(fitter.data, fitter.uses).effects(hierarchy.penalties)[0]
        return cls(fitter, model, Estimate(effects, NONE), hierarchy=hierarchy)

    @property
    def has_equations(self) -> bool:
        """False for ridge on more candidates than a pool holds."""
        return self.hierarchy is None or len(self.fitter.pool) > 0

    @property
    def reduced(self) -> Reduced:
        if self.hierarchy is None:
            return self.fitter.reduced(self.model.alpha)
        return _under_ridge(self.fitter, self.hierarchy)

    @property
    def residuals(self) -> Floats:
        return residuals(self.fitter.data, self.estimate.effects)

    @property
    def parameters(self) -> float:
        """About how many tell the groups apart. A term under ridge counts for less than one."""
        data, alpha = self.fitter.data, self.model.alpha
        if self.hierarchy is not None:
            return 1 + self.hierarchy.parameters
        squares = np.diag(self.fitter.equations.gram)[self.fitter.equations.places(data.singles)]
        squares = squares * (1 - data.counts[data.singles] / len(data))
        shrunk = np.sum(squares / (squares + alpha))
        return float(1 + len(self.estimate.support) + shrunk)


def _under_ridge(fitter: Fitter, hierarchy: Hierarchy) -> Reduced:
    return Reduced(fitter.equations, NONE, fitter.pool, hierarchy.penalties)


class Models:
    """Bayesian pursuit on the pairs of `data`; and, with `may_recode`, rivals on all of it.

    The rivals are larger coalitions, ±1 coding, and with `may_be_dense` hierarchical ridge. Where
    `data` is open, a search among all coalitions is one more.
    """

    def __init__(self, data: Data, may_recode: bool, may_be_dense: bool) -> None:
        whole, data = data, data.listed or data
        self.base = coding.up_to(data, DEFAULT_MAX_SIZE) if may_recode else data
        self._selector = selector_for(BAYES, self.base)
        self._recoded: dict[Data, Allowed | None] = {} if data is self.base else {data: None}
        self._dense: Data | None = None
        sizes = data.library.sizes
        totals = {
            size: int(np.sum(sizes <= size)) for size in range(2, sizes.max() + 1) if may_recode
        }
        if cheap := [size for size, total in totals.items() if coding.is_affordable(total, data)]:
            narrow = coding.up_to(data, max(cheap))
            signs, is_balanced = coding.in_signs(narrow), coding.is_balanced(narrow)
            if is_balanced[narrow.library.sizes > 1].any():
                self._recoded[signs] = lambda _: is_balanced
            if may_be_dense and (few := [size for size in cheap if totals[size] <= MOST_IN_POOL]):
                self._dense = coding.up_to(signs, max(few))
        every = dict.fromkeys([self.base, *self._recoded, *filter(None, [self._dense])])
        self._terms = {
            each: Terms(each, np.arange(len(each.library)))
            for each in every
            if len(each.library) <= MOST_IN_POOL
        }
        self._open = whole if whole.is_open and may_recode else None

    def plain(self, uses: Floats) -> Fitted:
        """The best without the rivals. `uses` says how often each episode counts."""
        return max(self._by_pursuit(uses), key=lambda each: each.score)

    def ridges(self, uses: Floats) -> list[Fitted]:
        """The plain baselines: ridge on the singles, and then on all candidates."""
        data, is_small = self.base, self.base in self._terms
        fitter = self._fitter(data, uses) if is_small else Fitter.among(data, NONE, uses)
        singles = self._scored(fitter, NONE, Status.OK, dense_singles=True)
        is_affordable = is_small or data.counts.sum() <= ridge.MOST_SPARSE_ENTRIES
        if not (is_affordable and data.library.sizes.max() > 1):
            return [singles]
        if not (reduced := fitter.reduced(math.inf)).norms[-1]:
            return [singles] * 3
        solve = ridge.by_cholesky(reduced) if is_small else ridge.SparseRidge(data, uses)
        return [singles] + [
            Fitted.of(fitter, Model(None, {}), each)._replace(
                score=each.evidence - _MARGIN_FOR_HIERARCHY
            )
            for each in ridge.likeliest_ridges(solve, data.library.sizes)
        ]

    def best(self, plain: Fitted) -> Fitted:
        """That fit, or a rival on the same episodes."""
        uses = plain.fitter.uses
        rivals = [each for data in self._recoded for each in self._by_size(data, uses, plain)]
        if self._open is not None:
            rivals += self._by_search(self._open, plain)
        if rivals:
            # A rival must not win by the singles and pairs that its prior lets in more easily.
            fitter, alpha = plain.fitter, plain.model.alpha
            support = fitter.pursue(plain.estimate.support, alpha).support
            alike = self._scored(fitter, support, Status.OK, math.isfinite(alpha))
            plain = plain._replace(score=max(plain.score, alike.score))
        best = max([plain, *rivals], key=lambda each: each.score)
        return self._hierarchical(uses, best.score) or best

    def _fitter(self, data: Data, uses: Floats) -> Fitter:
        return Fitter(self._terms[data], self._terms[data].indices, uses)

    def _by_pursuit(self, uses: Floats) -> Iterator[Fitted]:
        data = self.base
        alone = likeliest_shrinkage(Terms(data, data.singles).equations(uses), data.singles)
        alpha = alone.alpha if alone.evidence > _SOME_EVIDENCE else math.inf
        if data in self._terms:
            fitter = self._fitter(data, uses)
        else:
            fitter = fitter_for(data, self._selector, uses, alpha)
        sparse = fitter.fit(Model(self._selector, {}))
        yield self._scored(fitter, sparse.support, sparse.status, dense_singles=False)
        if math.isfinite(alpha):
            beyond = fitter.fit(Model(self._selector, {}, alpha))
            yield self._scored(fitter, beyond.support, beyond.status, dense_singles=True)

    def _by_size(self, data: Data, uses: Floats, plain: Fitted) -> Iterator[Fitted]:
        """Only supports that `plain` could not have had."""
        is_signs = data.candidates.parity
        margin = _MARGIN_FOR_SIGNS * uses.sum() if is_signs else _MARGIN_FOR_LARGER
        start = NONE if is_signs else plain.estimate.support
        kept = np.concatenate([plain.estimate.support, data.singles])
        for alpha in dict.fromkeys([math.inf, plain.model.alpha]):
            fit = by_size(alpha, self._recoded[data])
            if data in self._terms:
                fitter = self._fitter(data, uses)
                support = fit(fitter, start).support
            else:
                fitter, estimate = renewed(data, uses, fit, start, plain.residuals, kept)
                support = estimate.support
            new = support[data.library.sizes[support] > (1 if is_signs else DEFAULT_MAX_SIZE)]
            rare = 0 if is_signs else int(np.sum(is_rare(data, uses)[new]))
            if len(new) and (not rare or beats_pairs(fitter, alpha)):
                found = self._scored(fitter, support, Status.OK, math.isfinite(alpha))
                score = found.score - margin - rare * _MARGIN_FOR_LARGER
                yield found._replace(score=score, is_recoded=True)

    def _by_search(self, data: Data, plain: Fitted) -> Iterator[Fitted]:
        """Likewise, among all coalitions.

        The sparse search starts where the dense one ends, or dense singles could win by a
        coalition that only their search came upon.
        """
        uses, estimate = plain.fitter.uses, plain.estimate
        for alpha in dict.fromkeys([plain.model.alpha, math.inf]):
            errors = residuals(data, estimate.effects)
            fitter, estimate = renewed(
                data, uses, by_size(alpha), estimate.support, errors, data.singles
            )
            if len(unproven := doubtful(fitter, estimate, alpha)):
                start = np.setdiff1d(estimate.support, unproven)
                errors = residuals(fitter.data, fitter.refit(start, alpha).effects)
                fit = by_size(alpha, lambda data: ~is_rare(data, uses))
                fitter, estimate = renewed(fitter.data, uses, fit, start, errors, data.singles)
            data, (_, support, status) = fitter.data, estimate
            if (support >= len(self.base.library)).any():
                found = self._scored(fitter, support, status, math.isfinite(alpha))
                margins = 1 + int(np.sum(is_rare(data, uses)[support]))
                yield found._replace(
                    score=found.score - margins * _MARGIN_FOR_LARGER, is_recoded=True
                )

    def _scored(
        self, fitter: Fitter, support: Indices, status: Status, dense_singles: bool
    ) -> Fitted:
        data, alpha, score = fitter.data, math.inf, fitter.log_evidence(support)
        if dense_singles:
            alpha, evidence = likeliest_shrinkage(fitter.equations, data.singles, support)
            # Of a factor one expects a value for every level, so there the margin is reversed.
            has_factors = any(factor.off is None for factor in data.log.membership.layout.factors)
            score += evidence - (-1 if has_factors else 1) * _MARGIN_FOR_DENSE_SINGLES
        estimate = fitter.refit(support, alpha)._replace(status=status)
        return Fitted(fitter, Model(self._selector, {}, alpha), estimate, score)

    def _hierarchical(self, uses: Floats, to_beat: float) -> Fitted | None:
        """It must also beat its own singles, or it would list interactions for their sake."""
        if (data := self._dense) is None:
            return None
        fitter = self._fitter(data, uses)
        if not (reduced := fitter.reduced(math.inf)).norms[-1]:
            return None
        hierarchy = likeliest_hierarchy(reduced, data.library)
        score = hierarchy.evidence - _MARGIN_FOR_HIERARCHY - _MARGIN_FOR_SIGNS * uses.sum()
        if score <= to_beat:
            return None
        singles = likeliest_hierarchy(Reduced(fitter.equations, data.singles), data.library)
        if hierarchy.evidence - _MARGIN_FOR_DENSE_SINGLES <= singles.evidence:
            return None
        return Fitted.of(fitter, Model(None, {}), hierarchy)._replace(score=score, is_recoded=True)
