"""Map a function of one replicate over a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike, Int
from numpy.typing import NDArray

from pcsg_jax.device.arrays import put
from pcsg_jax.device.layout import Layout, choose_layout
from pcsg_jax.device.pool import current_device

_TILE_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # or nested loops copy their tables
}
_SINGLE_FUNCTION_OPTIONS = _TILE_OPTIONS | {
    "xla_backend_optimization_level": 2,  # as fast as 3 here, and compiled in half the time
    "xla_cpu_use_fusion_emitters": True,  # XLA's default, whatever XLA_FLAGS says
    # These hand work to other libraries or threads, which a single function cannot call.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def map_batch(
    function: Callable[[Any, Any], Any],
    layout: Layout,
    shared: Any,
    batch: Any,
    order: Int[Array, " size"],
    count: ArrayLike,
) -> Any:
    """Stack `function(shared, batch[i])` for each `i` of `order[:count]`; the rest is padding.

    `count` is traced, so a short batch or a handful of stragglers costs only its own work and
    needs no new compilation.
    """
    tiles = -(-len(order) // layout.tile)
    order = jnp.pad(order, (0, tiles * layout.tile - len(order))).reshape(tiles, layout.tile)

    def run_tile(shared: Any, batch: Any, rows: Array) -> Any:
        if layout.tile == 1:
            result = function(shared, jax.tree.map(lambda leaf: leaf[rows[0]], batch))
            return jax.tree.map(lambda leaf: leaf[None], result)
        return jax.vmap(partial(function, shared))(jax.tree.map(lambda leaf: leaf[rows], batch))

    # Traced once, for the shapes of the results and for the loop.
    run_tile = jax.jit(run_tile)

    @jax.jit
    def run_all(shared: Any, batch: Any, order: Array, count: Array) -> Any:
        def step(tile: Array, results: Any) -> Any:
            new = run_tile(shared, batch, order[tile])
            return jax.tree.map(lambda stack, leaf: put(stack, tile, leaf), results, new)

        shapes = jax.eval_shape(run_tile, shared, batch, order[0])
        empty = jax.tree.map(lambda leaf: lax.empty((tiles, *leaf.shape), leaf.dtype), shapes)
        if layout.single_function:
            count = _depending_on((shared, batch, order), count)
        return lax.fori_loop(0, -(-count // layout.tile), step, empty)

    results = run_all(shared, batch, order, count)
    if layout.single_function:
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _depending_on(arguments: Any, count: Array) -> Array:
    """`count` unchanged, in a way that reads every argument.

    XLA aborts on a single function with an argument that its optimiser has left unused.
    """
    firsts = [leaf.ravel()[0] > 0 for leaf in jax.tree.leaves(arguments) if leaf.size]
    return jnp.where(count < 0, jnp.sum(jnp.stack(firsts), dtype=count.dtype), count)


COMPILED: dict[tuple[Callable[[Any, Any], Any], Layout], Any] = {}


def _compiled_map(function: Callable[[Any, Any], Any], layout: Layout) -> Any:
    if (function, layout) not in COMPILED:
        options = _SINGLE_FUNCTION_OPTIONS if layout.single_function else _TILE_OPTIONS
        run = jax.jit(partial(map_batch, function, layout), compiler_options=options)
        COMPILED.setdefault((function, layout), run)  # of two racing threads, both use the first
    return COMPILED[function, layout]


def on_host(results: Any, count: int) -> Any:
    """The first `count` of a batch's results, as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)


class BatchMap:
    """A compiled `map_batch` that chooses its layout from the device and the arguments.

    `working_bytes` is one replicate's scratch space. `tiles_only` suits functions that gain from
    matrix products across replicates, and code from outside this package.
    """

    def __init__(
        self, function: Callable[[Any, Any], Any], working_bytes: int, tiles_only: bool = False
    ) -> None:
        self._function = function
        self._working_bytes = working_bytes
        self._tiles_only = tiles_only

    def __call__(self, shared: Any, batch: Any, rows: NDArray[np.integer]) -> Any:
        """Results for these rows of the batch, padded to the batch's length or more."""
        size = len(jax.tree.leaves(batch)[0])
        order = np.zeros(size, np.int32)
        order[: len(rows)] = rows
        hints = current_device().platform, self._working_bytes, self._tiles_only
        run = _compiled_map(self._function, choose_layout(self._function, shared, batch, *hints))
        return run(shared, batch, order, np.int32(len(rows)))
