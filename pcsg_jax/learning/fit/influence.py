"""How much each row may count: repeats of a group share one vote, and an outlier has none."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from pcsg_jax.learning.fit.data import Data, Floats, Indices
from pcsg_jax.learning.fit.equations import inverse

_FEWEST_REPEATS = 3
_EVIDENCE_FOR_OFFSETS = 3.0  # in log likelihood
_ROUNDING = 1e-12  # of the payoffs' squares
_RARE_BELOW = 1 / 4  # of the episodes; no one row can speak for a commoner coalition
_MUCH_OF_THE_RESIDUAL = 1 / 4
_FALSE_ALARM = 1e-3  # for a log with normal noise
_MOST_OUTLIERS = 0.02  # of the rows, or else two


def offset_variance(data: Data, residuals: Floats, parameters: float, kept: Floats) -> float | None:
    """ρ, for groups that each have an offset N(0, ρσ²) beside the model; 0 unless it is evident.

    None if the fit leaves nothing to tell it by. `kept` is 0 for rows to leave out, and else 1.
    """
    weights = data.weights * kept
    totals = np.bincount(data.groups, weights)
    sums = np.bincount(data.groups, weights * residuals)[totals > 0]
    totals, squares = totals[totals > 0], weights @ residuals**2
    if kept.sum() - len(totals) < _FEWEST_REPEATS:
        return 0.0
    if len(totals) - parameters < 1 or not squares > _ROUNDING * weights @ data.payoffs**2:
        return None
    between = sums**2 / totals
    within = max(squares - between.sum(), _ROUNDING * squares)
    ratios = np.append(0, np.geomspace(1e-2 / totals.max(), 1e4, 80))

    def log_likelihood(ratio: float) -> float:
        inflation = 1 + ratio * totals
        spread = (kept.sum() - parameters) * math.log(within + np.sum(between / inflation))
        return -(spread + (len(totals) - parameters) * np.log(inflation).mean()) / 2

    gains = np.array(list(map(log_likelihood, ratios))) - log_likelihood(0)
    return float(ratios[gains.argmax()]) if gains.max() > _EVIDENCE_FOR_OFFSETS else 0.0


def row_shares(data: Data, ratio: float) -> Floats:
    """What each row counts for, given ρ. They add up to Kish's effective number of episodes."""
    shares = 1 / (1 + ratio * np.bincount(data.groups, data.weights)[data.groups])
    return shares * np.sum(shares * (1 + ratio * data.weights)) / shares.sum()


def outliers(
    data: Data, support: Indices, values: Floats, residuals: Floats, uses: Floats, known: int
) -> Indices:
    """Rows far beyond the noise, each of which carries a selected coalition or much of the misfit.

    Where they are many, with those `known`, they are the log's nature and not its accidents, and
    none is named.
    """
    roots, is_rare = np.sqrt(uses * data.weights), data.counts[support] <= _RARE_BELOW * len(data)
    columns = [csr_array(np.ones((len(data), 1)))]
    columns += [data.candidates.take(support[is_rare]).sparse_matrix()] if is_rare.any() else []
    X = csr_array(hstack(columns, format="csr") * roots[:, None])
    covariance, errors = inverse((X.T @ X).toarray()), roots * residuals
    leverages = sum(X[:, [j]].toarray()[:, 0] * (X @ row) for j, row in enumerate(covariance))
    squares, degrees = float(errors @ errors), uses.sum() - data.fixed.shape[1] - len(support)
    noise_floor = _ROUNDING * float(np.sum((roots * data.payoffs) ** 2))

    def worst_row(errors: Floats, leverages: Any, among: Any) -> tuple[int, float]:
        """The row whose removal lowers the squares most, and by how much."""
        gains = among * errors**2 / np.maximum(1 - leverages, 1e-6)
        return int(gains.argmax()), float(gains.max())

    tested = [(*worst_row(errors, leverages, uses > 0), squares * _MUCH_OF_THE_RESIDUAL)]
    for j, value in enumerate(values[is_rare], 1):
        if (variance := covariance[j, j]) > 0:
            pulls, gain = X @ covariance[j], value**2 / variance
            without = errors + pulls * value / variance, leverages - pulls**2 / variance
            # The row must explain nearly as much as the coalition does.
            tested.append((*worst_row(*without, X[:, [j]].toarray()[:, 0] != 0), 0.8 * gain))
    suspects = [(row, gain) for row, gain, least in tested if gain > max(least, noise_floor)]
    # Each is judged against the noise of the other rows, so that two cannot hide each other.
    rows = np.unique([row for row, _ in suspects]).astype(np.int64)
    degrees, rest = degrees - len(rows), squares - float(np.sum(errors[rows] ** 2))
    if degrees < 2:
        return rows[:0]
    # A bound on the tail of Student's t, shared out among the rows.
    least = max(rest, noise_floor) * math.expm1(2 * math.log(len(data) / _FALSE_ALARM) / degrees)
    rows = np.unique([row for row, gain in suspects if gain > least]).astype(np.int64)
    is_few = len(rows) + known <= max(_MOST_OUTLIERS * len(data), 2)
    return rows if is_few else rows[:0]
