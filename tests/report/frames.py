"""Summaries that are made up, so that no test of a figure or a table needs a fit."""

import pandas as pd

LAMBDAS = [0.01, 0.1, 1.0]
HOSTILE = r"_my $x$ & 5% #1 {a} ~^\ <b>"


def sweep():
    """The Lasso over λ, and a rival without that option, at two sizes."""
    methods = [*(("fista", lam) for lam in LAMBDAS), ("bgcp", None)]
    rows = []
    for episodes in (20, 40):
        for place, (method, lam) in enumerate(methods):
            share, mse = 0.1 * place + episodes / 100, (1 + place) / episodes
            row = {"method": method, "episodes": episodes, "lam": lam}
            row |= {"p_support": share, "p_support_low": share - 0.04}
            rows.append(row | {"p_support_high": share + 0.05, "mse_mean": mse, "mse_se": mse / 20})
    return pd.DataFrame(rows)


def estimates(name, values, **axes):
    """From a (value, low, high) for each row."""
    ends = pd.DataFrame(values, columns=[name, f"{name}_low", f"{name}_high"], dtype=float)
    return pd.concat([pd.DataFrame(axes), ends], axis="columns")
