"""Bounds on the restricted eigenvalue, which itself is intractable.

κ is the least ‖Xu‖ / (√T ‖u_S‖₂) over the cone ‖u_Sᶜ‖₁ ≤ 3‖u_S‖₁.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from pcsg_jax.device.arrays import dot
from pcsg_jax.device.sparse import spread
from pcsg_jax.estimators.parts.linear import largest_eigenvalue
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.theory.gram import normalized
from pcsg_jax.theory.support import SupportGram

CONE_WIDTH = 3
_WHOLE_GRAM_UP_TO = 1024
_TRUSTED_INVERSE_BELOW = 1e3


def restricted_eigenvalue_lower(
    X: Any, support: Any, intercept: bool = False, *, k_max: int | None = None
) -> Float[Array, ""]:
    """A proved lower bound on κ; 0 where neither of two arguments gives one.

    One projects Xu on the span of S, where the cone limits what the other columns can cancel.
    The other drops the cone, and so needs T ≥ m.

    Args:
        X: The design, (T, m).
        support: S, as an (m,) array that is not zero on it.
        intercept: Whether to centre the columns, as a fit with an intercept does.
        k_max: A static bound on the size of the support, for use under `jit`.

    Returns:
        That number, as a scalar array.

    >>> X = [[1, 1], [1, -1], [1, 1], [1, 1]]
    >>> print(restricted_eigenvalue_lower(X, [1, 0]).round(2))
    0.87
    """
    design = normalized(X, intercept)
    gram = SupportGram.of(design, support, k_max)
    reach = jnp.linalg.norm(gram.times_power(-0.5, gram.across), axis=0).max()
    weakest = jnp.sqrt(jnp.maximum(gram.eigenvalues[0], 0))
    bound = jnp.maximum(weakest - CONE_WIDTH * jnp.sqrt(gram.filled.sum()) * reach, 0)
    rows, coalitions = design.shape
    if coalitions <= min(rows, _WHOLE_GRAM_UP_TO):
        factor = jnp.linalg.cholesky(design.gram() + jnp.diag(~design.usable))
        inverse = solve_triangular(factor, jnp.eye(coalitions), lower=True)
        of_support = jnp.where(gram.filled, inverse[:, gram.indices], 0)
        free = jax.lax.rsqrt(jnp.linalg.eigvalsh(dot(of_support.T, of_support))[-1])
        trusted = jnp.sum(inverse**2, axis=0).max() < _TRUSTED_INVERSE_BELOW
        bound = jnp.where(trusted & gram.filled.any(), jnp.maximum(bound, free), bound)
    return gram.where_defined(bound, 0)


def restricted_eigenvalue_upper(
    X: Any, support: Any, intercept: bool = False, *, k_max: int | None = None, steps: int = 100
) -> Float[Array, ""]:
    """An upper bound on κ: the lowest ratio that projected gradient descent meets in the cone.

    κ is the least ‖Xu‖/(√T ‖u_S‖₂) over ‖u_Sᶜ‖₁ ≤ 3‖u_S‖₁.

    Args:
        X: The design, (T, m).
        support: S, as an (m,) array that is not zero on it.
        intercept: Whether to centre the columns, as a fit with an intercept does.
        k_max: A static bound on the size of the support, for use under `jit`.
        steps: The steps of the descent.

    Returns:
        That number, as a scalar array.

    >>> X = [[1, 1], [1, -1], [1, 1], [1, 1]]
    >>> print(restricted_eigenvalue_upper(X, [1, 0]).round(2))
    0.87
    """
    design = normalized(X, intercept)
    gram = SupportGram.of(design, support, k_max)
    lowest = jnp.where(gram.filled.any(), _lowest_ratio(design, gram, steps), 1)
    return gram.where_defined(lowest, 0)


@partial(jax.jit, static_argnames="steps")
def _lowest_ratio(design: Standardized, gram: SupportGram, steps: int) -> Array:
    import optax

    def gram_times(u: Array) -> Array:
        return design.rmatvec(design.matvec(u))

    def into_cone(u: Array) -> Array:
        inside, outside = jnp.where(gram.mask, u, 0), jnp.where(gram.mask, 0, u)
        outside = optax.projections.projection_l1_ball(outside, CONE_WIDTH * jnp.abs(inside).sum())
        return (inside + outside) / jnp.linalg.norm(inside)

    weakest = jnp.where(gram.filled, gram.eigenvectors[:, 0] + 1e-3, 0)
    start = into_cone(spread(weakest, gram.indices, design.shape[1]))
    optimizer = optax.sgd(1 / largest_eigenvalue(gram_times, start), momentum=0.9)

    def step(state: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        u, optimizer_state = state
        image = design.matvec(u)
        squared = dot(image, image)
        gradient = design.rmatvec(image) - squared * jnp.where(gram.mask, u, 0)
        updates, optimizer_state = optimizer.update(gradient, optimizer_state)
        return (into_cone(optax.apply_updates(u, updates)), optimizer_state), squared

    _, squares = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return jnp.sqrt(jnp.nanmin(squares))
