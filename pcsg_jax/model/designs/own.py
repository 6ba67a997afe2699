"""A design written by the user."""

from typing import Any, ClassVar

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.arrays import Index, pytree, static
from pcsg_jax.model.own import OwnFunction
from pcsg_jax.model.sampling import Key
from pcsg_jax.model.storage import Design, as_design


@pytree
class OwnDesign:
    """A user's `function(key, episodes, coalitions, ...)`, which returns a matrix or a `Design`."""

    function: OwnFunction
    episodes: int = static()
    coalitions: int = static()
    has_any_scale: ClassVar[bool] = True

    def draw(self, key: Key, rows: int, first: Index = 0) -> Design:
        design = as_design(self.function(key, rows, self.coalitions))
        if design.shape != (rows, self.coalitions):
            raise InputError(f"The design has shape {design.shape}, not {(rows, self.coalitions)}.")
        return design

    def draw_whole(self, key: Key, episodes: Any, rows: int) -> Design:
        return self.draw(key, rows)  # there are no spare rows
