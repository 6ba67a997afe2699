"""What a game file holds."""

from dataclasses import dataclass, field
from typing import Any

from pcsg_jax.model.library import Library


@dataclass(frozen=True)
class GameFile:
    """`library` is None for a complete game. `rules` are the file's options for `solve`."""

    library: Library | None
    values: Any
    format: str
    rules: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
