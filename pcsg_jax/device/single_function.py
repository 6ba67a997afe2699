"""Ask XLA to compile a whole loop over replicates as one CPU function.

A replicate then stays in the cache, waits for no other, and pays no dispatch for each small
operation. The request is an XLA internal, on which XLA may abort, so it is made only on tested
releases. It changes speed alone: without this file, every batch runs in tiles.
"""

import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from pcsg_jax.device.inspection import is_lapack, ranks
from pcsg_jax.device.programs import Staged

_TESTED_RELEASES = ("0.10.", "0.11.", "0.12.")
_NEEDS_THE_RUNTIME = ("scatter", "sort", "top_k")
_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}  # a library that it could not call


def is_wanted() -> bool:
    return jax.__version__.startswith(_TESTED_RELEASES) and not os.environ.get("PCSG_TILES_ONLY")


def can_hold(equations: Iterable[JaxprEqn]) -> bool:
    def needs_the_runtime(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "dot_general":
            return min(ranks(equation)) > 1
        return is_lapack(equation) or equation.primitive.name.startswith(_NEEDS_THE_RUNTIME)

    return not any(map(needs_the_runtime, equations))


def staged(loop: Callable[..., Any], options: dict[str, Any]) -> Staged:
    """For a `loop(count, *arguments)` that takes one replicate at a time."""

    @jax.jit
    def whole(count: Array, *arguments: Any) -> Any:
        return loop(_depending_on(arguments, count), *arguments)

    def request(*arguments: Any) -> Any:
        return set_xla_metadata(whole(*arguments), xla_cpu_small_call="true", inlineable="false")

    return Staged(request, options | _OPTIONS)


def _depending_on(arguments: Any, count: Array) -> Array:
    """`count` unchanged, in a way that reads every argument.

    XLA aborts on a single function with an argument that its optimiser has left unused.
    """
    firsts = [leaf.ravel()[0] > 0 for leaf in jax.tree.leaves(arguments) if leaf.size]
    return jnp.where(count < 0, jnp.sum(jnp.stack(firsts), dtype=count.dtype), count)
