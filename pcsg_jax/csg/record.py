"""The best structure and the tightest bound that any method has found for one game."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Answer, Indices, Values

_EXACT_UP_TO = 2.0**40
_LEAST_SHARE_SECONDS = 0.1


class Record:
    """Safe to share between threads. `welfare_of` values a structure, in the rule's own form."""

    def __init__(
        self, welfare_of: Callable[[Indices], float], values: Values, bound: float, clock: Clock
    ) -> None:
        self._welfare_of, self._lock, self.report = welfare_of, threading.Lock(), clock.report
        self.best: Indices | None = None
        self.prices: Values | None = None  # of the agents, once a relaxation has given them
        self.welfare, self.bound, self.proved, self.method = -math.inf, bound, False, "greedy"
        size = float(np.abs(values).sum())
        self.tolerance, self._unit = 1e-14 * size, 0.0
        if size < _EXACT_UP_TO and np.all(values == np.rint(values)):
            self._unit = float(np.gcd.reduce(values.astype(np.int64), initial=0))

    def rules_out(self, bound: Any) -> Any:
        """Whether nothing under this bound beats the best. Whole values improve in whole steps."""
        return bound <= self.welfare + max(self.tolerance, self._unit * (1 - 1e-3))

    def offer(self, structure: Indices | None, method: str) -> None:
        welfare = -math.inf if structure is None else self._welfare_of(structure)
        with self._lock:
            if structure is not None and welfare > self.welfare and not self.proved:
                self.best, self.welfare, self.method = structure.copy(), welfare, method
        self.report(self.welfare, self.bound)

    def tighten(self, bound: float) -> None:
        if self._unit and math.isfinite(bound):
            bound = self._unit * math.floor(bound / self._unit + 1e-3)
        self.bound = min(self.bound, bound)
        self.report(self.welfare, self.bound)

    def take(self, answer: Answer) -> None:
        """A proved answer stands as it is, so that no race between threads settles a tie."""
        self.offer(answer.chosen, answer.method)
        self.tighten(answer.bound)
        if answer.proved:
            with self._lock:
                if answer.chosen is not None and self._welfare_of(answer.chosen) >= self.welfare:
                    self.best = answer.chosen
                self.proved, self.method = True, answer.method

    @property
    def answer(self) -> Answer:
        with self._lock:
            bound = self.welfare if self.proved else max(self.bound, self.welfare)
            return Answer(self.best, bound, self.proved, self.method)


def settle(
    records: Sequence[Record], solve: Callable[[int, Clock], None], clock: Clock, settled: float
) -> None:
    """`solve(number, clock)` works on the record of one part. The parts share the time.

    Each first gets an equal share of what remains, and then those unproved get what others left.
    `settled` is the welfare outside these parts.
    """
    welfares, bounds = (
        np.array([getattr(r, key) for r in records]) for key in ("welfare", "bound")
    )
    for _ in range(1 + (clock.is_limited and len(records) > 1)):
        waiting = [number for number, record in enumerate(records) if not record.proved]
        for done, number in enumerate(waiting):
            if clock.expired:
                return

            def report(welfare: float, bound: float, number: int = number) -> None:
                welfares[number], bounds[number] = welfare, max(bound, welfare)
                clock.report(settled + welfares.sum(), settled + bounds.sum())

            records[number].report = report
            share = max(clock.remaining / (len(waiting) - done), _LEAST_SHARE_SECONDS)
            solve(number, clock.part(share, report))
            report(records[number].welfare, records[number].answer.bound)
            if records[number].proved and records[number].best is None:
                return
