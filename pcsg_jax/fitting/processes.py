"""Worker processes for code that runs on the host: one for each thread that is using them."""

import multiprocessing
import threading
from collections.abc import Callable
from pickle import PicklingError
from typing import Any, TypeVar

from pcsg_jax.errors import InputError

Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(
    (f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")), "1"
) | {"VECLIB_MAXIMUM_THREADS": "1"}
_IDLE_SECONDS = 60

_lock = threading.Lock()
_idle: list[Any] = []  # executors, of one process each


def run_in_process(name: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, in a process with one BLAS thread. `name` is for messages."""
    import loky

    with _lock:
        executor = _idle.pop() if _idle else None
    executor = executor or loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
    # A Dask worker is a daemon, which may start no process. Ours end by themselves when idle.
    if multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
    try:
        result = executor.submit(function, *arguments).result()
    except (loky.BrokenProcessPool, PicklingError) as error:
        executor.shutdown(wait=False, kill_workers=True)
        raise InputError(
            f"{name} could not be sent to its process, or ended it ({type(error).__name__}). "
            "Finished blocks are safe."
        ) from error
    with _lock:
        _idle.append(executor)
    return result
