"""How alike the columns are. The Gram matrix is visited in blocks, and never held whole."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import first_largest
from pcsg_jax.estimators.parts.problem import Standardized, standardize
from pcsg_jax.model.storage import as_design

_BLOCK_ROWS = 64


def normalized(X: Any, intercept: bool) -> Standardized:
    return X if isinstance(X, Standardized) else standardize(as_design(X), intercept)


def nearest_columns(
    X: Any, intercept: bool = False, *, columns: Int[Array, " c"] | None = None
) -> tuple[Int[Array, " c"], Float[Array, " c"]]:
    """For each of `columns`, by default all, the other one most like it and their |correlation|.

    Args:
        X: The design, (T, m).
        intercept: Whether to centre the columns, as a fit with an intercept does.
        columns: The columns to ask about. By default, all.

    Returns:
        The other columns, and the sizes of their correlations.

    >>> nearest_columns([[1, 1, 0], [1, 1, 0], [0, 1, 1]])[0].tolist()
    [1, 0, 1]
    """
    design = normalized(X, intercept)
    return _nearest_columns(design, jnp.arange(design.shape[1]) if columns is None else columns)


@jax.jit
def _nearest_columns(design: Standardized, columns: Array) -> tuple[Array, Array]:
    positions = jnp.arange(design.shape[1])

    def nearest(column: Array) -> tuple[Array, Array]:
        likeness = jnp.where(positions == column, 0, jnp.abs(design.gram_row(column)))
        return first_largest(likeness), jnp.minimum(likeness.max(), 1)

    return jax.lax.map(nearest, columns, batch_size=_BLOCK_ROWS)


def coherence(X: Any, intercept: bool = False) -> Float[Array, ""]:
    """μ, the largest correlation between two columns. The paper asks for μ < 1/(2K - 1).

    Args:
        X: The design, (T, m).
        intercept: Whether to centre the columns, as a fit with an intercept does.

    Returns:
        That number, as a scalar array.

    >>> print(coherence([[1, 1], [1, 0], [1, 0], [1, 0]]).round(2))
    0.5
    """
    return nearest_columns(X, intercept)[1].max()


def gram_deviation(X: Any, population: Float[Array, "m m"]) -> Float[Array, ""]:
    """The largest entry of |XᵀX/T - Σ|, for the columns as they are.

    Args:
        X: The design, (T, m).
        population: Σ, (m, m).

    Returns:
        That number, as a scalar array.

    >>> X = [[1, 1], [1, -1], [1, 1], [1, 1]]
    >>> float(gram_deviation(X, jnp.eye(2)))
    0.5
    """
    design = as_design(X)
    return jnp.max(jnp.abs(design.gram() / design.episodes() - population))
