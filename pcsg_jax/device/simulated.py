"""Treat the CPU's devices as cards, and count the work that they are given.

They get a card's sizes, loops, threads, schedule and compiler options. Nothing here tells how long
a card would take. For two devices, set XLA_FLAGS=--xla_force_host_platform_device_count=2.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.pool import as_on_accelerator, current_device


class DeviceCall(NamedTuple):
    """One call of a program: it `ran` so many replicates, of which `wanted` were no padding."""

    label: str
    ran: int
    wanted: int
    dtype: str
    device: int


_logs: dict[int, list[DeviceCall]] = {}


@contextlib.contextmanager
def simulated_accelerator(memory_gib: float = 16) -> Iterator[list[DeviceCall]]:
    """It gives a list, to which each call of a batch's program is added."""
    calls: list[DeviceCall] = []
    _logs[id(calls)] = calls
    try:
        with as_on_accelerator(int(memory_gib * 2**30)):
            yield calls
    finally:
        del _logs[id(calls)]


def note_call(label: str, ran: int, wanted: int) -> None:
    if as_on_accelerator.value:
        for calls in list(_logs.values()):
            calls.append(DeviceCall(label, ran, wanted, float_type().name, current_device().id))
