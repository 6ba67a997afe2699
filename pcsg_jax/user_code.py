"""Users' functions: their names, and digests that change whenever their behaviour may have.

JAX and the result folder would both take a function for the same one after an edit to a default, a
global or a helper that it calls. So each is known by a digest of all that it can reach.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# Bytecode differs between versions of Python, so digests compare only within one.
INTERPRETER = sys.implementation.cache_tag

_PLAIN = (str, bytes, int, float, complex, range, slice, type(None), type(Ellipsis), np.dtype)
_INSTALLED = ("site-packages", "dist-packages")


def function_name(function: Callable[..., Any]) -> str:
    inner = function.func if isinstance(function, partial) else function
    return getattr(inner, "__name__", type(inner).__name__)


def is_built_in(function: object) -> bool:
    is_plain = isinstance(function, FunctionType) and function.__closure__ is None
    return is_plain and (function.__module__ or "").startswith("pcsg_jax.")


class UserFunction:
    """A function as a static argument of a program. It is unequal to itself before an edit."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__name__ = function, function_name(function)
        self._key = id(getattr(function, "__self__", function)), code_digest(function)

    def __call__(self, *values: Any, **arguments: Any) -> Any:
        return self.__wrapped__(*values, **arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def as_static(function: Callable[..., Any]) -> Callable[..., Any]:
    return function if is_built_in(function) else UserFunction(function)


def code_digest(value: object) -> str:
    """Of the code as it was imported, and of its defaults, closures, attributes and globals.

    The user's helpers are followed, in any module that is not an installed package. Functions of
    installed packages count by name, unless `value` itself is from the same module.
    """
    digest = hashlib.sha256()
    for part in _Walk().parts(value, None):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()[:16]


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, object]] = {}  # it holds each object, so no id is reused

    def parts(self, value: Any, home: str | None) -> Iterator[str | bytes]:
        """`home` is the module of the function that reached `value`."""
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, tuple | list):
            yield f"[{len(value)}"
            if isinstance(value, tuple) or self._is_new(value):
                for item in value:
                    yield from self.parts(item, home)
        elif isinstance(value, set | frozenset):  # whose order differs between processes
            yield from sorted(map(code_digest, value))
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif not self._is_new(value):
            yield f"seen {self._seen[id(value)][0]}"
        else:
            for item in self._contents(value, home):
                yield from self.parts(item, _module_of(value, home))

    def _is_new(self, value: object) -> bool:
        is_new = id(value) not in self._seen
        self._seen.setdefault(id(value), (len(self._seen), value))
        return is_new

    def _contents(self, value: Any, home: str | None) -> list[Any]:
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_varnames, value.co_consts]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, FunctionType):
            return _function_contents(value, home)
        if isinstance(value, type):
            if not _is_followed(value.__module__, home or ""):
                return [value.__module__, value.__qualname__]
            members = vars(value).items()
            own = [(k, v) for k, v in members if k[:2] != "__" or isinstance(v, FunctionType)]
            return [value.__qualname__, own, value.__bases__]
        if hasattr(value, "__array__") or hasattr(value, "tocsr"):
            return _array_contents(value)
        if hasattr(value, "__wrapped__"):  # such as the result of jax.jit
            return [value.__wrapped__]
        return [type(value), _state_of(value, home)]


def _module_of(value: object, home: str | None) -> str | None:
    is_followed = isinstance(value, FunctionType | type) and _is_followed(value.__module__, home)
    return value.__module__ if is_followed else home


def _is_followed(module: str | None, home: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package == "pcsg_jax" or package in sys.stdlib_module_names - {"__main__"}:
        return False
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return home in (None, module) or not any(folder in path for folder in _INSTALLED)


def _function_contents(function: FunctionType, home: str | None) -> list[Any]:
    closed = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    if not _is_followed(function.__globals__.get("__name__"), home):
        # A library's decorator may hold a function of the user's.
        return [function.__qualname__, [each for each in closed if isinstance(each, FunctionType)]]
    loads = [each for each in _instructions(function.__code__) if each.opname.startswith("LOAD_")]
    names = {each.argval for each in loads if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {each.argval for each in loads if each.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    used = {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }
    in_modules = [
        vars(module)[name]
        for module in (*used.values(), *closed)
        if isinstance(module, ModuleType) and _is_followed(module.__name__, "")
        for name in sorted(attributes & vars(module).keys())
    ]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, closed, used, in_modules, vars(function)]


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _instructions(constant)


def _array_contents(value: Any) -> list[Any]:
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        return [matrix.data, matrix.indices, matrix.indptr]
    if str(getattr(value, "dtype", "")).startswith("key<"):
        value = sys.modules["jax"].random.key_data(value)
    try:
        array = np.asarray(value)
    except TypeError:  # a traced value, which the function has kept from an earlier call
        return []
    content = array.tolist() if array.dtype == object else array.tobytes()
    return [array.shape, array.dtype, content]


def _state_of(value: Any, home: str | None) -> Any:
    """An object's attributes. Of a library's object, such as a logger, only what it declares."""
    if hasattr(value, "get_params"):
        return value.get_params(deep=False)
    kind = type(value)
    is_record = hasattr(value, "__dataclass_fields__") or "Namespace" in kind.__name__
    if is_record or _is_followed(kind.__module__, home):
        slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ())]
        stored = {name: getattr(value, name, None) for name in slots if name[:2] != "__"}
        return [dict(getattr(value, "__dict__", {})), stored]
    text = repr(value)
    return getattr(value, "__name__", None) if " at 0x" in text else text
