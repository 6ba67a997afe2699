"""Worker processes for code that runs on the host: one for each thread that is using them."""

import multiprocessing
import os
import signal
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, wait
from pickle import PicklingError
from typing import Any, TypeVar

from pcsg_jax.errors import InputError
from pcsg_jax.stopping import is_abandoned

Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(
    (f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")), "1"
) | {"VECLIB_MAXIMUM_THREADS": "1"}
_IDLE_SECONDS = 60
_WAKE_SECONDS = 0.2

_lock = threading.Lock()
_idle: list[Any] = []  # executors, of one process each
_started: weakref.WeakSet[Any] = weakref.WeakSet()


def run_in_process(name: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, in a process with one BLAS thread. `name` is for messages."""
    import loky

    with _lock:
        executor = _idle.pop() if _idle else None
    executor = executor or loky.ProcessPoolExecutor(
        1, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_serve, initargs=(os.getpid(),)
    )
    with _lock:
        _started.add(executor)
    # A Dask worker is a daemon, which may start no process. Ours end by themselves when idle.
    if multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
    try:
        future = executor.submit(function, *arguments)
        while wait([future], _WAKE_SECONDS).not_done:
            if is_abandoned():
                raise CancelledError
        result = future.result()
    except (loky.BrokenProcessPool, PicklingError) as error:
        executor.shutdown(wait=False, kill_workers=True)
        raise InputError(
            f"{name} could not be sent to its process, or ended it ({type(error).__name__}). "
            "Finished blocks are safe."
        ) from error
    except BaseException:  # the user's code may never return
        executor.shutdown(wait=False, kill_workers=True)
        raise
    with _lock:
        _idle.append(executor)
    return result


def end_all() -> None:
    """For a program that is about to leave without running its exit handlers."""
    with _lock:
        executors, _idle[:] = list(_started), []
    for executor in executors:
        executor.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """In a new process: leave Ctrl-C to the parent, and do not outlive it, even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WAKE_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()
