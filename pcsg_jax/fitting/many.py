"""Fit one estimator over many replicates, on every core or device."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.user_code import forget_traces
from pcsg_jax.device.arrays import aligned_empty, float_type
from pcsg_jax.device.pool import current_device, placed, run_unordered, thread_count
from pcsg_jax.device.programs import program
from pcsg_jax.device.sizing import BatchSize, max_batch_size, shared_length, tree_bytes
from pcsg_jax.estimators.base import Setting
from pcsg_jax.estimators.parts.checks import Matrix, checked_count
from pcsg_jax.estimators.parts.problem import (
    Payoffs,
    PayoffsAhead,
    Standardized,
    standardize_payoffs,
)
from pcsg_jax.estimators.result import Fit
from pcsg_jax.fitting.batch import fit_batch, prepared
from pcsg_jax.fitting.call import FitPlan, as_fit
from pcsg_jax.fitting.registry import record_of
from pcsg_jax.model.storage import Design, as_design, as_real_array


def fit_many(
    estimator: Callable[..., Any], X: Any, Y: Any, *, block_size: int | None = None, **options: Any
) -> Fit:
    """`estimator(X, y, **options)` for each row of `Y`, on every core or device.

    The work is spread from the host, so under `jit` this is a plain `vmap`.

    Args:
        estimator: A function such as `pcsg.bgcp`, one of your own, or an `Estimator`.
        X: One (T, m) design for all replicates, or (R, T, m) with one each.
        Y: The payoffs, (R, T).
        block_size: The most replicates that a device gets at once.
        **options: The estimator's keyword arguments.

    Returns:
        One `Fit`, whose fields have a leading axis of length R.

    >>> from pcsg_jax import bgcp
    >>> fit_many(bgcp, np.eye(3), [[0, 2, 0], [0, 0, 5]], k_max=1).theta.tolist()
    [[0.0, 2.0, 0.0], [0.0, 0.0, 5.0]]
    """
    if isinstance(estimator, partial) and not estimator.args:
        options, estimator = estimator.keywords | options, estimator.func
    forget_traces()
    X, Y, shared = _checked_batch(X, Y)
    record = record_of(estimator)

    def fit(X: Matrix, y: Array) -> Fit:
        X = as_design(X) if record.takes == "design" else X
        return as_fit(record.fit(X, y, **options), X.shape[1])

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((X, Y, options))):
        return jax.vmap(fit, in_axes=(None if shared else 0, 0))(X, Y)

    one = X if shared else jax.tree.map(lambda leaf: _shape_of(leaf.shape[1:], leaf.dtype), X)
    # The estimator sees its options as they were given, and may refuse them.
    example = jax.eval_shape(fit, one, _shape_of(Y.shape[1:], Y.dtype))
    plan = FitPlan.of(record, options, Setting(*one.shape))
    call = plan.stages[0]
    common = prepared(X, call, len(Y)) if shared else None
    common_on = cache(lambda device: placed(common))
    batch = jax.tree.map(np.asarray, (None if shared else X, Y))
    stored = tree_bytes(batch) // len(Y) + tree_bytes(example)
    most = max_batch_size(current_device(), stored, plan.scratch_bytes(call, *one.shape))
    if block_size is not None:
        most = min(most, max(checked_count("block_size", block_size), 1))
    size = shared_length(len(Y), thread_count(), most)
    sizes = BatchSize(size)
    fits = Fit(*(aligned_empty((len(Y), *leaf.shape), leaf.dtype) for leaf in example))

    def fit_rows(first: int, count: int, size: int) -> None:
        designs, payoffs = jax.tree.map(lambda leaf: _padded(leaf[first:][:size], size), batch)
        X = common_on(current_device())
        found = fit_batch(plan, one.shape, X, (designs, payoffs_for(X, payoffs)), np.arange(count))
        for whole, part in zip(fits, found, strict=True):
            whole[first : first + count] = part

    def fit_block(first: int) -> None:
        sizes.cover(first, min(first + size, len(Y)), fit_rows, size)

    for _ in run_unordered(fit_block, range(0, len(Y), size)):
        pass
    return jax.device_put(fits, may_alias=True)


def _checked_batch(X: Any, Y: Any) -> tuple[Any, Any, bool]:
    is_on_host = isinstance(Y, np.ndarray) and Y.dtype.kind == "f"  # where the batches are cut
    Y = (Y if is_on_host else as_real_array("Y", Y)).astype(float_type(), copy=False)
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


def payoffs_for(shared: Matrix | None, Y: Any) -> Any:
    """With a shared design, Xᵀy for the whole batch is one matrix product."""
    return PayoffsAhead(_standardized(shared, Y), Y) if isinstance(shared, Standardized) else Y


@program("Xᵀy")
def _standardized(X: Standardized, Y: Any) -> Payoffs:
    return jax.vmap(standardize_payoffs, in_axes=(None, 0))(X, Y)
