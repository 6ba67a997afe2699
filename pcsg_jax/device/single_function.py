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

from pcsg_jax.device.inspection import ranks
from pcsg_jax.device.programs import Staged

_TESTED_RELEASES = ("0.10.", "0.11.", "0.12.")
# Any other operation, such as a sort, a scatter or a LAPACK call, may need XLA's runtime.
_OPERATIONS = """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call complex
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vmap_call div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge get gt
    imag integer_pow
    iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg new_ref not or pad
    population_count pow random_fold_in random_unwrap random_wrap real reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub swap tanh transpose unstack while xor
"""
_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}  # a library that it could not call


def is_wanted() -> bool:
    return jax.__version__.startswith(_TESTED_RELEASES) and not os.environ.get("PCSG_TILES_ONLY")


def can_hold(equations: Iterable[JaxprEqn]) -> bool:
    def is_simple(equation: JaxprEqn) -> bool:
        is_matrix_product = equation.primitive.name == "dot_general" and min(ranks(equation)) > 1
        return equation.primitive.name in known and not is_matrix_product

    known = set(_OPERATIONS.split())
    return all(map(is_simple, equations))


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
