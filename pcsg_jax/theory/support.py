"""Conditions on how the columns outside a support relate to those inside."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import dot
from pcsg_jax.estimators.parts.problem import Standardized, span_tolerance
from pcsg_jax.theory.gram import normalized


class SupportGram(NamedTuple):
    """The support's part of the Gram matrix. Spare slots hold a harmless identity."""

    mask: Bool[Array, " m"]
    indices: Int[Array, " k"]
    filled: Bool[Array, " k"]
    across: Float[Array, "k m"]  # G_S·, with the support's own columns zeroed
    eigenvalues: Float[Array, " k"]  # of G_SS, rising
    eigenvectors: Float[Array, "k k"]

    @classmethod
    def of(cls, design: Standardized, support: Any, k_max: int | None) -> "SupportGram":
        mask = jnp.asarray(support) != 0
        if mask.shape != design.shape[1:]:
            raise InputError(f"The support must have shape {design.shape[1:]}, not {mask.shape}.")
        if k_max is None and isinstance(support, jax.core.Tracer):
            raise InputError("Under jit or vmap, give k_max: a bound on the size of the support.")
        if k_max is None:
            with jax.ensure_compile_time_eval():
                k_max = int(jnp.count_nonzero(jnp.asarray(support)))
        (indices,) = jnp.nonzero(mask, size=max(k_max, 1), fill_value=-1)
        filled = indices >= 0
        rows = jnp.where(filled[:, None], jax.vmap(design.gram_row)(indices), 0)
        within = jnp.where(filled, rows[:, indices], 0) + jnp.diag(~filled)
        return cls(mask, indices, filled, jnp.where(mask, 0, rows), *jnp.linalg.eigh(within))

    def times_power(self, power: float, matrix: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """G_SS to this power, times a matrix."""
        scales = jnp.maximum(self.eigenvalues, span_tolerance()) ** power
        return dot(self.eigenvectors * scales, dot(self.eigenvectors.T, matrix))

    def where_defined(self, value: Array, if_singular: Any) -> Array:
        """NaN where k_max was too small, and `if_singular` for dependent support columns."""
        value = jnp.where(self.eigenvalues[0] > span_tolerance(), value, if_singular)
        return jnp.where(self.mask.sum() > len(self.indices), jnp.nan, value)


def exact_recovery(
    X: Any, support: Any, intercept: bool = False, *, k_max: int | None = None
) -> Float[Array, ""]:
    """Tropp's constant, the largest ‖X_S⁺ X_j‖₁ outside S.

    Below 1, BGCP finds every θ* on S from noiseless payoffs.

    Args:
        X: The design, (T, m).
        support: S, as an (m,) array that is not zero on it.
        intercept: Whether to centre the columns, as a fit with an intercept does.
        k_max: A static bound on the size of the support, for use under `jit`.

    Returns:
        That number, as a scalar array.

    >>> print(exact_recovery([[1, 0, 3], [0, 1, 4]], [1, 1, 0]).round(2))
    1.4
    """
    gram = SupportGram.of(normalized(X, intercept), support, k_max)
    return gram.where_defined(jnp.abs(gram.times_power(-1, gram.across)).sum(axis=0).max(), jnp.inf)


def irrepresentable(
    X: Any, theta: Any, intercept: bool = False, *, k_max: int | None = None
) -> Float[Array, ""]:
    """The largest |G_jS G_SS⁻¹ sign(θ_S)| outside S. The Lasso's exact support needs it below 1.

    G is the Gram matrix of `X`.

    Args:
        X: The design, (T, m).
        theta: θ*, (m,).
        intercept: Whether to centre the columns, as a fit with an intercept does.
        k_max: A static bound on the size of the support, for use under `jit`.

    Returns:
        That number, as a scalar array.

    >>> X = [[1, 1], [1, -1], [1, 1], [1, 1]]
    >>> print(irrepresentable(X, [1.0, 0.0]).round(2))
    0.5
    """
    gram = SupportGram.of(normalized(X, intercept), theta, k_max)
    signs = jnp.where(gram.filled, jnp.sign(jnp.asarray(theta, float))[gram.indices], 0)
    return gram.where_defined(jnp.abs(dot(signs, gram.times_power(-1, gram.across))).max(), jnp.inf)
