"""Worker processes for code that only a kill can stop: one for each thread that is using them."""

import atexit
import contextlib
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

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.stopping import is_abandoned

Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(
    (f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")), "1"
) | {"VECLIB_MAXIMUM_THREADS": "1"}
_IDLE_SECONDS = 60
_WAKE_SECONDS = 0.1

_lock = threading.Lock()
_idle: list[tuple[Any, Any]] = []  # executors of one process each, with the pipes they report on
_started: weakref.WeakSet[Any] = weakref.WeakSet()
_to_parent: Any = None


def run_in_process(
    name: str,
    function: Callable[..., Result],
    *arguments: Any,
    watch: Callable[[list[Any]], None] = lambda messages: None,
) -> Result:
    """In a process with one BLAS thread, which does nothing else meanwhile.

    `watch` is called often, with what the function has passed to `tell_parent` since. If it raises,
    the process is killed.
    """
    import loky

    executor, pipe = _take_process()
    try:
        future, is_done = executor.submit(function, *arguments), False
        while not is_done:
            is_done = bool(wait([future], _WAKE_SECONDS).done)
            if is_abandoned():
                raise CancelledError
            watch([pipe.recv() for _ in iter(pipe.poll, False)])
        result = future.result()
    except BaseException as error:
        executor.shutdown(wait=False, kill_workers=True)
        if isinstance(error, loky.BrokenProcessPool | PicklingError):
            raise InputError(
                f"{name} could not be sent to its process, or ended it ({type(error).__name__}). "
                "What was stored so far is safe."
            ) from error
        raise
    with _lock:
        _idle.append((executor, pipe))
    return result


def tell_parent(message: Any) -> None:
    _to_parent.send(message)


@atexit.register
def end_all() -> None:
    """An executor that outlived its modules would end the program with a traceback."""
    with _lock:
        executors, _idle[:] = list(_started), []
    for executor in executors:
        executor.shutdown(kill_workers=True)


def start_method() -> str:
    """Register loky's start method with `multiprocessing`, and return its name.

    Unlike "spawn", it does not run the user's script again.
    """
    from loky.backend.process import LokyProcess

    if os.name == "posix":  # Dask calls `kill` on a busy worker, and loky's own raises here
        LokyProcess.kill = _kill
    return "loky"


def _kill(process: Any) -> None:
    if process.exitcode is None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(process.pid, signal.SIGKILL)


def _take_process() -> tuple[Any, Any]:
    import loky

    # A Dask worker is a daemon, which may start no process. Ours end by themselves when idle.
    if multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
    with _lock:
        if _idle:
            return _idle.pop()
        pipe, its_end = multiprocessing.Pipe(duplex=False)
        start = {"initializer": _serve, "initargs": (os.getpid(), its_end)}
        executor = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD, **start)
        _started.add(executor)
    return executor, pipe


def _serve(parent: int, pipe: Any) -> None:
    """In a new process: leave signals to the parent, and do not outlive it, even if it is killed.

    A terminal and a batch system signal the whole group. Dying first would look like a failure.
    """
    global _to_parent
    _to_parent = pipe

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_WAKE_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        signal.signal(signal.SIGTERM, lambda *_: None)
        threading.Thread(target=end_with_parent, daemon=True).start()
