"""How many replicates to give a device at once."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from pcsg_jax.common.errors import InputError
from pcsg_jax.device.pool import BATCHES_AT_ONCE, as_on_accelerator, devices, on_accelerator

T = TypeVar("T")

# Each call pays for the page faults of its scratch space, so it should fit several replicates.
CPU_BATCH_LEAST = 16

_CPU_TILE_BYTES = 1 << 20  # a core's second-level cache
_CPU_PIECE_BYTES = 1 << 24  # its share of the third level
_CPU_BATCH_BYTES = 1 << 25  # smaller batches pay more for hand-overs
_CPU_TILE_MOST = 64
_CPU_BATCH_MOST = 1024
# Data drawn in one cell. Writing them out between the draw and the fit can add half to its time.
_FUSED_FROM_BYTES = 1 << 28
# Data drawn in all cells. Writing out so much takes about as long as compiling an estimator.
_FUSED_GRID_FROM_BYTES = 1 << 31
_ACCELERATOR_BATCH_LEAST = 8
_ACCELERATOR_BATCH_MOST = 1 << 16
_MOST_PADDED = 1.125  # replicates run, for each one wanted
_SPARE_SHARE = 1 / 32  # of a batch: the padding that its stragglers may always have
_TEMPORARIES = 4  # XLA's are up to so many times our estimate; `make gpu-check` shows both
_ASSUMED_ACCELERATOR_BYTES = 8 << 30


def tree_bytes(tree: Any) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def batch_size(device: Any, stored_bytes: int, working_bytes: int) -> int:
    """Replicates per call, given one replicate's inputs and outputs, and its scratch space."""
    most = _ACCELERATOR_BATCH_MOST if on_accelerator() else _CPU_BATCH_MOST
    return _power_of_two_within(max_batch_size(device, stored_bytes, working_bytes), most)


def max_batch_size(device: Any, stored_bytes: int, working_bytes: int) -> int:
    """The most replicates of this size that one call should hold."""
    if not on_accelerator():
        least = min(CPU_BATCH_LEAST, working_bytes // stored_bytes)
        return max(1, least, _CPU_BATCH_BYTES // stored_bytes)
    each = accelerator_bytes(stored_bytes, working_bytes)
    return max(1, _free_bytes(device) // BATCHES_AT_ONCE // each)


def _free_bytes(device: Any) -> int:
    if type(simulated := as_on_accelerator.value) is int:
        return simulated
    statistics = device.memory_stats() or {}
    limit = statistics.get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES)
    return int(limit - statistics.get("bytes_in_use", 0))


def accelerator_bytes(stored_bytes: int, working_bytes: int) -> int:
    """An accelerator's memory for one replicate."""
    return _TEMPORARIES * (stored_bytes + working_bytes)


def even_length(count: int, most: int, shares: int = 1) -> int:
    """The length of the fewest equal batches that hold a count, in a multiple of `shares`.

    It is the roundest one that adds little padding, so that similar counts share a program.

    >>> [even_length(count, most=4096) for count in (50, 1000, 1100, 10_000)]
    [56, 1024, 1152, 3584]
    """
    exact = math.ceil(count / (shares * math.ceil(count / (shares * most))))
    rounded = (exact + -exact % (1 << bits) for bits in range(exact.bit_length(), -1, -1))
    return min(most, next(length for length in rounded if length <= _MOST_PADDED * exact))


def padded_length(count: int, most: int) -> int:
    """The length of the batches for this count. A CPU skips their padding, and keeps to `most`."""
    return even_length(max(count, 1), most) if on_accelerator() else most


def pads_batches() -> bool:
    """Whether a batch's padding costs as much as its replicates do."""
    return on_accelerator()


def shared_length(total: int, threads: int, most: int) -> int:
    """The length of the batches that spread a known total evenly over the cores or the devices.

    >>> [shared_length(total, threads=2, most=4096) for total in (1, 1000, 10_000)]
    [64, 512, 2560]
    """
    if on_accelerator():
        return even_length(total, min(most, _ACCELERATOR_BATCH_MOST), len(devices()))
    batches = threads * math.ceil(total / (threads * most))
    return min(most, _CPU_TILE_MOST * math.ceil(total / (batches * _CPU_TILE_MOST)))


def straggler_length(count: int, batch: int, growth: float = 1) -> int:
    """The length of the batches in which an accelerator runs some of a batch again.

    Each replicate then needs `growth` times the memory. Their number differs from batch to batch,
    and each length compiles, so it is a power of two.

    >>> [straggler_length(count, batch=16_384) for count in (1, 54, 9000)]
    [8, 64, 1024]
    """
    most = batch if growth <= 1 else _power_of_two_within(int(batch / growth), batch)
    length = min(most, max(_ACCELERATOR_BATCH_LEAST, 1 << (count - 1).bit_length()))
    spare = max(count * (_MOST_PADDED - 1), batch * _SPARE_SHARE)
    while length > _ACCELERATOR_BATCH_LEAST and -count % length > spare:
        length = _power_of_two_within(length - 1, length)
    return length


def piece_length(batch: int, data_bytes: int) -> int:
    """How many of a batch's replicates to draw at once, so that a CPU finds them in its cache."""
    if on_accelerator():
        return batch
    return min(batch, _power_of_two_within(_CPU_PIECE_BYTES // data_bytes, _CPU_BATCH_MOST))


def is_worth_fusing(cell_bytes: int, cells: int) -> bool:
    """Whether one method has so much data to draw that a CPU should never write it out."""
    is_much = cell_bytes >= _FUSED_FROM_BYTES or cells * cell_bytes >= _FUSED_GRID_FROM_BYTES
    return is_much and not on_accelerator()


def tile_size(working_bytes: int) -> int:
    """A CPU's replicates per `vmap`. It ignores the batch, which then changes no rounding."""
    return _power_of_two_within(_CPU_TILE_BYTES // working_bytes, _CPU_TILE_MOST)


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

    def length_for(self, count: int, wanted: int = 0) -> int:
        """That of the batches for so many replicates: `wanted`, if it is given and fits."""
        return wanted if 0 < wanted <= self.size else padded_length(count, self.size)

    def cover(
        self, start: int, stop: int, run: Callable[[int, int, int], T], length: int = 0
    ) -> list[T]:
        """The results of `run(first, count, length)` over consecutive batches of a range."""
        results, count = [], stop - start
        while start < stop:
            size = self.length_for(count, length)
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
