"""A function is known by what it computes: its traced operations, with their constants."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

import pcsg_jax
from pcsg_jax.common.sources import source_digest
from pcsg_jax.device.cache import TRACED
from pcsg_jax.device.pool import on_accelerator

_OPAQUE = b"opaque"


class TraceDigest(NamedTuple):
    """It is not complete if the trace calls back into Python, whose work it cannot show."""

    text: str
    is_complete: bool


@contextlib.contextmanager
def default_generator() -> Iterator[None]:
    """Within it, `jax.random` draws as it does by default, so that a seed fixes a study's data."""
    with jax.threefry_partitionable(True), jax.default_prng_impl("threefry2x32"):
        yield


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """The settings under which every program is traced."""
    # By default a GPU rounds the factors in users' matrix products to 10 bits.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with jax.default_matmul_precision(precision), default_generator():
        yield


def afresh(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as a new object, with which JAX will drop its traces.

    While a trace lives, JAX reuses its copies of NumPy arrays, and misses an edit made in place.
    """
    return wraps(function)(lambda *arguments, **static: function(*arguments, **static))


def tracer_version() -> str:
    """Digests compare only where this is the same, since a trace holds JAX's code and ours."""
    ours = (source_digest(TRACED) or pcsg_jax.__version__)[:12]
    return f"jax-{jax.__version__}/{ours}/{'accelerator' if on_accelerator() else 'cpu'}"


def trace_digest(value: Any) -> TraceDigest:
    """Of a jaxpr, an array or a plain value, or of lists and dictionaries of them."""
    digest, is_complete = hashlib.sha256(), True
    for part in _parts(value):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
        is_complete &= part is not _OPAQUE
    return TraceDigest(digest.hexdigest()[:32], is_complete)


def _parts(value: Any) -> Iterator[str | bytes]:
    if hasattr(value, "eqns"):
        yield from _parts(list(getattr(value, "consts", ())))
        yield from _operations(getattr(value, "jaxpr", value))
    elif isinstance(value, dict):
        yield from _parts([(str(key), value[key]) for key in sorted(value, key=str)])
    elif isinstance(value, set | frozenset):  # whose order differs between processes
        yield from _parts(sorted(value, key=repr))
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}"
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield from _contents(value)
    else:
        text = repr(value)
        is_described = isinstance(value, str | type) or not (callable(value) or " at 0x" in text)
        yield text if is_described else _OPAQUE


def _contents(array: Any) -> Iterator[str | bytes]:
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    yield f"{values.dtype}{values.shape}"
    yield _OPAQUE if values.dtype == object else values.tobytes()


def _operations(jaxpr: Any) -> Iterator[str | bytes]:
    numbers: dict[Any, int] = {}

    def operands(variables: list[Any]) -> Iterator[str | bytes]:
        yield f"[{len(variables)}"
        for each in variables:
            yield str(each.aval)
            if isinstance(each, Literal):
                yield from _parts(each.val)
            else:
                yield f"#{numbers.setdefault(each, len(numbers))}"

    yield from operands([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        yield from operands(equation.outvars)
        # An operation with a body computes that. Its Python objects are rules for differentiation.
        has_body = any(True for _ in jaxprs_in_params(equation.params))
        for name, parameter in sorted(equation.params.items()):
            is_rule = has_body and not any(True for _ in jaxprs_in_params({name: parameter}))
            parts = _parts(str(parameter) if name == "impl" else parameter)  # a generator's name
            yield name
            yield from (part for part in parts if not (is_rule and part is _OPAQUE))
    yield from operands(jaxpr.outvars)
