"""The working set: fit on a few columns, ask which others the residual wants, admit them, repeat.

It has a fixed number of slots, and three kinds of library feed it. A listed one scores its columns
by one scan, Xᵀr (`gram_cache.py`). A virtual Gaussian one answers the same scan, and draws a column
when it is admitted (`model/virtual/`). All coalitions answer by a beam search
(`fitting/search/`).
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcsg_jax.device.arrays import first_largest, put
from pcsg_jax.device.loops import repeat

Members = TypeVar("Members")


def admit(
    members: Members,
    is_filled: Bool[Array, " k"],
    is_wanted: Bool[Array, " k"],
    scores: Float[Array, " n"],
    most: int,
    place: Callable[[Members, Array, Array], Members],
) -> Members:
    """With up to `most` candidates, those of the highest positive scores, in the unwanted slots.

    A candidate that is a member already must have no positive score.
    `place(members, slot, candidate)` stores whatever is kept of a member.
    """
    # Empty slots go first, since a member that is idle now may be wanted again.
    priorities = jnp.where(is_wanted, 0, jnp.where(is_filled, 1.0, 2.0)).astype(scores.dtype)

    def admit_one(_: Array, state: tuple[Members, Array, Array]) -> tuple[Members, Array, Array]:
        members, priorities, scores = state
        slot, best = first_largest(priorities), first_largest(scores)
        return place(members, slot, best), put(priorities, slot, 0), put(scores, best, 0)

    count = jnp.minimum(jnp.minimum(jnp.sum(~is_wanted), jnp.sum(scores > 0)), most)
    return repeat(count, most, admit_one, (members, priorities, scores))[0]
