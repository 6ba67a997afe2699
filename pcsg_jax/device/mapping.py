"""Map a function of one replicate over a batch.

An accelerator gets the batch as one `vmap`. On a CPU that would spill the cache, and make each
replicate wait for the slowest, so it loops over narrow tiles, and only over the rows wanted.
"""

import os
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int
from numpy.typing import NDArray

from pcsg_jax.device import single_function
from pcsg_jax.device.arrays import IN_BOUNDS, put_each, stacked_zeros, take, take_each
from pcsg_jax.device.inspection import equations_of, is_lapack, ranks
from pcsg_jax.device.pool import current_device, device_slot, on_accelerator, placed
from pcsg_jax.device.programs import Program, Staged, compiled, program
from pcsg_jax.device.simulated import note_call
from pcsg_jax.device.sizing import straggler_length, tile_size
from pcsg_jax.device.traces import afresh
from pcsg_jax.device.vectors import fetch

OfOne = Callable[[Any, Any], Any]
Rows = NDArray[np.integer]  # positions in a batch, ascending

_FEW_NUMBERS = 1024

# Not among them: copy insertion by region analysis, with which JAX 0.12 gives wrong results.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The approximate rsqrt rounds differently in a vectorised loop and in its remainder, so
    # identical columns would get different norms.
    "xla_cpu_enable_platform_dependent_math": False,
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


class BatchMap:
    """`function(shared, item)` for the items of batches. Safe to share between threads.

    `working_bytes` is one item's scratch space. `wide` insists on whole tiles: for work that gains
    from products across replicates, and for users' samplers.
    """

    def __init__(
        self, label: str, function: OfOne, shared: Any, working_bytes: int, wide: bool = False
    ) -> None:
        self._label, self._function, self._shared = label, function, shared
        self.working_bytes, self._wide = working_bytes, wide
        self._bound: dict[Hashable, tuple[Program, Any]] = {}

    def __call__(self, batch: Any, rows: Rows) -> Any:
        """The results, on the device, each in its item's row. The other rows mean nothing.

        Which rows are wanted is a value, and compiles nothing. With none, the program is only made
        ready, and the results are their shapes.
        """
        leaves, structure = jax.tree.flatten(batch)
        order = np.full(leaves[0].shape[0], rows[-1] if len(rows) else 0, np.int32)
        order[: len(rows)] = rows
        count, device = np.int32(len(rows)), current_device()
        key = device, structure, *(leaf.shape for leaf in leaves)
        if key not in self._bound:
            shared = jax.tree.map(partial(_kept_on, device), self._shared)
            self._bound[key] = self._compiled(count, order, shared, placed(batch)), shared
        run, shared = self._bound[key]
        if not count:
            return run.result_shapes
        note_call(self._label, len(order), len(rows))
        return run(count, order, shared, batch)

    def _compiled(self, *arguments: Any) -> Program:
        if on_accelerator():
            return compiled(self._label, _staged_whole, *arguments, function=self._function)
        return compiled(
            self._label,
            _staged,
            *arguments,
            function=self._function,
            tile=tile_size(self.working_bytes),
            may_fuse=not self._wide and single_function.is_wanted(),
        )


def _kept_on(device: Any, leaf: Any) -> Any:
    """A CPU takes a few numbers with each call in a tenth of the time that placing them takes."""
    if not (on_accelerator() or isinstance(leaf, jax.Array) or np.size(leaf) > _FEW_NUMBERS):
        return leaf
    return jax.device_put(leaf, device, may_alias=True)


def map_batch(
    label: str,
    function: OfOne,
    shared: Any,
    batch: Any,
    rows: Rows,
    working_bytes: int,
    wide: bool = False,
) -> Any:
    """One call of a `BatchMap`, with the results for these rows in NumPy arrays."""
    with device_slot(current_device()):
        return fetch(BatchMap(label, function, shared, working_bytes, wide)(batch, rows), rows)


def in_pieces(run: Callable[[Any, Rows], Any], batch: Any, rows: Rows, length: int) -> Any:
    """`run(batch, rows)`, by batches of this length that are made of those rows alone."""

    def of_piece(some: Rows) -> Any:
        return run(_gathered(batch, np.resize(some, length)), np.arange(len(some)))

    if length == jax.tree.leaves(batch)[0].shape[0]:
        return run(batch, rows)
    return joined([of_piece(some) for some in np.split(rows, range(length, len(rows), length))])


def on_stragglers(
    run: Callable[[Any, Rows], Any], batch: Any, rows: Rows, growth: float = 1
) -> Any:
    """`run(batch, rows)` for a few rows, each of which needs `growth` times the usual memory.

    A CPU skips the other rows. An accelerator works on all of a batch, so it gets small ones.
    """
    if not (on_accelerator() and len(rows)):
        return run(batch, rows)
    whole = jax.tree.leaves(batch)[0].shape[0]
    return in_pieces(run, batch, rows, straggler_length(len(rows), whole, growth))


def joined(parts: list[Any]) -> Any:
    """Pytrees of NumPy arrays, one after the other. Shorter rows are filled up with zeros."""

    def join(*leaves: NDArray[Any]) -> NDArray[Any]:
        shapes = {leaf.shape[1:] for leaf in leaves}
        if len(shapes) == 1:
            return np.concatenate(leaves)
        return np.concatenate([widened(leaf, np.max(list(shapes), axis=0)) for leaf in leaves])

    return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)


def widened(array: NDArray[Any], row_shape: Any) -> NDArray[Any]:
    """A copy, with zeros after the entries of each row."""
    return np.pad(array, [(0, 0), *((0, spare) for spare in row_shape - np.array(array.shape[1:]))])


def _gathered(batch: Any, rows: Rows) -> Any:
    if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(batch)):
        return jax.tree.map(lambda leaf: leaf[rows], batch)
    return _gathered_on_device(batch, rows.astype(np.int32))


@program("a gather")
def _gathered_on_device(batch: Any, rows: Array) -> Any:
    return jax.tree.map(lambda leaf: take_each(leaf, rows), batch)


def map_tiles(
    function: OfOne, tile: int, count: Any, order: Int[Array, " n"], shared: Any, batch: Any
) -> Any:
    """A CPU's loop over the first `count` rows in `order`."""

    def run_one(row: Array) -> Any:
        return function(shared, jax.tree.map(lambda leaf: take(leaf, row), batch))

    def step_by_one(number: Array, results: Any) -> Any:
        return put_each(results, take(order, number), run_one(take(order, number)))

    def step_by_tile(number: Array, results: Any) -> Any:
        rows = order.at[number * tile + np.arange(tile, dtype=np.int32)].get(mode="clip")
        items = jax.tree.map(lambda leaf: take_each(leaf, rows), batch)
        found = jax.vmap(function, in_axes=(None, 0))(shared, items)
        return jax.tree.map(lambda all_, new: all_.at[rows].set(new, **IN_BOUNDS), results, found)

    empty = stacked_zeros(jax.eval_shape(run_one, order[0]), len(order))
    return lax.fori_loop(0, -(-count // tile), step_by_tile if tile > 1 else step_by_one, empty)


def _staged_whole(*_: Any, function: OfOne) -> Staged:
    def map_whole(count: Any, order: Any, shared: Any, batch: Any) -> Any:
        return jax.vmap(afresh(function), in_axes=(None, 0))(shared, batch)

    return Staged(map_whole, {})


def _staged(
    count: Any, order: Any, shared: Any, batch: Any, *, function: OfOne, tile: int, may_fuse: bool
) -> Staged:
    function = jax.jit(afresh(function))  # what is traced here need not be traced again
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
