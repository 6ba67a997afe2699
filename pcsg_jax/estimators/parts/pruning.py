"""From a Lasso solution to a support: drop small coefficients, and undo the shrinkage."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pcsg_jax.device.arrays import epsilon, pytree, static
from pcsg_jax.device.sparse import among_largest
from pcsg_jax.estimators.parts.linear import Operator, conjugate_gradients


@pytree
class Pruning:
    threshold: ArrayLike | None
    keep: ArrayLike | None
    refit: bool = static()

    def apply(
        self,
        gram_times: Operator,
        Xty: Float[Array, " n"],
        coefficients: Float[Array, " n"],
        units: Float[Array, " n"],
    ) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        """The pruned coefficients, and whether their refit converged.

        Sizes are judged in the caller's units, as `coefficients * units`.
        """
        sizes = jnp.abs(coefficients) * units
        kept = sizes > (0 if self.threshold is None else self.threshold)
        if self.keep is not None:
            kept &= among_largest(sizes, self.keep)
        if not self.refit:
            return jnp.where(kept, coefficients, 0), jnp.bool(True)
        # Conjugate gradients need no static bound on the size of the support.
        refitted, _, converged = conjugate_gradients(
            lambda vector: kept * gram_times(vector),
            kept * Xty,
            tol=8 * epsilon(),
            max_iter=20 * jnp.sum(kept),
        )
        return refitted, converged
