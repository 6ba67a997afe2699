"""Run an estimator over all coalitions, by rounds on a working set of them.

The estimator sees a listed library of a few hundred columns, each with a prior for its size. Each
round admits what the last fit's residual wants, and fits again, until the fit gains nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcsg_jax.device.arrays import choose, dot, put_each, take, take_each
from pcsg_jax.device.loops import while_loop
from pcsg_jax.device.sparse import nonzeros
from pcsg_jax.estimators.parts.working_set import admit
from pcsg_jax.estimators.result import Fit, Status, has_estimate, make_fit
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.search.beam import BEAM_WIDTH, MOST_LEVELS, Coalitions, Wanted, wanted_by
from pcsg_jax.model.storage import Packed
from pcsg_jax.model.unlisted import Members, prior_of

_MOST_ROUNDS = 64


class SearchState(NamedTuple):
    working_set: Coalitions
    fit: Fit  # on the working set
    number: Int[Array, ""]
    has_gained: Bool[Array, ""]


def working_set_size(capacity: int) -> int:
    """For supports of up to `capacity` coalitions: those, their neighbours and the beam."""
    return BEAM_WIDTH * MOST_LEVELS + max(2 * capacity, 64)


def search(call: Call, prior: str, present: Packed, y: Float[Array, " T"]) -> tuple[Members, Fit]:
    """The coalitions found, in `call.max_nonzeros` slots, and the fit over those slots.

    `present` has a column for each agent. `prior` is the estimator's `column_prior`.
    """
    assert call.max_nonzeros is not None
    capacity, ones = call.max_nonzeros, present.row_scale

    def support_of(state: SearchState) -> tuple[Members, Array]:
        slots, values = nonzeros(jnp.nan_to_num(state.fit.theta), capacity)
        return take_each(state.working_set.members, slots) & (values != 0)[:, None], values

    def run_round(state: SearchState) -> SearchState:
        before = state.fit
        fitted = state.working_set.design(present).sparse_matvec(before.theta)
        residual, size = (y - before.intercept) * ones - fitted, jnp.sum(before.support)
        offered = wanted_by(residual, present, support_of(state)[0], size, call.intercept)
        working_set = _admitting(state.working_set, before.support, offered)
        fit = call(
            working_set.design(present), y, **{prior: prior_of(working_set.members, y.dtype)}
        )

        # A search may end lower from another start. The fit before stands, for its slots are kept.
        is_worse = fit.log_posterior <= before.log_posterior  # never, for a method without one
        goes_on = jnp.any(fit.support != before.support) & ~is_worse & has_estimate(fit.status)
        is_cut_short = fit.status == Status.CAPACITY_REACHED
        fit = choose(is_worse, before, fit)
        fit = fit._replace(status=jnp.where(is_cut_short, Status.CAPACITY_REACHED, fit.status))
        return SearchState(working_set, fit, state.number + 1, goes_on)

    def unfinished(state: SearchState) -> Array:
        return state.has_gained & (state.number < _MOST_ROUNDS)

    slots = working_set_size(capacity)
    nothing = make_fit(jnp.zeros(slots, y.dtype), call.intercept * dot(ones / ones.sum(), y))
    first = SearchState(Coalitions.empty(slots, present), nothing, jnp.int32(0), jnp.bool(True))
    end = while_loop(unfinished, run_round, first)
    members, values = support_of(end)
    status = jnp.where(end.has_gained, Status.ITERATION_LIMIT, end.fit.status)
    theta = jnp.where(has_estimate(status), values, jnp.nan)
    return members, end.fit._replace(theta=theta, support=values != 0, status=status)


def _admitting(members: Coalitions, in_use: Array, offered: Wanted) -> Coalitions:
    is_same = (members.hashes[:, None] == offered.coalitions.hashes) & (offered.gains > 0)
    scores = jnp.where(is_same.any(axis=0), 0, offered.gains)

    def place(members: Coalitions, slot: Array, candidate: Array) -> Coalitions:
        return put_each(members, slot, jax.tree.map(lambda x: take(x, candidate), offered[0]))

    is_filled, is_wanted = members.hashes != 0, in_use | is_same.any(axis=1)
    return admit(members, is_filled, is_wanted, scores, min(len(scores), len(in_use)), place)
