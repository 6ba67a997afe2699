"""The phase transition of ℓ1 minimisation (Donoho and Tanner; Amelunxen et al. 2014)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcsg_jax.common.errors import InputError

_BISECTIONS = 80
_LARGEST_TAU = 40.0


def l1_transition(sparsity: ArrayLike, positive: bool = False) -> float | NDArray[np.float64]:
    """The T/m from which basis pursuit recovers θ* from a large, noiseless Gaussian design.

    With ε = K/m, it is the minimum over τ ≥ 0 of ε(1 + τ²) + 2(1 - ε)[(1 + τ²)Φ(-τ) - τφ(τ)].

    Args:
        sparsity: ε, from 0 to 1; one number or an array.
        positive: Whether θ ≥ 0 is known and required. That drops the factor 2.

    Returns:
        T/m, in the shape of `sparsity`.

    >>> round(l1_transition(0.1), 4)
    0.3288
    """
    from scipy.special import ndtr

    epsilon = np.asarray(sparsity, float)
    if not np.all((epsilon >= 0) & (epsilon <= 1)):
        raise InputError(f"The sparsity is K/m, from 0 to 1, not {sparsity!r}.")
    nulls = (1 if positive else 2) * (1 - epsilon)

    # The function is convex in τ, so its slope has one root.
    low, high = np.zeros_like(epsilon), np.full_like(epsilon, _LARGEST_TAU)
    for _ in range(_BISECTIONS):
        tau = (low + high) / 2
        density, tail = np.exp(-(tau**2) / 2) / np.sqrt(2 * np.pi), ndtr(-tau)
        rises = epsilon * tau + nulls * (tau * tail - density) >= 0
        low, high = np.where(rises, low, tau), np.where(rises, tau, high)
    value = epsilon * (1 + tau**2) + nulls * np.maximum((1 + tau**2) * tail - tau * density, 0)
    return value if value.ndim else float(value)
