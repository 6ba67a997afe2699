"""Where a share passes a level, along one axis of a finished grid."""

from typing import Any

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError, require_choice

_ENDS = ("threshold", "threshold_low", "threshold_high")


def crossings(
    summary: pd.DataFrame, axes: list[str], level: float, over: str, metric: str
) -> pd.DataFrame:
    shares = [key[2:-4] for key in summary if key.startswith("p_") and key.endswith("_low")]
    metric = metric if metric in shares else metric.removeprefix("p_")
    require_choice("metric", metric, shares)
    if not axes:
        raise InputError("A threshold needs a grid axis, and this study has none.")
    require_choice("axis", over, axes)
    if not 0 < level < 1:
        raise InputError(f"The level is a share between 0 and 1, such as 0.5, not {level}.")
    rows = summary[summary[over].notna()].infer_objects()
    if rows[over].dtype.kind not in "iuf":
        raise InputError(f"A threshold needs a numeric axis, which {over} is not.")
    keys = [*(axis for axis in axes if axis != over), "method"]
    found = [
        (*setting, *_crossing(line.sort_values(over), level, over, f"p_{metric}"))
        for setting, line in rows.groupby(keys, sort=False, dropna=False)
    ]
    return pd.DataFrame(found, columns=[*keys, *_ENDS])


def _crossing(line: pd.DataFrame, level: float, over: str, share: str) -> tuple[float, ...]:
    """The estimate and its interval. What lies outside the grid is NaN.

    The shares are made monotone, and joined by straight lines on the probit scale. The ends come
    from the shares' own intervals, and from both a linear and a logarithmic axis, since the grid
    cannot tell the curve's shape between its points.
    """
    from scipy.optimize import isotonic_regression

    line = line[line[share].notna()]
    if line.empty:
        return (np.nan,) * 3
    x, counts = line[over].to_numpy(float), line["scored"].to_numpy(float)
    # Half a replicate keeps a share of 0 or 1 on the scale.
    estimate = np.clip(line[share], 0.5 / (counts + 1), 1 - 0.5 / (counts + 1))
    fits = {
        up: isotonic_regression(estimate, weights=counts, increasing=up).x for up in (True, False)
    }
    misfits = {up: counts @ (fit - estimate) ** 2 for up, fit in fits.items()}
    # A flat line is taken to rise with episodes and signal, and to fall with anything else.
    is_flat = np.ptp(fits[True]) == np.ptp(fits[False]) == 0 or misfits[True] == misfits[False]
    rises = (
        over in ("episodes", "undersampling", "snr")
        if is_flat
        else bool(misfits[True] < misfits[False])
    )

    def passes(shares: Any, logarithmic: bool) -> float:
        curve = isotonic_regression(shares, weights=counts, increasing=rises).x
        return _root(x, curve if rises else 1 - curve, level if rises else 1 - level, logarithmic)

    scales = [False, True] if x[0] > 0 else [False]
    middle = sum(passes(estimate, scale) for scale in scales) / len(scales)
    ends = [passes(line[f"{share}_{end}"], scale) for end in ("low", "high") for scale in scales]
    low, high = np.min([*ends, middle, x[-1]]), np.max([*ends, middle, x[0]])
    return tuple(float(end) if np.isfinite(end) else np.nan for end in (middle, low, high))


def _root(x: Any, rising: Any, level: float, logarithmic: bool) -> float:
    """Infinite if the curve passes the level outside the grid."""
    from scipy.special import ndtri

    after = int(np.searchsorted(rising, level))
    if after in (0, len(x)):
        return np.inf if after else -np.inf
    left, right = ndtri(rising[after - 1 : after + 1]) - ndtri(level)
    way = 1 if np.isinf(left) else left / (left - right)
    start, stop = x[after - 1 : after + 1]
    return float(start * (stop / start) ** way if logarithmic else start + way * (stop - start))
