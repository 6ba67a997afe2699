"""A whole X that agrees with all that a fit has seen of a virtual design. Plain NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.model.virtual.coordinates import Coordinates

_ENTRIES_AT_ONCE = 1 << 22


def completed(
    known: Coordinates, true_columns: Any, theta: Any, payoffs: Any, seed: Any
) -> NDArray[np.floating]:
    """It has the distribution of a drawn design. `true_columns` is (K, T), in the order of θ*."""
    random, rank, episodes = np.random.default_rng(seed), int(known.rank), len(payoffs)
    support = np.flatnonzero(theta)
    noise = payoffs - theta[support].astype(float) @ true_columns
    spanning = random.standard_normal((rank, episodes))
    given = np.vstack([np.ones(episodes), true_columns, *([noise] if noise.any() else [])])[:rank]
    spanning[: len(given)] = given
    basis, factor = np.linalg.qr(spanning.T)
    basis *= np.copysign(1, np.diag(factor))

    X, width = np.empty((episodes, len(theta)), payoffs.dtype), -(-_ENTRIES_AT_ONCE // episodes)
    for first in range(0, len(theta), width):
        some = slice(first, first + width)
        rest = random.standard_normal(X[:, some].shape)
        if rank < episodes:
            rest -= basis @ (basis.T @ rest)
        rest *= np.sqrt(known.remainders[some] / np.sum(rest**2, axis=0))
        X[:, some] = basis @ known.table[:rank, some] + rest
    X[:, support] = true_columns.T
    return X
