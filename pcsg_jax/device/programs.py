"""Compile each program once: one thread does it, and the process and the disk both remember.

A program of this package's code alone is known by what was asked for, and need not be traced. One
that holds a user's function is known by its trace. XLA compiles in the background, outside Python's
lock, so the next program is traced meanwhile.
"""

import contextlib
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, MutableMapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax

from pcsg_jax.device import cache
from pcsg_jax.device.pool import as_on_accelerator, current_device, on_accelerator, placed
from pcsg_jax.device.traces import trace_digest, tracing

Watcher = Callable[[list[str]], None]
Lowered = tuple[Any, dict[str, Any]]  # a function as JAX has lowered it, and XLA's options for it

MOST_KEPT, MOST_KEPT_IN_A_JOB = 32, 160  # in memory, beside those in use
# Without it, a row-sparse design's sums are added in an order that differs from run to run.
GPU_OPTIONS: dict[str, Any] = {"xla_gpu_exclude_nondeterministic_ops": True}


class Staged(NamedTuple):
    """A function to compile, and the XLA options that suit it."""

    function: Callable[..., Any]
    options: dict[str, Any]


class Program:
    """Code for one device, which may still be compiling. The shapes of its results are known.

    Code that takes and returns flat lists comes with the `structure` of its results. `made_from`
    keeps alive the program whose code this one shares.
    """

    def __init__(
        self, code: Future[Any], shapes: Any, structure: Any = None, made_from: object = None
    ) -> None:
        self._code, self._shapes = code, shapes
        self._structure, self._made_from = structure, made_from

    @property
    def code(self) -> Any:
        with _counted_as_preparing():
            return self._code.result()

    @property
    def has_failed(self) -> bool:
        return self._code.done() and self._code.exception() is not None

    @property
    def result_shapes(self) -> Any:
        return self._as_results(self._shapes)

    def with_structure(self, structure: Any) -> "Program":
        return Program(self._code, self._shapes, structure, made_from=self)

    def __call__(self, *arguments: Any) -> Any:
        code = self.code
        if on_accelerator():
            arguments = placed(arguments)
        given = arguments if self._structure is None else jax.tree.leaves(arguments)
        if not as_on_accelerator.value:
            return self._as_results(code(*given))
        with _one_simulated_call:
            return self._as_results(jax.block_until_ready(code(*given)))

    def _as_results(self, given: Any) -> Any:
        return given if self._structure is None else jax.tree.unflatten(self._structure, given)


_programs: MutableMapping[Hashable, Program] = WeakValueDictionary()
_recent: OrderedDict[Program, None] = OrderedDict()  # which keeps them alive
_locks: MutableMapping[Hashable, threading.Lock] = WeakValueDictionary()
_bookkeeping = threading.Lock()
_one_trace_at_a_time = threading.RLock()  # or threads that start together each trace the same
_one_simulated_call = threading.Lock()  # two at once can deadlock in a CPU's LAPACK
_this_thread = threading.local()
_jobs: list[None] = []
_compiling: list[str] = []
_watchers: list[Watcher] = []


def compiled(label: str, stage: Callable[..., Staged], *arguments: Any, **static: Any) -> Program:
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
        tuple(map(_type_of, leaves)),
    )
    return _kept(
        request, partial(_new_program, label, partial(stage, **static), request, arguments)
    )


def seconds_preparing() -> float:
    """How long this thread has spent so far in tracing, loading or waiting for programs."""
    return getattr(_this_thread, "seconds", 0.0)


@contextlib.contextmanager
def _counted_as_preparing() -> Iterator[None]:
    began, before = time.perf_counter(), seconds_preparing()
    yield
    _this_thread.seconds = before + time.perf_counter() - began


def _type_of(leaf: Any) -> tuple[tuple[int, ...], str, bool]:
    kind = jax.typeof(leaf)
    return kind.shape, str(kind.dtype), kind.weak_type


