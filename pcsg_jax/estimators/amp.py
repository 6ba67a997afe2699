"""Approximate message passing (Donoho, Maleki and Montanari 2009)."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pcsg_jax.common.ranges import Count, Size
from pcsg_jax.estimators.base import Arguments, Estimator, Setting
from pcsg_jax.estimators.parts.checks import Data, Matrix, Vector, check_at_least_zero, checked_data
from pcsg_jax.estimators.parts.iteration import Approximation, iterate
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.parts.proximal import soft_threshold
from pcsg_jax.estimators.result import Fit, Status

_PATIENCE = 400  # where ‖θ‖₀ is near T, the iterates swing for long on their way to the end
_ALPHAS = np.linspace(0.005, 5, 1000)
# Half the risk of soft thresholding at each α, for a true value of zero and noise of variance 1.
_NULL_RISKS = (1 + _ALPHAS**2) * np.array(
    [math.erfc(a / 2**0.5) / 2 for a in _ALPHAS]
) - _ALPHAS * np.exp(-(_ALPHAS**2) / 2) / math.sqrt(2 * math.pi)


def amp(
    X: Matrix,
    y: Vector,
    alpha: ArrayLike | None = None,
    intercept: bool = False,
    *,
    max_iter: ArrayLike = 3000,
) -> Fit:
    """Repeat θ ← soft(θ + Xᵀz, α‖z‖/√T) and z ← y - Xθ + z ‖θ‖₀/T.

    It assumes a design of independent entries with mean zero, and may diverge on any other.

    Args:
        X: The design, (T, m). Its columns are scaled to norm 1 for the fit.
        y: The payoffs, (T,).
        alpha: The threshold, in units of the effective noise. By default, minimax for T/m.
        intercept: Whether to fit one.
        max_iter: The most steps.

    Returns:
        The fit. Its status is `DIVERGED` if the iteration ends with a worse fit than θ = 0.

    >>> X = np.random.default_rng(0).normal(size=(60, 100))
    >>> fit = amp(X, 3 * X[:, 7] - 2 * X[:, 42])
    >>> print(np.asarray(fit.theta, float)[[7, 42]].round(3))
    [ 3. -2.]
    """
    check_at_least_zero(alpha=alpha, max_iter=max_iter)
    return _amp(checked_data(X, y), alpha, max_iter, bool(intercept))


def minimax_alpha(undersampling: Float[Array, ""]) -> Float[Array, ""]:
    """The α at which state evolution recovers the largest K/T, at this T/m."""
    delta = jnp.minimum(undersampling, 1)
    sparsities = (1 - 2 * _NULL_RISKS / delta) / (1 + _ALPHAS**2 - 2 * _NULL_RISKS)
    return jnp.asarray(_ALPHAS, delta.dtype)[jnp.argmax(sparsities)]


@partial(jax.jit, static_argnames="intercept")
def _amp(data: Data, alpha: Array | None, max_iter: Array, intercept: bool) -> Fit:
    problem = X, y = Problem.pose(*data, intercept)
    multiplier = minimax_alpha(X.episodes / X.design.library_size()) if alpha is None else alpha

    def step(current: Approximation) -> Approximation:
        theta, _, z = current
        threshold = multiplier * jnp.linalg.norm(z) / jnp.sqrt(X.episodes)
        theta = soft_threshold(theta + X.rmatvec(z), threshold)
        residual = y.unit - X.matvec(theta)
        onsager = jnp.count_nonzero(theta) / X.episodes
        return Approximation(theta, residual, residual + onsager * z)

    start = Approximation(jnp.zeros_like(y.correlations), y.unit, y.unit)
    coefficients, status, steps = iterate(problem, step, start, max_iter, _PATIENCE)
    return problem.answer(coefficients, status, multiplier >= 0, iterations=steps)


def options(
    setting: Setting,
    *,
    alpha: Size | None = None,
    max_iter: Count = 3000,
    intercept: bool | None = None,
) -> Arguments:
    steps = setting.traced_count(max_iter)
    return {"alpha": alpha, "max_iter": steps, "intercept": setting.intercept(intercept)}


AMP = Estimator(
    amp,
    takes="standardized",
    options=options,
    statuses=(Status.DIVERGED,),
    colour="#000000",
    virtual=True,
)
