"""The settings and bit operations that the compiled kernels share. A mask is an int64."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from pcsg_jax.common.sources import source_digest

F = TypeVar("F", bound=Callable[..., Any])

UNLIMITED = 1 << 62


class _ForgivingCache(FunctionCache):
    """A damaged entry or a full disk costs a compilation. numba's own cache would raise."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise nearly anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and release the GIL while running."""
    # numba watches only a kernel's own file, and not those of the kernels that it calls. It names
    # its cache after the function, so the name gets a digest of them all.
    digest = source_digest(("csg",))
    function.__qualname__ += f"_{(digest or '')[:12]}"
    compiled: Any = njit(nogil=True, error_model="numpy")(function)
    if digest is not None:
        with contextlib.suppress(RuntimeError, OSError):  # where no folder can be written
            compiled._cache = _ForgivingCache(function)
    return cast(F, compiled)


@intrinsic
def _trailing_zeros(typing_context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@intrinsic
def _population(typing_context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


lowest_bit = cast(Callable[[int], int], _trailing_zeros)
bit_count = cast(Callable[[int], int], _population)


@kernel
def first_bits(count: int) -> int:
    return -1 if count == 64 else (1 << count) - 1


@kernel
def mask_sum(mask: int, per_bit: Any) -> float:
    total = 0.0
    while mask:
        total += per_bit[lowest_bit(mask)]
        mask &= mask - 1
    return total


@kernel
def scramble(mask: int) -> int:
    """A hash whose bits each depend on the whole mask."""
    mask = (mask ^ (mask >> 31 & 0x1FFFFFFFF)) * 0x3C79AC492BA7B653
    mask = (mask ^ (mask >> 29 & 0x7FFFFFFFF)) * 0x1C69B3F74AC4AE35
    return mask ^ (mask >> 32 & 0xFFFFFFFF)
