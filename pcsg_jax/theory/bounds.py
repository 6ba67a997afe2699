"""Signal, noise, and what the theorems promise from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import divide_or_zero
from pcsg_jax.theory.gram import normalized


def column_scales(X: Any, intercept: bool = False) -> Float[Array, " m"]:
    """‖X_j‖/√T. A coefficient times this is on the paper's scale."""
    design = normalized(X, intercept)
    return divide_or_zero(1, design.inverse_norms * jnp.sqrt(design.episodes))


def minimum_signal(X: Any, theta: Any, intercept: bool = False) -> Float[Array, ""]:
    """θ_min on the paper's scale; infinite for an empty support.

    That is the least |θ_j| ‖X_j‖/√T.

    Args:
        X: The design, (T, m).
        theta: θ*, (m,).
        intercept: Whether to centre the columns, as a fit with an intercept does.

    Returns:
        That number, as a scalar array.

    >>> X = [[1, 1], [1, -1], [1, 1], [1, 1]]
    >>> print(minimum_signal(X, [3.0, -2.0]).round(2))
    2.0
    """
    theta = jnp.asarray(theta)
    return jnp.min(jnp.where(theta != 0, jnp.abs(theta) * column_scales(X, intercept), jnp.inf))


def noise_level(X: Any, noise: Any, intercept: bool = False) -> Float[Array, ""]:
    """The largest |X_jᵀε|/T, which should be of the order of σ√(log m / T).

    Args:
        X: The design, (T, m).
        noise: ε, (T,).
        intercept: Whether to centre the columns, as a fit with an intercept does.

    Returns:
        That number, as a scalar array.

    >>> X = [[1, 1], [1, -1], [1, 1], [1, 1]]
    >>> print(noise_level(X, [1, -1, 0, 0]).round(2))
    0.5
    """
    design = normalized(X, intercept)
    return jnp.abs(design.rmatvec(jnp.asarray(noise, float))).max() / jnp.sqrt(design.episodes)


def noise_event(X: Any, noise: Any, lam: ArrayLike, intercept: bool = False) -> Bool[Array, ""]:
    """Whether ‖Xᵀε/T‖∞ ≤ λ/2: the premise of the Lasso's bounds.

    Args:
        X: The design, (T, m).
        noise: ε, (T,).
        lam: λ.
        intercept: Whether to centre the columns, as a fit with an intercept does.

    Returns:
        A boolean scalar.

    >>> bool(noise_event([[1], [1]], [0.1, 0.3], lam=0.5))
    True
    """
    return 2 * noise_level(X, noise, intercept) <= lam


def cone_ratio(error: Any, support: Any) -> Float[Array, ""]:
    """‖Δ_Sᶜ‖₁ / ‖Δ_S‖₁. The cone condition says that it is at most 3.

    Args:
        error: Δ = θ̂ - θ*, (m,).
        support: S, as an (m,) array that is not zero on it.

    Returns:
        That number, as a scalar array.

    >>> float(cone_ratio([2.0, -1.0], [True, False]))
    0.5
    """
    sizes, mask = jnp.abs(jnp.asarray(error, float)), jnp.asarray(support) != 0
    outside = jnp.sum(jnp.where(mask, 0, sizes))
    return jnp.where(outside > 0, outside / jnp.sum(jnp.where(mask, sizes, 0)), 0)


def greedy_guarantee(
    theta_min: ArrayLike,
    coherence: ArrayLike,
    k: ArrayLike,
    sigma: ArrayLike,
    coalitions: int,
    episodes: ArrayLike,
) -> Float[Array, ""]:
    """The chance of an exact support that Ben-Haim, Eldar and Elad (2010) guarantee to BGCP.

    With Gaussian noise, θ_min (1 - (2K - 1)μ) ≥ 2σ√(2(1 + α) log m / T) gives at least
    1 - 1/(m^α √(π(1 + α) log m)). This takes the largest such α, and is 0 if none is above 0.

    Args:
        theta_min: The least true value, as `minimum_signal` gives it.
        coherence: μ.
        k: K.
        sigma: σ.
        coalitions: m.
        episodes: T.

    Returns:
        That number, as a scalar array.

    >>> print(greedy_guarantee(1.0, 0.1, k=2, sigma=1.0, coalitions=100, episodes=100).round(2))
    0.95
    """
    margin = jnp.asarray(theta_min) * (1 - (2 * jnp.asarray(k) - 1) * coherence)
    exponent = jnp.square(margin / sigma) * episodes / 8  # (1 + α) log m
    failure = coalitions * jnp.exp(-exponent) / jnp.sqrt(jnp.pi * exponent)
    holds = (margin > 0) & (exponent > jnp.log(coalitions))
    return jnp.where(holds, jnp.maximum(1 - failure, 0), 0)


class LassoBounds(NamedTuple):
    """Bounds on the Lasso's error Δ, on the paper's scale."""

    prediction: Array  # ‖XΔ‖²/T
    support_l2: Array  # ‖Δ_S‖₂
    l1: Array  # ‖Δ‖₁, and so the welfare gap
    false_positives: Array


def lasso_bounds(
    lam: ArrayLike, k: ArrayLike, kappa: ArrayLike, top_eigenvalue: ArrayLike = jnp.inf
) -> LassoBounds:
    """What holds wherever the noise event does, for any `kappa` at or below the true κ.

    The count of false positives also needs the largest eigenvalue of XᵀX/T, which the paper omits.

    Args:
        lam: λ.
        k: K.
        kappa: The restricted eigenvalue κ, or a lower bound on it.
        top_eigenvalue: The largest eigenvalue of XᵀX/T.

    Returns:
        The bounds on the prediction error, ‖Δ_S‖₂, ‖Δ‖₁ and the false positives.

    >>> float(lasso_bounds(lam=0.5, k=2, kappa=1.0).l1)
    24.0
    """
    lam, per_kappa = jnp.asarray(lam), 1 / jnp.square(kappa)
    return LassoBounds(
        prediction=36 * lam**2 * k * per_kappa,
        support_l2=6 * lam * jnp.sqrt(k) * per_kappa,
        l1=24 * lam * k * per_kappa,
        false_positives=144 * per_kappa * top_eigenvalue * k,
    )


def welfare_bound(estimate: Any, theta: Any) -> Float[Array, ""]:
    """‖θ̂ - θ*‖₁, which bounds the welfare gap. The paper has twice this.

    Args:
        estimate: θ̂, (m,).
        theta: θ*, (m,).

    Returns:
        That number, as a scalar array.

    >>> float(welfare_bound([1.5, 0.25], [2.0, 0.0]))
    0.75
    """
    return jnp.sum(jnp.abs(jnp.asarray(estimate) - jnp.asarray(theta)))