def _kept(request: Hashable, make: Callable[[], Program]) -> Program:
    key = request, current_device(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with _bookkeeping:
        lock = _locks.setdefault(key, threading.Lock())
    with _counted_as_preparing(), lock:
        found = _programs.get(key)
        if found is None or found.has_failed:
            found = _programs[key] = make()
    with _bookkeeping:
        _recent[found] = None
        _recent.move_to_end(found)
        _drop_least_recent()
    return found


def _drop_least_recent() -> None:
    while len(_recent) > (MOST_KEPT_IN_A_JOB if _jobs else MOST_KEPT):
        _recent.popitem(last=False)


@contextlib.contextmanager
def keeping_many() -> Iterator[None]:
    """For a job that goes round its programs, and would else drop each just before its turn."""
    _jobs.append(None)
    try:
        yield
    finally:
        with _bookkeeping:
            _jobs.pop()
            _drop_least_recent()


def program(label: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the disk cache, for calls from the host. Keyword arguments are static."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def run(*arguments: Any, **static: Any) -> Any:
            arguments = placed(arguments)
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
) -> Program:
    def lower() -> Lowered:
        function, options = stage(*arguments)
        return jax.jit(function).lower(*arguments), options

    try:
        description = _described(request)
    except _ForeignCodeError:
        return _known_by_trace(label, stage, arguments)
    return _loaded_or_compiled(label, lower, description, arguments)


def _known_by_trace(
    label: str, stage: Callable[..., Staged], arguments: tuple[Any, ...]
) -> Program:
    """It is compiled for the leaves alone, so that other functions with this trace can use it."""
    leaves, structure = jax.tree.flatten(arguments)
    result_structures: list[Any] = []

    def of_leaves(*leaves: Any) -> list[Any]:
        results = function(*jax.tree.unflatten(structure, leaves))
        result_structures.append(jax.tree.structure(results))
        return jax.tree.leaves(results)

    def lower() -> Lowered:
        return traced.lower(), options

    with _one_trace_at_a_time, tracing():
        function, options = stage(*arguments)
        traced = jax.jit(of_leaves).trace(*leaves)
    digest = trace_digest([traced.jaxpr, options | _device_options()])
    if digest.is_complete:
        made = partial(_loaded_or_compiled, label, lower, digest.text, tuple(leaves))
        return _kept(digest.text, made).with_structure(result_structures[0])
    return _compiling_in_background(label, lower, None).with_structure(result_structures[0])


def _loaded_or_compiled(
    label: str, lower: Callable[[], Lowered], description: str, arguments: tuple[Any, ...]
) -> Program:
    entry = cache.entry_for(description, current_device())
    if not (code := entry and cache.load(entry, arguments, current_device())):
        return _compiling_in_background(label, lower, entry)
    loaded: Future[Any] = Future()
    loaded.set_result(code)
    return Program(loaded, code.out_info)


def _compiling_in_background(
    label: str, lower: Callable[[], Lowered], entry: Path | None
) -> Program:
    """The code goes into the cache's `entry`, if there is one."""
    double, for_device = jax.config.jax_enable_x64, _device_options()  # type: ignore[attr-defined]

    def compile_and_save() -> Any:
        with announcement, jax.enable_x64(double):
            code = _with_known_options(lowered, options | for_device)
        if entry:
            cache.save(entry, code)
        return code

    with contextlib.ExitStack() as stack:
        stack.enter_context(_announced(label))
        with _one_trace_at_a_time, tracing():
            lowered, options = lower()
        announcement = stack.pop_all()
    thread = ThreadPoolExecutor(1, thread_name_prefix="pcsg-compile")
    code = thread.submit(compile_and_save)
    thread.shutdown(wait=False)
    return Program(code, lowered.out_info)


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


def _device_options() -> dict[str, Any]:
    return GPU_OPTIONS if on_accelerator() else {}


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
    if isinstance(part, str | int | float | None):
        return repr(part)
    name = f"{getattr(part, '__module__', '')}.{getattr(part, '__qualname__', '<')}"
    if "<" in name or not name.startswith(("pcsg_jax.", "builtins.")):
        raise _ForeignCodeError
    return name
