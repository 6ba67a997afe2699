"""Tuning from its definition: the reference at each value of the path, and the least error."""

from dataclasses import replace

import numpy as np

from tests.study.differential.nonconvex import SHARES
from tests.study.differential.references import REFERENCES, TIE

PATIENCE = 12


def path_of(name, case):
    """Each step as the changes to the case."""
    (T, m), options = case.X.shape, case.options
    if name == "ridge":
        values = np.mean(case.norms**2) * 10 ** (3 - 8 * np.arange(160) / 49)
        return [{"options": options | {"alpha": alpha}} for alpha in values]
    if name in ("fista", "ista", "lars"):
        largest = np.abs(case.y @ case.unit).max() / np.sqrt(T)
        values = largest * (1e-4 if m < T else 1e-2) ** (np.arange(240) / 49)
        return [{"options": options | {"lam": lam}} for lam in values]
    if name in ("mcp", "scad"):
        values = np.abs(case.y @ case.unit).max() / np.sqrt(T) * SHARES
        return [{"options": options | {"lam": lam}} for lam in values]
    most = min(T, m) if name in ("bgcp", "stepwise") else min(T // 2, m)
    return [{"k": k} for k in range(most + 1)]


def tuned(name, case, held_out):
    """It is tied if the best fit is, or if another that it tried is, or nearly as good."""
    X, y = held_out
    fits, errors = [], []
    for changes in path_of(name, case):
        fits.append(REFERENCES[name](replace(case, **changes)))
        theta = fits[-1].theta
        errors.append(np.inf if theta is None else np.sum((y - X @ theta) ** 2))
        best = int(np.nanargmin(errors))
        if np.sum(np.array(errors[best:]) > (1 + 1e-5) * errors[best]) >= PATIENCE:
            break
    rivals = [
        fit
        for fit, error in zip(fits, errors, strict=True)
        if error <= (1 + TIE) * errors[best] or (fit.is_tied and error <= 1.2 * errors[best])
    ]
    # MCP and SCAD give one fit over a range of λ.
    differ = (
        not np.allclose(fit.theta, fits[best].theta, 0, 1e-8)
        for fit in rivals
        if fit is not fits[best]
    )
    return fits[best]._replace(is_tied=any(fit.is_tied for fit in rivals) or any(differ))
