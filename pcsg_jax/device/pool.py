"""Threads that keep every core or device busy, without touching JAX's global settings."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from pcsg_jax.common.host import core_count
from pcsg_jax.common.stopping import caller_has_left

Task = TypeVar("Task")
Result = TypeVar("Result")

BATCHES_AT_ONCE = 2  # on an accelerator: one runs while the other returns
_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C cannot end a wait that has no timeout

_slots: dict[Any, threading.Semaphore] = {}

# Where it is set, a CPU is treated as an accelerator, with that many bytes of memory or with True.
as_on_accelerator = jax.make_user_context(False)


def current_device() -> Any:
    """The device on which this thread's computations run."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen or jax.local_devices()[0]


def on_accelerator() -> bool:
    """Whether this thread computes on one, real or simulated."""
    return bool(as_on_accelerator.value) or current_device().platform != "cpu"


def placed(tree: Result) -> Result:
    """With any arrays that lie on another device copied to this thread's."""
    device = current_device()

    def place(leaf: Any) -> Any:
        is_elsewhere = isinstance(leaf, jax.Array) and leaf.devices() != {device}
        return jax.device_put(leaf, device) if is_elsewhere else leaf

    return jax.tree.map(place, tree)


def devices() -> list[Any]:
    """The devices to spread work over."""
    device = current_device()
    # Threads already share one CPU device over all cores, and each device would compile anew.
    return jax.local_devices(backend=device.platform) if on_accelerator() else [device]


def thread_count() -> int:
    """A thread per core, and a further one to wait for each accelerator while the others solve."""
    if not on_accelerator():
        return core_count()
    return len(devices()) * max(math.ceil(core_count() / len(devices())) + 1, BATCHES_AT_ONCE)


def device_slot(device: Any) -> contextlib.AbstractContextManager[Any]:
    """A batch holds it while it takes up the device's memory."""
    if not on_accelerator():
        return contextlib.nullcontext()
    return _slots.setdefault(device, threading.Semaphore(BATCHES_AT_ONCE))


@cache
def _native_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK, which must be loaded to be limited)

    return ThreadpoolController()


def limit_native_threads() -> Any:
    """One thread for BLAS, since ours fill the cores. As a context, it restores the setting."""
    return _native_pools().limit(limits=1, user_api="blas")


def run_unordered(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    threads: int | None = None,
    check: Callable[[], None] = lambda: None,
) -> Iterator[Result]:
    """Yield `function(task)` for each task as it finishes, holding only a few at a time.

    `check` is called while tasks are running, and may end the wait by raising.
    """
    threads = threads or thread_count()
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    simulated = as_on_accelerator.value
    next_device = itertools.cycle(devices())
    local, has_left = threading.local(), threading.Event()

    def run(task: Task) -> Result:
        if not hasattr(local, "device"):
            local.device = next(next_device)
            caller_has_left.set(has_left)
        # These settings are per thread, so the caller's must be carried over.
        with (
            jax.default_device(local.device),
            jax.enable_x64(double),
            as_on_accelerator(simulated),
        ):
            return function(task)

    waiting = iter(tasks)
    running: set[Future[Result]] = set()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="pcsg")
    try:
        with limit_native_threads():
            while True:
                for task in itertools.islice(waiting, 2 * threads - len(running)):
                    running.add(pool.submit(run, task))
                if not running:
                    return
                check()
                finished, running = wait(running, _WAKE_SECONDS, FIRST_COMPLETED)
                yield from (future.result() for future in finished)
    finally:
        has_left.set()
        pool.shutdown(wait=False, cancel_futures=True)


def map_in_order(function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    done = dict(run_unordered(lambda pair: (pair[0], function(pair[1])), enumerate(tasks)))
    return [done[number] for number in range(len(done))]
