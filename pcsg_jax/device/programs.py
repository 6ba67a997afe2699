"""Compile each program once: one thread does it, and the process and the disk both remember.

A program of this package's code alone is known by what was asked for, and need not be traced. One
that holds a user's function is known by its trace.
"""

import contextlib
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial, wraps
from typing import Any, NamedTuple

import jax

from pcsg_jax.device import cache
from pcsg_jax.device.loops import on_accelerator
from pcsg_jax.device.pool import current_device
from pcsg_jax.device.traces import trace_digest, tracing

Watcher = Callable[[list[str]], None]


class Staged(NamedTuple):
    """A function to compile, and the XLA options that suit it."""

    function: Callable[..., Any]
    options: dict[str, Any]


_programs: dict[Hashable, Any] = {}
_locks: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)
_one_trace_at_a_time = threading.RLock()  # or threads that start together each trace the same
_compiling: list[str] = []
_watchers: list[Watcher] = []


def compiled(label: str, stage: Callable[..., Staged], *arguments: Any, **static: Any) -> Any:
    """`stage(*arguments, **static).function`, ready to be called on the arguments.

    `stage` is called only for a program that is new: in its `static` keywords, or in the shapes and
    static fields of its arguments. `label` is what the user is told is being compiled.
    """
    leaves, structure = jax.tree.flatten(arguments)
    request = (
        stage,
        tuple(static.items()),
        on_accelerator(),
        structure,
        tuple(map(jax.typeof, leaves)),
    )
    key = request, current_device(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if key not in _programs:
        with _locks[key]:
            if key not in _programs:
                _programs[key] = _new_program(label, partial(stage, **static), request, arguments)
    return _programs[key]


def program(label: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the disk cache, for calls from the host. Keyword arguments are static."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def run(*arguments: Any, **static: Any) -> Any:
            return compiled(label, _as_written, *arguments, function=function, **static)(*arguments)

        return run

    return decorate


def _as_written(*arguments: Any, function: Callable[..., Any], **static: Any) -> Staged:
    return Staged(partial(function, **static), {})


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Tell the watcher the labels of all that is being compiled, whenever they change."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def _new_program(
    label: str, stage: Callable[..., Staged], request: Any, arguments: tuple[Any, ...]
) -> Any:
    def build() -> Any:
        with _announced(label):
            with _one_trace_at_a_time, tracing():
                function, options = stage(*arguments)
                lowered = jax.jit(function).lower(*arguments)
            return _with_known_options(lowered, options)

    try:
        description = _described(request)
    except _ForeignCodeError:
        return _known_by_trace(label, stage, arguments)
    return _from_disk_or(build, description, arguments)


def _known_by_trace(label: str, stage: Callable[..., Staged], arguments: tuple[Any, ...]) -> Any:
    """It is compiled for the leaves alone, so that other functions with this trace can use it."""
    leaves, structure = jax.tree.flatten(arguments)
    result_structures: list[Any] = []

    def of_leaves(*leaves: Any) -> list[Any]:
        results = function(*jax.tree.unflatten(structure, leaves))
        result_structures.append(jax.tree.structure(results))
        return jax.tree.leaves(results)

    def build() -> Any:
        with _announced(label):
            with _one_trace_at_a_time, tracing():
                lowered = traced.lower()
            return _with_known_options(lowered, options)

    with _one_trace_at_a_time, tracing():
        function, options = stage(*arguments)
        traced = jax.jit(of_leaves).trace(*leaves)
    digest = trace_digest([traced.jaxpr, options])
    if digest.is_complete:
        key = digest.text, current_device(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        with _locks[key]:
            if key not in _programs:
                _programs[key] = _from_disk_or(build, digest.text, tuple(leaves))
    code = _programs[key] if digest.is_complete else build()
    return lambda *given: jax.tree.unflatten(result_structures[0], code(*jax.tree.leaves(given)))


def _from_disk_or(build: Callable[[], Any], description: str, arguments: tuple[Any, ...]) -> Any:
    entry = cache.entry_for(description, current_device())
    code = entry and cache.load(entry, arguments, current_device())
    if not code:
        code = build()
        if entry:
            cache.save(entry, code)
    return code


@contextlib.contextmanager
def _announced(label: str) -> Iterator[None]:
    def announce() -> None:
        for watcher in list(_watchers):
            watcher(list(_compiling))

    _compiling.append(label)
    try:
        announce()
        yield
    finally:
        _compiling.remove(label)
        announce()


def _with_known_options(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options come and go with its releases."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        unknown = re.search(r"No such compile option: '(\w+)'", str(error))
        if not unknown or unknown[1] not in options:
            raise
        return _with_known_options(lowered, {k: v for k, v in options.items() if k != unknown[1]})


class _ForeignCodeError(Exception):
    """No description could tell when a user's function, or one that it calls, has changed."""


def _described(part: Any) -> str:
    """Text that is the same in every process, where only this package's code is involved."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _described((part.node_data(), part.children()))
    if isinstance(part, tuple | list):
        return f"({','.join(map(_described, part))})"
    if isinstance(part, str | int | float | jax.core.ShapedArray | None):
        return repr(part)
    name = f"{getattr(part, '__module__', '')}.{getattr(part, '__qualname__', '<')}"
    if "<" in name or not name.startswith(("pcsg_jax.", "builtins.")):
        raise _ForeignCodeError
    return name
