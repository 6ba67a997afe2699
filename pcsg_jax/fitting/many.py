"""The tuned path: one estimator over many replicates, on every core or device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.arrays import aligned_empty, float_type
from pcsg_jax.device.mapping import BatchMap, on_host
from pcsg_jax.device.pool import current_device, run_unordered, thread_count
from pcsg_jax.device.sizing import BatchSize, even_batch_size, room, tree_bytes
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.epc import epc
from pcsg_jax.estimators.parts.checks import checked_count
from pcsg_jax.estimators.parts.problem import Standardized, standardize, standardize_payoffs
from pcsg_jax.estimators.result import Fit, Status
from pcsg_jax.fitting.call import BUILT_IN, LARGEST_TABLE, Call, stages_for
from pcsg_jax.model.storage import Dense, Design, as_design, as_real_array

_GRAM_ROWS_PER_FIT = 8


def fit_many(
    estimator: Callable[..., Any], X: Any, Y: Any, *, block_size: int | None = None, **options: Any
) -> Fit:
    """`estimator(X, y, **options)` for each row of `Y`, as one `Fit` with a leading axis.

    `X` is one (T, m) design for all replicates, or (R, T, m) with one each. `block_size` caps
    how many replicates a device gets at once. The work is spread from the host, so under `jit`
    this is a plain `vmap`.

    >>> from pcsg_jax import bgcp
    >>> fit_many(bgcp, np.eye(3), [[0, 2, 0], [0, 0, 5]], k_max=1).theta.tolist()
    [[0.0, 2.0, 0.0], [0.0, 0.0, 5.0]]
    """
    if isinstance(estimator, partial) and not estimator.args:
        options, estimator = estimator.keywords | options, estimator.func
    X, Y, shared = _checked_batch(X, Y)
    call = Call.of(estimator, **options)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((X, Y, call))):
        return jax.vmap(call, in_axes=(None if shared else 0, 0))(X, Y)

    one = X if shared else jax.tree.map(lambda leaf: _shape_of(leaf.shape[1:], leaf.dtype), X)
    stages = stages_for(call, one.shape[1])
    fitter = Fitter(stages, one.shape, X if shared else None, replicates=len(Y))
    # While the device prepares the design, the estimator sees its options, and may refuse them.
    example = jax.eval_shape(lambda X, y: call(X, y), one, _shape_of(Y.shape[1:], Y.dtype))
    batch = jax.tree.map(np.asarray, (None if shared else X, Y))
    stored = tree_bytes(batch) // len(Y) + tree_bytes(example)
    most = room(current_device(), stored, stages[0].scratch_bytes(*one.shape))
    if block_size is not None:
        most = min(most, max(checked_count("block_size", block_size), 1))
    size = even_batch_size(len(Y), thread_count(), most)
    sizes = BatchSize(size)
    fits = Fit(*(aligned_empty((len(Y), *leaf.shape), leaf.dtype) for leaf in example))

    def fit_batch(first: int, count: int, size: int) -> None:
        designs, payoffs = jax.tree.map(lambda leaf: _padded(leaf[first:][:size], size), batch)
        for whole, part in zip(fits, fitter(designs, payoffs, count), strict=True):
            whole[first : first + count] = part

    def fit_block(first: int) -> None:
        sizes.cover(first, min(first + size, len(Y)), fit_batch)

    for _ in run_unordered(fit_block, range(0, len(Y), size)):
        pass
    return jax.device_put(fits, may_alias=True)


def _checked_batch(X: Any, Y: Any) -> tuple[Any, Any, bool]:
    Y = as_real_array("Y", Y).astype(float_type())
    if isinstance(X, Design) or hasattr(X, "tocsr"):
        X = as_design(X)
        shape = (*X.row_scale.shape[:-1], *X.shape)
    else:
        X = as_real_array("X", X)
        shape = X.shape
    if len(shape) not in (2, 3) or Y.ndim != 2 or 0 in (*shape, *Y.shape):
        raise InputError(f"X must be (T, m) or (R, T, m) and Y (R, T), not {shape} and {Y.shape}.")
    if shape[:-1] != Y.shape[3 - len(shape) :]:
        raise InputError(f"X of shape {shape} does not match Y of shape {Y.shape}: Y is (R, T).")
    return X, Y, len(shape) == 2


def _shape_of(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _padded(rows: Any, size: int) -> Any:
    if len(rows) == size:
        return rows
    return np.concatenate([rows, np.zeros((size - len(rows), *rows.shape[1:]), rows.dtype)])


class Fitter:
    """Runs the stages of one estimator over batches. `shared` is the design, if all use one."""

    def __init__(
        self, stages: list[Call], shape: tuple[int, int], shared: Any, replicates: float = np.inf
    ) -> None:
        first = stages[0]
        built_in = first.estimator in BUILT_IN
        if shared is not None and built_in and first.estimator is not epc:
            rows, coalitions = shape
            affordable = coalitions * max(rows, coalitions) <= LARGEST_TABLE
            tabulate = affordable and replicates * _GRAM_ROWS_PER_FIT >= coalitions
            shared = _prepare(shared, bool(first.options.get("intercept")), tabulate)
        self._stages, self._shape, self._shared = stages, shape, shared

    def _wants_tiles(self, call: Call) -> bool:
        """Products with one dense design become matrix products across a tile."""
        if call.estimator not in BUILT_IN:
            return True
        if not isinstance(self._shared, Standardized):
            return isinstance(self._shared, Dense | jax.Array)
        reads_gram_rows = call.options.get("k_max") or call.options.get("working_set")
        from_table = reads_gram_rows and self._shared.gram_table is not None
        return isinstance(self._shared.design, Dense) and not from_table

    def prepare(self, payoffs: Any) -> Any:
        """With a shared design, Xᵀy for the whole batch is one matrix product."""
        is_prepared = isinstance(self._shared, Standardized)
        return _prepare_payoffs(self._shared, payoffs) if is_prepared else payoffs

    def __call__(self, designs: Any, payoffs: Any, count: int, **each: Any) -> Fit:
        """The fits of a batch's first `count` replicates, as NumPy arrays.

        `each` holds options with a value per replicate.
        """
        payoffs = self.prepare(payoffs)

        def run(call: Call, rows: Any) -> Fit:
            batch_map = BatchMap(
                _fit_one, call.scratch_bytes(*self._shape), self._wants_tiles(call)
            )
            fits = batch_map((call, self._shared), (designs, payoffs, each), rows)
            return on_host(fits, len(rows))

        fits = run(self._stages[0], np.arange(count))
        for stage in self._stages[1:]:
            unfinished = np.flatnonzero(fits.status == Status.CAPACITY_REACHED)
            if not len(unfinished):
                break
            fits = jax.tree.map(np.array, fits)
            for whole, part in zip(fits, run(stage, unfinished), strict=True):
                whole[unfinished] = part
        return fits


def _fit_one(shared: tuple[Call, Any], replicate: tuple[Any, Any, dict[str, Any]]) -> Fit:
    (call, shared_design), (design, payoffs, options) = shared, replicate
    return call(shared_design if design is None else design, payoffs, **options)


@partial(jax.jit, static_argnames=("intercept", "tabulate"))
def _prepare(X: Any, intercept: bool, tabulate: bool) -> Standardized:
    prepared = standardize(as_design(X), intercept)
    return prepared.tabulated() if tabulate else prepared


_prepare_payoffs = jax.jit(jax.vmap(standardize_payoffs, in_axes=(None, 0)))
