"""The path of one replicate where every coalition is a candidate.

Each replicate is scored on a library of its own: the true coalitions, and then those found.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.search.rounds import search
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.designs.among import Among
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.unlisted import Members, design_of, packed_members
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scores


@pytree
class UnlistedReplicates(Replicates):
    """The data model's design has a column for each agent, and its truth has `members`."""

    column_prior: str = static()

    def fit(self, call: Call, number: Int[Array, ""]) -> Scores:
        present, true, data = draw_unlisted(self.model, number, self.design)
        call = call.told(**self.quantities(number, data))
        found, fit = search(call, self.column_prior, present, data.payoffs)

        # A true coalition that was found takes its estimate, and leaves the other slot empty.
        is_same = jnp.all(packed_members(true)[:, None] == packed_members(found), axis=2)
        is_same &= fit.support
        is_true = is_same.any(axis=0)
        theta = jnp.append(jnp.sum(is_same * fit.theta, axis=1), ~is_true * fit.theta)
        fit = fit._replace(
            theta=theta, support=jnp.append(is_same.any(axis=1), fit.support & ~is_true)
        )
        members = jnp.concatenate([true, found & ~is_true[:, None]])
        data = data._replace(theta=jnp.pad(data.theta, (0, len(found))))
        scores = replace(self, model=_on(self.model, members)).score(number, data, fit)

        share = 2.0 ** -present.shape[1]  # of one coalition: m itself may overflow
        is_null = data.theta == 0
        null_share = jnp.maximum(1 - (jnp.sum(~is_null) + 1) * share, share)
        return scores._replace(
            null_estimate=(jnp.sum(is_null * theta) * share / null_share).astype(theta.dtype),
            members=packed_members(members) if self.keeps_values else None,
        )


def draw_unlisted(
    model: DataModel, number: Array, shared: Design | None
) -> tuple[Packed, Members, Replicate]:
    """Who came, the true coalitions, and the data with only those for a library."""
    present, truth = (shared or model.draw_design(number)).storage, model.truth
    assert isinstance(present, Packed) and hasattr(truth, "members")
    members = truth.members(model.truth_key(number))
    return present, members, _on(model, members).draw(number, design_of(members, present))


def _on(model: DataModel, members: Members) -> DataModel:
    presence: Any = model.design
    return replace(model, design=Among(presence, members))
