"""Map a function of one replicate over a batch: a loop over `vmap` tiles.

An accelerator gets the batch as one tile. On a CPU that would spill the cache, and make each
replicate wait for the slowest, so its tiles are narrow.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int
from numpy.typing import NDArray

from pcsg_jax.device import single_function
from pcsg_jax.device.arrays import in_groups, put_each, stacked_zeros, take
from pcsg_jax.device.inspection import equations_of, is_lapack, ranks
from pcsg_jax.device.loops import on_accelerator
from pcsg_jax.device.pool import current_device, device_slot
from pcsg_jax.device.programs import Staged, compiled
from pcsg_jax.device.sizing import tile_size
from pcsg_jax.device.traces import afresh
from pcsg_jax.device.vectors import fetch

OfOne = Callable[[Any, Any], Any]

_STRAGGLER_BATCHES = 16

# Without it, a row-sparse design's sums are added in an order that differs from run to run.
GPU_OPTIONS: dict[str, Any] = {"xla_gpu_exclude_nondeterministic_ops": True}

# Not among them: copy insertion by region analysis, with which JAX 0.12 gives wrong results.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # as fast as the default here, and compiled sooner
    "xla_disable_hlo_passes": ",".join(
        (
            # These split work for XLA's own threads, where ours fill the cores already.
            "cpu-parallel-task-assigner",
            "tree_reduction_rewriter",
            "while-loop-invariant-code-motion",  # it copies rows that a loop could read in place
        )
    ),
}


def map_batch(
    label: str,
    function: OfOne,
    shared: Any,
    batch: Any,
    rows: NDArray[np.integer],
    working_bytes: int,
    wide: bool = False,
) -> Any:
    """`function(shared, batch[row])` for each of the rows, stacked in NumPy arrays.

    How many rows there are is a value, so a short batch or a handful of stragglers costs only its
    own work, and compiles nothing. `working_bytes` is one replicate's scratch space. `wide` insists
    on whole tiles: for work that gains from products across replicates, and for users' code.
    """
    order = np.zeros(len(jax.tree.leaves(batch)[0]), np.int32)
    order[: len(rows)] = rows
    device, arguments = current_device(), (np.int32(len(rows)), order, shared, batch)
    run = compiled(
        label,
        _staged,
        *arguments,
        function=function,
        tile=tile_size(device.platform, len(order), working_bytes),
        may_fuse=not (wide or on_accelerator()) and single_function.is_wanted(),
    )
    with device_slot(device):
        return jax.tree.map(lambda leaf: leaf[: len(rows)], fetch(run(*arguments)))


def batches_for(rows: NDArray[np.integer], batch: Any) -> Iterator[tuple[Any, NDArray[np.integer]]]:
    """The batches, each with its rows, in which to run a few stragglers of a larger batch.

    A CPU skips the other rows. An accelerator works on all of a batch, so it gets small ones.
    """
    if not on_accelerator():
        yield batch, rows
        return
    size = -(-len(jax.tree.leaves(batch)[0]) // _STRAGGLER_BATCHES)
    for some in np.split(rows, range(size, len(rows), size)):
        yield jax.tree.map(itemgetter(np.resize(some, size)), batch), np.arange(len(some))


def map_tiles(
    function: OfOne, tile: int, count: Any, order: Int[Array, " n"], shared: Any, batch: Any
) -> Any:
    """The pure part of `map_batch`. Results past the first `count` are padding."""

    @jax.jit  # so that it is traced once, for the shapes of the results and for the loop
    def run_tile(shared: Any, batch: Any, rows: Array) -> Any:
        if tile > 1:
            items = jax.tree.map(lambda leaf: leaf[rows], batch)
            return jax.vmap(function, in_axes=(None, 0))(shared, items)
        result = function(shared, jax.tree.map(lambda leaf: take(leaf, rows[0]), batch))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def step(number: Array, results: Any) -> Any:
        return put_each(results, number, run_tile(shared, batch, take(tiles, number)))

    tiles = in_groups(order, tile)
    empty = stacked_zeros(jax.eval_shape(run_tile, shared, batch, tiles[0]), len(tiles))
    results = lax.fori_loop(0, -(-count // tile) if tile == 1 or len(tiles) > 1 else 1, step, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _staged(
    count: Any, order: Any, shared: Any, batch: Any, *, function: OfOne, tile: int, may_fuse: bool
) -> Staged:
    function = jax.jit(afresh(function))  # what is traced here need not be traced again
    if current_device().platform != "cpu":
        return Staged(partial(map_tiles, function, tile), GPU_OPTIONS)
    flags = os.environ.get("XLA_FLAGS", "")  # the user's own come first
    options = {name: value for name, value in _CPU_OPTIONS.items() if f"--{name}=" not in flags}
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)
    equations = equations_of(function, shared, one)
    if may_fuse and single_function.can_hold(equations):
        return single_function.staged(partial(map_tiles, function, 1), options)
    # LAPACK on a stack of matrices blocks a thread of XLA's pool while it waits for the others,
    # so a few such calls at once deadlock. One matrix at a time never waits.
    if tile > 1 and any(map(is_lapack, equations)):
        stacked = equations_of(jax.vmap(function, in_axes=(None, 0)), shared, batch)
        if any(is_lapack(each) and ranks(each)[0] > 2 for each in stacked):
            tile = 1
    return Staged(partial(map_tiles, function, tile), options)
