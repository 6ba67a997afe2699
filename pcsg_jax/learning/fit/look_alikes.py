"""What else could explain the payoffs: coalitions with the same fit, and columns left out."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import quoted
from pcsg_jax.csg.reduce import grouped
from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.equations import Reduced, inverse
from pcsg_jax.model.library import Coalition

_IN_THE_SPAN = 1e-6
_INVOLVED = 1e-2
_MUCH_OF_THE_RESIDUAL = 0.1
_FALSE_ALARM = 1e-3


def indistinguishable(
    data: Data, reduced: Reduced | None, support: Indices
) -> list[list[Coalition]]:
    """The groups that involve a chosen coalition come first."""
    stand_ins = _stand_ins(reduced, np.searchsorted(reduced.pool, support)) if reduced else []
    named = {int(index) for group in stand_ins for index in group}
    # Of the coalitions that a search came upon, only those like a chosen one are of interest.
    identical = _identical_groups(data.listed or data)
    groups = [*stand_ins, *(group for group in identical if group[0] not in named)]
    return [list(data.library.take(group)) for group in groups]


def _stand_ins(reduced: Reduced, places: Indices) -> list[Indices]:
    """Each chosen coalition that others could replace with the same fit, followed by them."""
    rows = reduced.correlations[places, :-1]
    regressions = inverse(rows[:, places]) @ rows
    is_spanned = np.sum(rows * regressions, axis=0) > 1 - _IN_THE_SPAN
    is_spanned[places] = False
    others = (np.flatnonzero(is_spanned & (np.abs(row) > _INVOLVED)) for row in regressions)
    return [reduced.pool[np.append(j, o)] for j, o in zip(places, others, strict=True) if len(o)]


def _identical_groups(data: Data) -> list[Indices]:
    """Candidates that vary, and are active in exactly the same episodes; most active first."""
    _, labels, sizes = np.unique(data.hashes, return_inverse=True, return_counts=True)
    twins = np.flatnonzero((sizes[labels] > 1) & (data.counts > 0) & (data.counts < len(data)))
    groups = [twins[group] for group in grouped(labels[twins])]
    return sorted(groups, key=lambda group: (-data.counts[group[0]], group[0]))


def overlooked_columns(data: Data, residuals: Floats) -> Iterator[str]:
    """A note on each column that was left out, but explains much of the residual."""
    for name, column in sorted(data.log.spare.items()):
        rows = column != "" if column.dtype == object else np.isfinite(column)
        values, errors, weights = column[rows], residuals[rows], data.weights[rows]
        if rows.sum() < max(len(data) / 2, 4) or errors.std() <= 1e-6 * data.payoffs.std():
            continue
        may_be_exposure, terms = False, 1
        if column.dtype == object:
            levels = pd.factorize(values)[0]
            # A name for each group would explain the coalitions away.
            if np.array_equal(levels, pd.factorize(data.groups[rows])[0]):
                continue
            values = (np.bincount(levels, weights * errors) / np.bincount(levels, weights))[levels]
            terms = levels.max()
        if not np.ptp(values) or (degrees := rows.sum() - terms - 1) < 2:
            continue
        spread = np.cov([values, errors, data.payoffs[rows]], aweights=weights)
        unexplained = max(1 - spread[0, 1] ** 2 / (spread[0, 0] * spread[1, 1]), 0)
        share = 1 - unexplained * (degrees + terms) / degrees  # less what any such terms explain
        if share < _MUCH_OF_THE_RESIDUAL:
            continue
        from scipy.special import betainc  # slow to import, and seldom needed

        if betainc(degrees / 2, terms / 2, unexplained) > _FALSE_ALARM:  # the F test
            continue
        if column.dtype != object and data.log.exposures is None and values.min() >= 0:
            elasticity = spread[0, 2] / spread[0, 0] * values.mean() / (data.offset or np.inf)
            may_be_exposure = 0.6 < elasticity < 1.4
        control = f"pass --control {quoted(name)}"
        advice = f"If it moves the payoff, and is no outcome itself, {control}."
        if may_be_exposure:
            advice = (
                f"If the payoff is a total over it, pass --exposure {quoted(name)}; else {control}."
            )
        yield f"Column {quoted(name)} explains {share:.0%} of what is left over. {advice}"
