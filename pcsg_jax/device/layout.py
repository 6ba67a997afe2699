"""Choose how a batch runs: in `vmap` tiles of some width, or as a single CPU function.

An accelerator wants one wide `vmap`. On a CPU that spills the cache, pays a dispatch for every
small operation, and makes each replicate wait for the slowest. There the whole loop over
replicates becomes one compiled function where XLA can do that, and narrow tiles where it cannot.
"""

import os
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from pcsg_jax.device.sizing import tile_size

# The request for a single function is an XLA internal, so it is made only on tested releases.
_TESTED_RELEASES = ("0.10.",)
_LAPACK = (
    "cholesky",
    "triangular",
    "tridiagonal",
    "eig",
    "lu",
    "qr",
    "geqrf",
    "householder",
    "svd",
    "schur",
)
_NEEDS_THE_RUNTIME = ("scatter", "sort", "top_k", *_LAPACK)
_ONE_TRACE_AT_A_TIME = threading.RLock()  # or threads that start together each trace the same


class Layout(NamedTuple):
    tile: int
    single_function: bool = False


def choose_layout(
    function: Callable[[Any, Any], Any],
    shared: Any,
    batch: Any,
    platform: str,
    working_bytes: int,
    tiles_only: bool,
) -> Layout:
    leaves, structure = jax.tree.flatten((shared, batch))
    tile = tile_size(platform, len(jax.tree.leaves(batch)[0]), working_bytes)
    if platform != "cpu":
        return Layout(tile)
    tiles_only |= bool(os.environ.get("PCSG_TILES_ONLY")) or not jax.__version__.startswith(
        _TESTED_RELEASES
    )
    with _ONE_TRACE_AT_A_TIME:
        return _cpu_layout(function, structure, tuple(map(jax.typeof, leaves)), tile, tiles_only)


@cache
def _cpu_layout(function: Any, structure: Any, types: Any, tile: int, tiles_only: bool) -> Layout:
    def on_first(shared: Any, batch: Any) -> Any:
        return function(shared, jax.tree.map(lambda leaf: leaf[0], batch))

    def equations_of(traced: Any) -> list[JaxprEqn]:
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        return list(
            _equations(jax.make_jaxpr(traced)(*jax.tree.unflatten(structure, shapes)).jaxpr)
        )

    equations = equations_of(on_first)
    if not (tiles_only or any(map(_needs_the_runtime, equations))):
        return Layout(1, single_function=True)
    # LAPACK on a stack of matrices blocks a thread of XLA's pool while it waits for the others,
    # so a few such calls at once deadlock. One matrix at a time never waits.
    if any(map(_is_lapack, equations)):
        stacked = equations_of(jax.vmap(function, in_axes=(None, 0)))
        if any(_is_lapack(each) and _ranks(each)[0] > 2 for each in stacked):
            return Layout(1)
    return Layout(tile)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _ranks(equation: JaxprEqn) -> list[int]:
    return [getattr(operand.aval, "ndim", 0) for operand in equation.invars]


def _is_lapack(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(_LAPACK)


def _needs_the_runtime(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "dot_general":
        return min(_ranks(equation)) > 1
    return equation.primitive.name.startswith(_NEEDS_THE_RUNTIME)
