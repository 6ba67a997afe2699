"""The paper's conditions and bounds, as pure functions that work under `jit` and `vmap`.

As in the paper, columns are judged at ‖X_j‖² = T, after centring if `intercept` is set. Functions
of a support take θ* or a mask; under `jit` they also need `k_max`, a bound on its size.
"""

from pcsg_jax.theory.bounds import (
    LassoBounds,
    cone_ratio,
    greedy_guarantee,
    lasso_bounds,
    minimum_signal,
    noise_event,
    noise_level,
    welfare_bound,
)
from pcsg_jax.theory.gram import coherence, gram_deviation, nearest_columns
from pcsg_jax.theory.population import population_gram
from pcsg_jax.theory.restricted import restricted_eigenvalue_lower, restricted_eigenvalue_upper
from pcsg_jax.theory.support import exact_recovery, irrepresentable
from pcsg_jax.theory.transition import l1_transition

__all__ = [
    "LassoBounds",
    "coherence",
    "cone_ratio",
    "exact_recovery",
    "gram_deviation",
    "greedy_guarantee",
    "irrepresentable",
    "l1_transition",
    "lasso_bounds",
    "minimum_signal",
    "nearest_columns",
    "noise_event",
    "noise_level",
    "population_gram",
    "restricted_eigenvalue_lower",
    "restricted_eigenvalue_upper",
    "welfare_bound",
]
