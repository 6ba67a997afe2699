"""Columns that are always fitted, beside the intercept."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.io.log import Variable
from pcsg_jax.io.members.lists import natural_key

MAX_CONTROL_TERMS = 1000


@dataclass(frozen=True)
class Control:
    """One term for a number, and one for each of a category's `levels` but the first.

    A term is its column less its mean, over its scale. For the sake of sparse products, a
    category's terms are left as they are.
    """

    name: str
    levels: list[str] | None
    means: NDArray[np.float64]
    scale: float = 1.0

    @classmethod
    def of(cls, name: str, values: Variable, weights: NDArray[np.float64]) -> "Control":
        if values.dtype != object:
            mean = np.average(values, weights=weights) if np.ptp(values) else values[0]
            return cls(name, None, np.array([mean]), float(np.ptp(values)) or 1.0)
        levels = sorted(set(values), key=natural_key)
        totals = np.bincount(pd.Index(levels).get_indexer(values), weights)
        return cls(name, levels, totals[1:] / weights.sum())

    @property
    def term_names(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.levels[1:]]

    def terms(self, values: Variable) -> Any:
        if self.levels is None:
            return csr_array((values[:, None] - self.means) / self.scale)
        codes = pd.Index(self.levels).get_indexer(values)
        rows = np.flatnonzero(codes > 0)
        known = csr_array(
            (np.ones(len(rows)), (rows, codes[rows] - 1)), (len(codes), len(self.means))
        )
        if codes.min() >= 0:
            return known
        new = listing(map(quoted, dict.fromkeys(values[codes < 0])))
        warnings.warn(
            f"{quoted(self.name)} has new values: {new}. They count as average.", stacklevel=5
        )
        return known + csr_array(codes[:, None] < 0) @ csr_array(self.means[None])


class Controls:
    """The intercept, and then the terms of each control, in the order of their names."""

    def __init__(self, columns: dict[str, Variable], weights: NDArray[np.float64]) -> None:
        self._each = [Control.of(name, columns[name], weights) for name in sorted(columns)]
        self.names = [name for control in self._each for name in control.term_names]
        if len(self.names) > min(MAX_CONTROL_TERMS, len(weights) - 3):
            widest = max(self._each, key=lambda control: len(control.means))
            raise InputError(
                f"The controls have {len(self.names):,} terms, {len(widest.means):,} of them from "
                f"{quoted(widest.name)}. The limit is {MAX_CONTROL_TERMS:,}, and 3 fewer than the "
                f"{len(weights):,} episodes."
            )

    def matrix(self, columns: dict[str, Variable], episodes: int) -> Any:
        terms = [control.terms(columns[control.name]) for control in self._each]
        return hstack([csr_array(np.ones((episodes, 1))), *terms], format="csr")

    @property
    def average(self) -> NDArray[np.float64]:
        """The terms of an average episode."""
        return np.concatenate([[1], *(c.means * bool(c.levels) for c in self._each)])

    @property
    def to_own_units(self) -> NDArray[np.float64]:
        """The matrix that turns the terms' coefficients into the intercept and the columns' own."""
        scales = np.concatenate([[1], *(np.full(len(c.means), c.scale) for c in self._each)])
        matrix = np.diag(1 / scales)
        matrix[0] -= np.concatenate([[0], *(c.means * (not c.levels) for c in self._each)]) / scales
        return matrix
