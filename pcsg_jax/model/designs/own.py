"""A design written by the user."""

from collections.abc import Callable
from typing import Any

from pcsg_jax.device.arrays import Index, pytree, static
from pcsg_jax.errors import InputError
from pcsg_jax.model.sampling import Key, plain_key
from pcsg_jax.model.storage import Design, as_design


@pytree
class OwnDesign:
    """A user's `function(key, episodes, coalitions)`, which returns a matrix or a `Design`."""

    function: Callable[..., Any] = static()
    coalitions: int = static()

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        design = as_design(self.function(plain_key(key), rows, self.coalitions))
        if design.shape != (rows, self.coalitions):
            raise InputError(f"The design has shape {design.shape}, not {(rows, self.coalitions)}.")
        return design

    def draw_whole(self, key: Key, episodes: Any, rows: int) -> Design:
        return self.draw(key, rows)  # there are no spare rows
