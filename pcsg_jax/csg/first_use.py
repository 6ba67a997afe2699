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
_COMPILING_SECONDS = 10

_seconds_spent = 0.0


def is_cold(module: str, clock: Clock) -> bool:
    """Whether to try without the kernels of this module, given by its name within the package."""
    is_worth_it = _seconds_spent >= _PATIENCE_SECONDS and clock.remaining > _COMPILING_SECONDS
    return not (is_worth_it or f"{__package__}.{module}" in sys.modules)


@contextlib.contextmanager
def without_kernels(clock: Clock) -> Iterator[Clock]:
    """Yields the time allowed for it."""
    global _seconds_spent
    began = time.monotonic()
    yield clock.part(_PATIENCE_SECONDS)
    _seconds_spent += time.monotonic() - began
