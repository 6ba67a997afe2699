"""Which device does the work, and how to tell the user."""

import contextlib
import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.common.host import core_count, has_nvidia_driver
from pcsg_jax.device.pool import as_on_accelerator, current_device, devices, on_accelerator

_INSTALL = (
    'Run pip install "jax[cuda13]", or "jax[cuda12]" with a driver older than 580 or a card of '
    "compute capability below 7.5."
)
_ON_WINDOWS = "JAX has no GPU build for Windows itself. Run it in WSL2."
_FRACTION_NAMES = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"  # setting both fails
_JAX_FRACTION = 0.75

_has_warned = False


def _cure() -> str:
    return _ON_WINDOWS if sys.platform == "win32" else _INSTALL


def check_device(kind: str | None) -> None:
    if kind is not None:
        require_choice("device", kind, ("cpu", "gpu"))


def on_device(kind: str | None, number: int = 0) -> contextlib.AbstractContextManager[Any]:
    """Within it, this thread computes on a "cpu" or a "gpu"; with None, on what JAX prefers.

    `number` takes the devices of that kind in turn.
    """
    if kind is None:
        return contextlib.nullcontext()
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        if platforms := jax.config.values["jax_platforms"]:
            cure = f"JAX_PLATFORMS is {platforms!r}; unset it."
        else:
            cure = _cure() if has_nvidia_driver() else "This computer shows no NVIDIA driver."
        raise InputError(f"A {kind.upper()} was asked for, but JAX finds none. {cure}") from None
    return jax.default_device(found[number % len(found)])


@contextlib.contextmanager
def on_plain_cpu() -> Iterator[None]:
    """Within it, this thread computes on the CPU, and with the CPU's own code."""
    with on_device("cpu"), as_on_accelerator(False):
        yield


def device_name() -> str:
    """That of this thread's device; "cpu" only where it also runs the CPU's code."""
    name = str(current_device().device_kind)
    return f"{name}, as an accelerator" if as_on_accelerator.value else name


def describe_hardware() -> str:
    cores = f"{core_count()} core{'s' * (core_count() > 1)}"
    if not on_accelerator():
        return f"the CPU, with {cores}"
    return f"{len(devices())} × {device_name()}, with {cores} for the structures"


def warn_of_idle_gpu(report: Callable[[str], None]) -> None:
    """Once in a process, and not to a user who has chosen the CPU."""
    global _has_warned
    is_chosen = jax.config.values["jax_platforms"] or jax.config.values["jax_default_device"]
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if _has_warned or is_chosen or is_hidden or current_device().platform != "cpu":
        return
    if has_nvidia_driver():
        _has_warned = True
        report(f"This computer has an NVIDIA driver, but JAX runs on the CPU. {_cure()}")


def worker_environment(workers: int) -> dict[str, str]:
    """For processes that share this computer. By default each would take most of a GPU's memory."""
    if current_device().platform == "cpu":
        return {"JAX_PLATFORMS": "cpu"}
    wanted = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if not any(name in os.environ for name in _FRACTION_NAMES):
        wanted[_FRACTION_NAMES[0]] = f"{_JAX_FRACTION / math.ceil(workers / len(devices())):.4f}"
    return {name: os.environ.get(name, value) for name, value in wanted.items()}
