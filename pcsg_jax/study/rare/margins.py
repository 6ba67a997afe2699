"""How close a fit comes to missing the support. A margin is at most 0 exactly where it misses."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcsg_jax.device.arrays import epsilon, first_largest, take
from pcsg_jax.device.loops import repeat, when
from pcsg_jax.errors import InputError
from pcsg_jax.estimators import bgcp
from pcsg_jax.estimators.parts.checks import checked_data
from pcsg_jax.estimators.parts.problem import Problem
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.call import Call
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.recipes import Bgcp, Fista

# From a method's stages, the options for this replicate, X, y and the true support.
Margin = Callable[[Sequence[Call], dict[str, Any], Any, Array, Bool[Array, " m"]], Array]

_WON_TIE = 1e-30


def greedy_margin(
    stages: Sequence[Call], told: dict[str, Any], X: Any, y: Array, is_true: Array
) -> Float[Array, ""]:
    """The least lead, over BGCP's K steps, of the best true column over the best false one.

    As differences of cosines with the residual, the leads of all steps are on one scale.
    """
    call, k = stages[0], jnp.count_nonzero(is_true)
    problem = Problem.pose(*checked_data(X, y), call.options["intercept"])
    capacity = min(call.capacity, *problem.X.shape)

    def watch(turn: Array, carry: tuple[bgcp.BgcpState, Array]) -> tuple[bgcp.BgcpState, Array]:
        before, least = carry
        scores = jnp.abs(before.factor.correlations)
        lead = jnp.max(jnp.where(is_true, scores, 0)) - jnp.max(jnp.where(is_true, 0, scores))
        lead /= jnp.sqrt(jnp.maximum(before.factor.rss, epsilon()))
        after = bgcp.step(problem, k, turn, before)
        is_right = take(is_true, first_largest(scores)) & take(after.factor.filled, turn)
        lead = jnp.where(is_right, jnp.maximum(lead, _WON_TIE), jnp.minimum(lead, 0))
        return after, jnp.minimum(least, lead)

    start = bgcp.BgcpState.initial(problem, capacity), (k <= capacity).astype(y.dtype)
    return repeat(jnp.minimum(k, capacity), capacity, watch, start)[1]


def lasso_margin(
    stages: Sequence[Call], told: dict[str, Any], X: Any, y: Array, is_true: Array
) -> Float[Array, ""]:
    """The least true |θ̂_j| less the largest false one, or less the threshold if that is more."""
    problem = Problem.pose(*checked_data(X, y), stages[0].options["intercept"])
    unpruned = told | {"keep": None, "threshold": None, "refit": False}
    fit = stages[0](*problem, **unpruned)
    if len(stages) > 1:
        is_cramped = fit.status == Status.CAPACITY_REACHED
        fit = when(is_cramped, lambda _: stages[-1](*problem, **unpruned), fit)
    sizes = jnp.nan_to_num(jnp.abs(fit.theta))
    rival = jnp.maximum(
        jnp.max(jnp.where(is_true, 0, sizes)), stages[0].options.get("threshold", 0)
    )
    return jnp.min(jnp.where(is_true, sizes, jnp.finfo(sizes.dtype).max)) - rival


def margin_of(method: Method) -> Margin:
    options = method.options
    if not isinstance(options, Bgcp | Fista):
        raise InputError(
            f"methods: rare cannot take {method.name}. It has margins only for bgcp, and for fista "
            'and ista with keep = "k".'
        )
    if options.is_tuned():
        raise InputError(f"options.{method.name}.tune: rare needs a method that is told K.")
    if isinstance(options, Fista):
        if options.keep != "k":
            raise InputError(f'rare needs keep = "k" in [options.{method.name}].')
        return lasso_margin
    if options.k_max is not None or options.eta:
        raise InputError(f"rare needs {method.name} to take K steps. Leave out k_max and eta.")
    return greedy_margin
