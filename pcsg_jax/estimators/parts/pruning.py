"""From a Lasso solution to a support: drop small coefficients, and undo the shrinkage."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import epsilon, first_largest, put, pytree, static
from pcsg_jax.device.loops import on_accelerator
from pcsg_jax.estimators.parts.linear import conjugate_gradients
from pcsg_jax.estimators.parts.proximal import Objective


@pytree
class Pruning:
    threshold: ArrayLike | None
    keep: ArrayLike | None
    refit: bool = static()

    def apply(
        self, objective: Objective, coefficients: Float[Array, " n"], units: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        """The pruned coefficients, and whether their refit converged.

        Sizes are judged in the caller's units, as `coefficients * units`.
        """
        sizes = jnp.abs(coefficients) * units
        kept = sizes > (0 if self.threshold is None else self.threshold)
        if self.keep is not None:
            kept &= _among_largest(sizes, self.keep)
        if not self.refit:
            return jnp.where(kept, coefficients, 0), jnp.bool(True)
        # Conjugate gradients need no static bound on the size of the support.
        refitted, _, converged = conjugate_gradients(
            lambda vector: kept * objective.gram_times(vector),
            kept * objective.payoff_correlations,
            tol=8 * epsilon(),
            max_iter=20 * jnp.sum(kept),
        )
        return refitted, converged


def _among_largest(sizes: Float[Array, " n"], count: ArrayLike) -> Bool[Array, " n"]:
    if on_accelerator():
        return jnp.argsort(jnp.argsort(-sizes)) < count

    def strike_one(_: Array, remaining: Array) -> Array:
        return put(remaining, first_largest(remaining), -1)

    return lax.fori_loop(0, jnp.minimum(count, jnp.count_nonzero(sizes)), strike_one, sizes) < 0
