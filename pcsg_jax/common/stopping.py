"""Ending work early: at a time limit, or when nobody waits for it any more."""

import math
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from numbers import Real
from typing import TypeVar

from pcsg_jax.common.errors import InputError

Task = TypeVar("Task")

GRACE_SECONDS = 5.0

# In a pool's thread: an event that is set once the pool's caller has left.
caller_has_left: ContextVar[threading.Event | None] = ContextVar("caller_has_left", default=None)


class OutOfTimeError(Exception):
    """Raised by a `Deadline`, and caught by whoever set it."""


class Deadline:
    """After it no task starts, and those under way have `GRACE_SECONDS` to finish."""

    def __init__(self, seconds: float | None = None) -> None:
        if seconds is not None and not (isinstance(seconds, Real) and seconds > 0):
            raise InputError(f"The time limit must be above 0 seconds, not {seconds!r}.")
        self._moment = time.monotonic() + (math.inf if seconds is None else seconds)

    @property
    def remaining(self) -> float:
        return self._moment - time.monotonic()

    @property
    def time_limit(self) -> float | None:
        """For a later step. It stays above 0, even if earlier steps have used it all up."""
        return None if math.isinf(self._moment) else max(self.remaining, sys.float_info.min)

    def admit(self, tasks: Iterable[Task]) -> Iterator[Task]:
        for task in tasks:
            if self.remaining <= 0:
                return
            yield task

    def check(self) -> None:
        """For whoever waits on tasks: raises once the grace is over."""
        if self.remaining < -GRACE_SECONDS:
            raise OutOfTimeError


def is_abandoned() -> bool:
    """Whether this thread works for a caller that was interrupted, or ran out of time."""
    event = caller_has_left.get()
    return event is not None and event.is_set()
