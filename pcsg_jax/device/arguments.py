"""Keyword arguments for a compiled program: numbers are its values, and the rest select it."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pcsg_jax.common.user_code import UserFunction, as_static

Static = tuple[tuple[str, Any], ...]


def split_static(arguments: Mapping[str, Any], *also_traced: type) -> tuple[Static, dict[str, Any]]:
    """The static arguments, in a hashable form, and the traced ones: floats, lists and arrays."""
    fixed, traced = {}, {}
    for name, value in arguments.items():
        if isinstance(value, (list, float, np.floating, np.ndarray, jax.Array, *also_traced)):
            traced[name] = np.asarray(value) if isinstance(value, list) else value
        else:
            fixed[name] = as_static(value) if callable(value) else value
    return tuple(sorted(fixed.items())), traced


def joined(fixed: Static, traced: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that `split_static` was given."""
    plain = {
        name: each.__wrapped__ if isinstance(each, UserFunction) else each for name, each in fixed
    }
    return plain | dict(traced)
