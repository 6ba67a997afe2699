"""What methods, axes and measures are called in a figure or a LaTeX table."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pcsg_jax.common.errors import InputError
from pcsg_jax.report.tables import value_text
from pcsg_jax.report.tidy import METHOD, Tidy

_TITLES = {
    "episodes": "episodes T",
    "k": "support size K",
    "sigma": "noise σ",
    "size": "library size m",
    "snr": "signal-to-noise ratio",
    "rho": "correlation ρ",
    "undersampling": "undersampling T/m",
    "sparsity": "sparsity K/T",
    "p_support": "P(exact support)",
    "p_optimal": "P(optimal structure)",
    "p_recovered": "P(recovered)",
    "p_sign": "P(all signs right)",
    "p_fail": "P(missed support)",
    "gap": "mean welfare gap",
    "error_l1": "ℓ1 error",
    "error_l2": "ℓ2 error",
    "false_positives": "false positives",
    "false_negatives": "false negatives",
    "test_error": "test error / σ²",
    "nmse": "normalised squared error",
    "mse": "mean squared error",
    "fdp": "false share of the chosen",
    "tpr": "found share of the true",
    "f1": "F1 score",
    "support_size": "size of the fitted support",
    "duality_gap": "duality gap",
}
_SYMBOLS = {"episodes": "T", "k": "K", "sigma": "σ", "size": "m", "rho": "ρ", "snr": "SNR"}
# A method's own `k` or `size` is not the study's.
_OPTION_SYMBOLS = {"lam": "λ", "gamma": "γ", "alpha": "α"}


@dataclass(frozen=True)
class Wording:
    """`literal` makes text safe for the medium. Without `escape`, the labels bypass it."""

    tidy: Tidy
    labels: Mapping[Any, str]
    literal: Callable[[str], str] = str
    escape: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.labels, Mapping):
            raise InputError('`labels` maps names to text, as in {"fista": "Lasso"}.')

    def own(self, text: object) -> str:
        """Text that the user wrote for this figure or table."""
        return self.literal(str(text)) if self.escape else str(text)

    def title(self, key: str) -> str:
        """Of an axis or a measure."""
        usual = _OPTION_SYMBOLS if key in self.tidy.options else _TITLES
        default = self.tidy.titles.get(key) or usual.get(key.rpartition(".")[2], key)
        return self._labelled(default, key, f"{key}_mean", key.removeprefix("p_"))

    def value(self, value: Any) -> str:
        text = value_text(value)
        return self._labelled(text, text) if isinstance(value, str) else self.literal(text)

    def setting(self, values: Mapping[str, Any]) -> str:
        """Such as "Lasso (λ = 0.1), attendance". An axis that does not apply is left out."""
        given = {key: value for key, value in values.items() if not pd.isna(value)}
        if METHOD not in given:
            return self._pairs(given)
        name = given.pop(METHOD)
        options = {key: given.pop(key) for key in self.tidy.options if key in given}
        method = self.value(name)
        if options:
            spelt = ", ".join(f"{key}={value_text(value)}" for key, value in options.items())
            whole = self.labels.get(f"{name} ({spelt})")
            method = f"{method} ({self._pairs(options)})" if whole is None else self.own(whole)
        return ", ".join(filter(None, [method, self._pairs(given)]))

    def method_names(self, along: Collection[str]) -> pd.Series:
        """For each row, its method in plain text, without the options that are drawn along."""
        plain = Wording(self.tidy, self.labels if self.escape else {})
        axes = [axis for axis in self.tidy.method_axes if axis == METHOD or axis not in along]
        rows = self.tidy.frame[axes].to_dict("index")
        return pd.Series({row: plain.setting(values) for row, values in rows.items()}, dtype=object)

    def _pairs(self, values: Mapping[str, Any]) -> str:
        def pair(key: str, value: Any) -> str:
            if isinstance(value, str):
                return self.value(value)
            symbols = _OPTION_SYMBOLS if key in self.tidy.options else _SYMBOLS
            symbol = self._labelled(symbols.get(key.rpartition(".")[2], key), key)
            return f"{symbol} = {self.value(value)}"

        return ", ".join(pair(key, value) for key, value in values.items())

    def _labelled(self, default: str, *keys: str) -> str:
        found = [self.labels[key] for key in keys if key in self.labels]
        return self.own(found[0]) if found else self.literal(default)
