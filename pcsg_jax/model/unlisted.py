"""All coalitions of some agents, of which only a few are ever written down.

A design of the agents alone then stands for the whole library: a coalition is active in the
episodes that all its members attend.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Design, Packed
from pcsg_jax.model.storage.packed import ALL_ROWS, pack

ALL = "all"
MAX_UNLISTED_AGENTS = 1024

Members = Bool[Array, "k n"]  # a row for each coalition; one without members is an empty slot


def check_agent_count(agents: int) -> None:
    if agents > MAX_UNLISTED_AGENTS:
        raise InputError(
            f"All coalitions can be searched among {MAX_UNLISTED_AGENTS:,} agents, not {agents:,}."
        )


@cache
def log_size_prior(agents: int) -> NDArray[np.float64]:
    """For each size s from 0, the log prior probability of one coalition: 1 / (2ˢ C(n, s)).

    All those of one size then have 2⁻ˢ together, so a larger coalition must earn its place.

    >>> np.exp(log_size_prior(4)).round(4).tolist()
    [0.0, 0.125, 0.0417, 0.0312, 0.0625]
    """
    ways = (math.comb(agents, size) << size for size in range(1, agents + 1))
    return np.array([-math.inf, *(-math.log(each) for each in ways)])


def prior_of(members: Members, dtype: Any) -> Float[Array, " k"]:
    """Each coalition's prior probability, and 0 for an empty slot."""
    by_size = np.exp(log_size_prior(members.shape[1])).astype(dtype)
    return jnp.asarray(by_size)[jnp.sum(members, axis=1)]


def active_words(present: UInt32[Array, "W n"], members: Members) -> UInt32[Array, "W k"]:
    """The packed columns of these coalitions, from those of the agents."""

    def also(words: Array, agent: tuple[Array, Array]) -> tuple[Array, None]:
        column, is_member = agent
        return words & jnp.where(is_member, column[:, None], ALL_ROWS), None

    everywhere = jnp.where(members.any(axis=1), ALL_ROWS, jnp.zeros_like(present[:, :1]))
    return lax.scan(also, everywhere, (present.T, members.T))[0]


def design_of(members: Members, present: Design) -> Packed:
    """The columns of these coalitions, from a design with one for each agent."""
    agents = present.storage
    assert isinstance(agents, Packed)
    return replace(agents, words=active_words(agents.words, members))


def packed_members(members: Members) -> UInt32[Array, "k words"]:
    """With a bit for each agent."""
    return pack(members.T).T


def listed(agents: tuple[Any, ...], packed: NDArray[np.uint32]) -> tuple[Library, NDArray[Any]]:
    """The library of the distinct coalitions among these packed members, and where each is in it.

    An empty slot gets the place of any coalition.
    """
    rows = np.array(packed.reshape(-1, packed.shape[-1]), "<u4", order="C")
    rows[~rows.any(axis=1), 0] = 1
    distinct, places = np.unique(rows.view(f"V{rows.strides[0]}").ravel(), return_inverse=True)
    flags = np.unpackbits(distinct.view(np.uint8).reshape(len(distinct), -1), 1, bitorder="little")
    library = Library.from_sizes(agents, flags.sum(axis=1, dtype=np.int64), np.nonzero(flags)[1])
    return library, places.reshape(packed.shape[:-1])
