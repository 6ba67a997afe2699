"""Imports and tracing make millions of lasting objects, which the collector would keep visiting."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS_PER_COLLECTION = 100_000


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Of overlapping uses, only the first changes the setting, and puts it back."""
    usual = gc.get_threshold()[0]
    if not 0 < usual < _ALLOCATIONS_PER_COLLECTION:  # 0 is never
        yield
        return
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(usual)
