"""How many replicates to give a device at once."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from pcsg_jax.device.pool import BATCHES_AT_ONCE
from pcsg_jax.errors import InputError

T = TypeVar("T")

# Each call pays for the page faults of its scratch space, so it should fit several replicates.
CPU_BATCH_LEAST = 16

_CPU_TILE_BYTES = 1 << 20  # a core's second-level cache
_CPU_BATCH_BYTES = 1 << 25  # about the third level; smaller batches pay more for hand-overs
_CPU_TILE_MOST = 64
_CPU_BATCH_MOST = 1024
_ACCELERATOR_BATCH_MOST = 1 << 16
_TEMPORARIES = 4  # XLA's are up to so many times our estimate; `make gpu-check` shows both
_ASSUMED_ACCELERATOR_BYTES = 8 << 30


def tree_bytes(tree: Any) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def batch_size(device: Any, stored_bytes: int, working_bytes: int) -> int:
    """Replicates per call, given one replicate's inputs and outputs, and its scratch space."""
    most = _CPU_BATCH_MOST if device.platform == "cpu" else _ACCELERATOR_BATCH_MOST
    return _power_of_two_within(max_batch_size(device, stored_bytes, working_bytes), most)


def max_batch_size(device: Any, stored_bytes: int, working_bytes: int) -> int:
    """The most replicates of this size that one call should hold."""
    if device.platform == "cpu":
        least = min(CPU_BATCH_LEAST, working_bytes // stored_bytes)
        return max(1, least, _CPU_BATCH_BYTES // stored_bytes)
    statistics = device.memory_stats() or {}
    free = statistics.get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES) - statistics.get(
        "bytes_in_use", 0
    )
    return max(1, free // BATCHES_AT_ONCE // accelerator_bytes(stored_bytes, working_bytes))


def accelerator_bytes(stored_bytes: int, working_bytes: int) -> int:
    """An accelerator's memory for one replicate."""
    return _TEMPORARIES * (stored_bytes + working_bytes)


def even_batch_size(total: int, threads: int, most: int) -> int:
    """The size of the fewest batches that give each thread the same share of a known total.

    It is rounded up to whole tiles, so that similar totals share a compilation.

    >>> [even_batch_size(total, threads=2, most=4096) for total in (1, 1000, 10_000)]
    [64, 512, 2560]
    """
    batches = threads * math.ceil(total / (threads * most))
    return min(most, _CPU_TILE_MOST * math.ceil(total / (batches * _CPU_TILE_MOST)))


def tile_size(platform: str, batch: int, working_bytes: int) -> int:
    """Replicates per `vmap`. On a CPU it ignores the batch, which then changes no rounding."""
    if platform == "cpu":
        return _power_of_two_within(_CPU_TILE_BYTES // working_bytes, _CPU_TILE_MOST)
    return batch


def _is_out_of_memory(error: BaseException) -> bool:
    """Whether a smaller batch might cure this error."""
    return isinstance(error, MemoryError) or (
        isinstance(error, jax.errors.JaxRuntimeError)
        and any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory"))
    )


def _power_of_two_within(count: int, most: int) -> int:
    return 1 << (max(1, min(count, most)).bit_length() - 1)


class BatchSize:
    """A batch size, shared by threads, that halves whenever the device runs out of memory."""

    def __init__(self, size: int) -> None:
        self.size = size

    def cover(self, start: int, stop: int, run: Callable[[int, int, int], T]) -> list[T]:
        """The results of `run(first, count, size)` over consecutive batches of a range."""
        results = []
        while start < stop:
            size = self.size
            try:
                results.append(run(start, min(size, stop - start), size))
                start += size
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                if size == 1:
                    message = "One replicate alone does not fit in the device's memory."
                    raise InputError(f"{message} Lower the episodes or the library.") from error
                self.size = min(self.size, size // 2)
        return results
