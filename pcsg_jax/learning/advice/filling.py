"""Teams of one exact size, built greedily from parts that are worth keeping together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcsg_jax.csg.game import incidence
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.model.library import Library


def full_teams(
    parts: Library, library: Library, gains: Floats, size: int, clashes: Any
) -> Iterator[Indices]:
    """Each takes the part that adds most for each member, until it is full. The best comes first.

    No two of its agents clash.
    """
    members, is_single = incidence(parts), library.sizes == 1
    alone = members @ (incidence(library).T @ (gains * is_single))
    larger, values = library.take(np.flatnonzero(~is_single)), gains[~is_single]
    inside = (members @ incidence(larger).T).toarray()
    rivals = (members @ clashes @ members.T).toarray() > 0
    is_free = np.ones(len(parts), bool)
    while True:
        chosen: list[int] = []
        while room := size - parts.sizes[chosen].sum():
            present = inside[chosen].sum(axis=0)
            fits = (parts.sizes <= room) & is_free & ~rivals[chosen].any(axis=0)
            if not fits.any():
                return
            added = alone + ((present + inside == larger.sizes) & (inside > 0)) @ values
            chosen.append(int(np.argmax(np.where(fits, added / parts.sizes, -np.inf))))
            is_free[chosen[-1]] = False
        yield np.sort(parts.take(chosen).members)
