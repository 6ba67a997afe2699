"""When the compiled kernels are worth their wait.

Loading them takes most of a second, and compiling them several. So a process solves its first games
with NumPy and HiGHS, and turns to the kernels once that has cost about as much.
"""

import contextlib
import sys
import time
from collections.abc import Iterator

from pcsg_jax.csg.clock import Clock

_PATIENCE_SECONDS = 1.0

_seconds_spent = 0.0


def is_cold(module: str) -> bool:
    """Whether to try without the kernels of this module, given by its name within the package."""
    return f"{__package__}.{module}" not in sys.modules and _seconds_spent < _PATIENCE_SECONDS


@contextlib.contextmanager
def without_kernels(clock: Clock) -> Iterator[Clock]:
    """Yields the time allowed for it."""
    global _seconds_spent
    began = time.monotonic()
    yield clock.part(_PATIENCE_SECONDS)
    _seconds_spent += time.monotonic() - began
