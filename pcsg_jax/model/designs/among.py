"""The design of a few coalitions, from that of the agents alone."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcsg_jax.device.arrays import Index, dot, pytree, take
from pcsg_jax.device.sparse import sum_over_nonzeros
from pcsg_jax.model.designs.attendance import Attendance
from pcsg_jax.model.designs.base import Moments
from pcsg_jax.model.designs.log import LogRows
from pcsg_jax.model.sampling import Key
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.unlisted import Members, design_of


@pytree
class Among:
    """`presence` has a column for each agent. Unlike a library, `members` may be traced."""

    presence: Attendance | LogRows
    members: Members

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        return design_of(self.members, self.presence.draw(key, rows, first))

    def moments(self, theta: Array) -> Moments:
        if isinstance(self.presence, LogRows):
            present = Packed.from_matrix(self.presence.presence)
            values = design_of(self.members, present).sparse_matvec(theta)
            return jnp.mean(values), jnp.var(values)

        def all_attend(members: Members) -> Array:
            assert isinstance(self.presence, Attendance)
            return jnp.prod(jnp.where(members, self.presence.chance.on_device, 1), axis=1)

        def covariances(index: Index) -> Array:
            given_it = all_attend(self.members & ~take(self.members, index))
            return take(active, index) * (given_it - active)

        def times(vector: Array) -> Array:
            return dot(vector, jax.vmap(covariances)(jnp.arange(len(vector))))

        active = all_attend(self.members)
        return dot(active, theta), dot(theta, sum_over_nonzeros(theta, covariances, times))
