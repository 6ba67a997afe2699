"""What every design supplies."""

from typing import Any, Protocol

import numpy as np

from pcsg_jax.device.arrays import Index
from pcsg_jax.errors import InputError
from pcsg_jax.model.sampling import Key
from pcsg_jax.model.storage import Design


class DesignSampler(Protocol):
    """It may also have `finish(design)`, which gives the whole design a better storage."""

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        """`rows` episodes, from number `first` on, which is a multiple of 32.

        An episode should depend on the key and its number alone: a study asks for them in blocks.
        """


def probabilities(p: Any, count: int, noun: str) -> Any:
    chances = np.atleast_1d(np.asarray(p, float))
    if len(chances) not in (1, count):
        raise InputError(
            f"p has {len(chances):,} entries; give one, or one per {noun} ({count:,})."
        )
    return chances
