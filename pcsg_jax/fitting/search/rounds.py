"""Run an estimator over all coalitions, by rounds on a working set of them.

The estimator sees a listed library of a few hundred columns, each with a prior for its size. Each
round admits what the last fit's residual wants, and fits again, until the fit gains nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcsg_jax.device.arrays import choose, dot, put_each, take, take_each
from pcsg_jax.device.loops import while_loop
from pcsg_jax.device.sparse import nonzeros
from pcsg_jax.estimators.parts.working_set import admit
from pcsg_jax.estimators.result import Fit, Status, has_estimate, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.search.beam import BEAM_WIDTH, MOST_LEVELS, Coalitions, Wanted, wanted_by
from pcsg_jax.model.storage import Packed
from pcsg_jax.model.unlisted import Members, prior_of

MOST_ROUNDS = 64


class SearchRound(NamedTuple):
    """If the last one `goes_on`, the rounds ran out."""

    working_set: Any
    fit: Any
    number: Any
    goes_on: Any


def grow_working_set(
    admit: Callable[[Any, Any], Any],
    refit: Callable[[Any, Any], tuple[Any, Any]],
    working_set: Any,
    fit: Any,
    most_rounds: int = MOST_ROUNDS,
    on_host: bool = False,
) -> SearchRound:
    """The loop of a study's search, and `on_host` that of `learn`.

    Both functions take the working set and the last fit. `admit` returns the next working set, and
    `refit` the fit on it, and whether that calls for another round.
    """

    def run_round(state: SearchRound) -> SearchRound:
        working_set = admit(state.working_set, state.fit)
        fit, goes_on = refit(working_set, state.fit)
        return SearchRound(working_set, fit, state.number + 1, goes_on)

    def unfinished(state: SearchRound) -> Any:
        return state.goes_on & (state.number < most_rounds)

    state = SearchRound(working_set, fit, np.int32(0), np.True_)
    if not on_host:
        return while_loop(unfinished, run_round, state)
    while unfinished(state):
        state = run_round(state)
    return state


def working_set_size(capacity: int) -> int:
    """For supports of up to `capacity` coalitions: those, their neighbours and the beam."""
    return BEAM_WIDTH * MOST_LEVELS + max(2 * capacity, 64)


def search(call: Call, prior: str, present: Packed, y: Float[Array, " T"]) -> tuple[Members, Fit]:
    """The coalitions found, in `call.max_nonzeros` slots, and the fit over those slots.

    `present` has a column for each agent. `prior` is the estimator's `column_prior`.
    """
    assert call.max_nonzeros is not None
    capacity, ones = call.max_nonzeros, present.row_scale

    def support_of(working_set: Coalitions, fit: Fit) -> tuple[Members, Array]:
        slots, values = nonzeros(jnp.nan_to_num(fit.theta), capacity)
        return take_each(working_set.members, slots) & (values != 0)[:, None], values

    def admit_wanted(working_set: Coalitions, fit: Fit) -> Coalitions:
        fitted = working_set.design(present).sparse_matvec(fit.theta)
        residual, size = (y - fit.intercept) * ones - fitted, jnp.sum(fit.support)
        chosen = support_of(working_set, fit)[0]
        offered = wanted_by(residual, present, chosen, size, call.intercept)
        return _admitting(working_set, fit.support, offered)

    def refit(working_set: Coalitions, before: Fit) -> tuple[Fit, Array]:
        fit = call(
            working_set.design(present), y, **{prior: prior_of(working_set.members, y.dtype)}
        )

        # A search may end lower from another start. The fit before stands, for its slots are kept.
        is_worse = fit.log_posterior <= before.log_posterior  # never, for a method without one
        goes_on = jnp.any(fit.support != before.support) & ~is_worse & has_estimate(fit.status)
        is_cut_short = fit.status == Status.CAPACITY_REACHED
        fit = choose(is_worse, before, fit)
        fit = fit._replace(status=jnp.where(is_cut_short, Status.CAPACITY_REACHED, fit.status))
        return fit, goes_on

    slots = working_set_size(capacity)
    nothing = make_fit(jnp.zeros(slots, y.dtype), call.intercept * dot(ones / ones.sum(), y))
    end = grow_working_set(admit_wanted, refit, Coalitions.empty(slots, present), nothing)
    members, values = support_of(end.working_set, end.fit)
    status = jnp.where(end.goes_on, Status.ITERATION_LIMIT, end.fit.status)
    theta = jnp.where(has_estimate(status), values, jnp.nan)
    return members, end.fit._replace(theta=theta, support=values != 0, status=status)


def _admitting(members: Coalitions, in_use: Array, offered: Wanted) -> Coalitions:
    is_same = (members.hashes[:, None] == offered.coalitions.hashes) & (offered.gains > 0)
    scores = jnp.where(is_same.any(axis=0), 0, offered.gains)

    def place(members: Coalitions, slot: Array, candidate: Array) -> Coalitions:
        return put_each(members, slot, jax.tree.map(lambda x: take(x, candidate), offered[0]))

    is_filled, is_wanted = members.hashes != 0, in_use | is_same.any(axis=1)
    return admit(members, is_filled, is_wanted, scores, min(len(scores), len(in_use)), place)
