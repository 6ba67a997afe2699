"""Time limits and Ctrl-C for compiled code, which Python cannot interrupt."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.stopping import is_abandoned

T = TypeVar("T")
Report = Callable[[float, float], None]  # takes the best welfare so far, and the bound

_POLL_SECONDS = 0.05
_HEAD_START_SECONDS = 0.02
_GRACE_SECONDS = 0.25


class Clock:
    """Compiled loops watch `stop[0]`, which is raised at the deadline or on an interrupt."""

    def __init__(self, time_limit: float | None = None, report: Report | None = None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"The time limit must be above 0 seconds, not {time_limit!r}.")
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self.stop = np.zeros(1, np.int64)
        self._whole: Clock | None = None
        self.report = report or (lambda welfare, bound: None)

    def part(self, seconds: float, report: Report | None = None) -> "Clock":
        """A clock that ends sooner, if these seconds are less than what remains."""
        clock = Clock(None, report or self.report)
        clock._deadline = min(self._deadline, time.monotonic() + seconds)
        clock._whole = self
        return clock

    @property
    def remaining(self) -> float:
        is_stopped = self.stop[0] or is_abandoned() or (self._whole and self._whole.expired)
        return 0.0 if is_stopped else max(self._deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining == 0

    @property
    def is_limited(self) -> bool:
        return self._deadline < math.inf

    def run(self, job: Callable[[], T]) -> T:
        return self.run_all([job], threads=1)[0]

    def run_all(self, jobs: Sequence[Callable[[], T]], threads: int) -> list[T]:
        """Run the jobs in other threads, so that this one stays awake to signals."""
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(job) for job in jobs]
            while wait(futures, _POLL_SECONDS).not_done:
                self.stop[0] |= self.expired
            return [future.result() for future in futures]
        except BaseException:
            self.stop[0] = 1
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def race(self, proof: Callable[[], None], search: Iterator[None]) -> None:
        """Run the proof; under a time limit, also take steps of the search until either ends.

        HiGHS and the compiler may overrun a deadline by seconds. They are then left to end alone.
        """
        if not self.is_limited:
            return proof()
        if self.expired:
            return None
        pool = ThreadPoolExecutor(1)
        try:
            future = pool.submit(proof)
            wait([future], min(_HEAD_START_SECONDS, self.remaining))
            if not future.done():
                with threadpool_limits(1, "blas"):  # the proof has the other core
                    while not (future.done() or self.expired):
                        next(search)
            self.stop[0] |= self.expired
            return None if wait([future], _GRACE_SECONDS).not_done else future.result()
        except BaseException:
            self.stop[0] = 1
            raise
        finally:
            pool.shutdown(wait=False)
