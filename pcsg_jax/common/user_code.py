"""Users' functions: their names, and how they reach a compiled program or another process.

JAX takes a function for the same one after an edit to a global, a helper or a library's object that
it uses. So every run traces it anew, and `device.traces` tells whether it computes what it did.
"""

import contextlib
import pickle
import sys
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from types import FunctionType, ModuleType
from typing import Any

_INSTALLED = ("site-packages", "dist-packages")

_edition = object()
_registering = threading.Lock()


def function_name(function: Callable[..., Any]) -> str:
    inner = function.func if isinstance(function, partial) else function
    return getattr(inner, "__name__", type(inner).__name__)


def is_built_in(function: object) -> bool:
    is_plain = isinstance(function, FunctionType) and function.__closure__ is None
    return is_plain and (function.__module__ or "").startswith("pcsg_jax.")


def forget_traces() -> None:
    """Call it wherever a user hands over control: any of their functions may have been edited."""
    global _edition
    _edition = object()


class UserFunction:
    """A function as a static argument of a program. `forget_traces` makes it a new one to JAX."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__name__ = function, function_name(function)
        owner = getattr(function, "__self__", None)  # a bound method is made anew at each access
        self._key = id(owner), id(getattr(function, "__func__", function)), _edition

    def __call__(self, *values: Any, **arguments: Any) -> Any:
        return self.__wrapped__(*values, **arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def as_static(function: Callable[..., Any]) -> Callable[..., Any]:
    return function if is_built_in(function) else UserFunction(function)


def user_modules() -> dict[str, ModuleType]:
    """The imported modules that are neither installed nor part of a package with compiled code."""
    others = {"pcsg_jax", "__main__", "__mp_main__", *sys.stdlib_module_names}
    found = {}
    for name, module in sys.modules.copy().items():
        package = name.partition(".")[0]
        if package in others or type(module) is not ModuleType:
            continue
        path = vars(module).get("__file__") or ""
        if path.endswith(".py") and not any(folder in path for folder in _INSTALLED):
            found[name] = module
        elif path:
            others.add(package)
    return {name: each for name, each in found.items() if name.partition(".")[0] not in others}


def pickled_as_it_is(value: object) -> bytes:
    """With the user's modules by value: another process would import them without their edits."""
    import cloudpickle

    with _registering:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [
            module
            for name, module in user_modules().items()
            if name not in registered and module.__name__ == name
        ]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            with contextlib.suppress(Exception):  # a module may hold a lock or an open file
                return bytes(cloudpickle.dumps(value))
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(value))


class AsItIs:
    """An argument for another process, which arrives there as the value itself."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled_as_it_is(self._value),)


@lru_cache(maxsize=8)  # so that what a function has cached or compiled lasts between its calls
def _unpickled(content: bytes) -> Any:
    return pickle.loads(content)
