"""Stable names for cells and methods. Draws and stored blocks both hang on them."""

import hashlib
import inspect
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pcsg_jax.common.user_code import function_name


def digest(value: Any) -> str:
    """16 hexadecimal digits that depend on the content alone."""
    text = json.dumps(describable(value), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def describable(value: Any) -> Any:
    """Plain JSON data, in which 1.0 is 1, and a function is its name and a digest."""
    if isinstance(value, dict):
        return {str(key): describable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describable(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if callable(value):
        return f"<function {function_name(value)} {digest(_fingerprint(value))}>"
    if hasattr(value, "__array__"):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def _fingerprint(function: Callable[..., Any]) -> Any:
    """Its source and the values that it closes over.

    Draws hang on it, so it must stay as it is. `stamps` notices all other changes.
    """
    if hasattr(function, "fingerprint"):
        return function.fingerprint
    if isinstance(function, partial):
        return [function.func, function.args, function.keywords]
    function = inspect.unwrap(function)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        code = getattr(function, "__code__", None)
        constants = [c for c in code.co_consts if not inspect.iscode(c)] if code else []
        source = repr((code.co_code, code.co_names, constants) if code else type(function))
    closed = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    return [source, [value for value in closed if not callable(value)]]
