"""Small array operations, in forms that vectorise well and need no sort or scatter."""

import math
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Float, Int

T = TypeVar("T")
Index = int | Array  # a whole number that may be traced

_ALIGNMENT = 64

# For `.at[indices]`, where the indices are known to be valid: it spares a check on each.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def static(*, default: Any = MISSING) -> Any:
    """Mark a field of a `pytree` as part of its structure: a new value compiles anew."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes through `jit` and `vmap`.

    Not by `register_dataclass`: its structures are equal whatever their classes, so that `jit`
    now and then runs one class's program for another with like fields.
    """
    made: Any = dataclass(frozen=True, eq=False)(cls)
    traced = [each.name for each in fields(made) if not each.metadata.get("static")]
    fixed = [each.name for each in fields(made) if each.metadata.get("static")]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in traced], tuple(getattr(node, n) for n in fixed)

    def unflatten(values: tuple[Any, ...], children: Any) -> T:
        return cls(**dict(zip(fixed + traced, (*values, *children), strict=True)))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def float_type() -> Any:
    """The working precision: float64 where JAX has it on, else float32."""
    return jnp.result_type(float)


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(jnp.finfo(float_type()).eps)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Any:
    """A NumPy array that `jax.device_put(..., may_alias=True)` adopts on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """A matrix product at full precision, which is not a GPU's default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def divide_or_zero(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient where the denominator is positive, and 0 elsewhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def as_bits(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """The same bits, as integers. Floats that are not negative keep their order."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def first_largest(scores: Float[Array, " n"]) -> Int[Array, ""]:
    """The lowest index of the largest score; meaningful where that score is at least 0."""
    bits = as_bits(scores)  # two integer reductions beat one `argmax`
    positions = jnp.arange(len(scores), dtype=jnp.int32)
    return jnp.min(jnp.where(bits == bits.max(), positions, len(scores) - 1))


def coarsened(scores: Float[Array, " n"]) -> Float[Array, " n"]:
    """Cut to 8 binary digits, so that scores which differ by rounding alone nearly always tie."""
    dropped = jnp.finfo(scores.dtype).nmant - 7
    return lax.bitcast_convert_type(as_bits(scores) >> dropped << dropped, scores.dtype)


def take(array: Array, index: Index, axis: int = 0) -> Array:
    """The entry or row at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def take_each(array: Array, indices: Int[Array, " k"]) -> Array:
    """The entries or rows at indices that are known to be valid."""
    return array.at[indices].get(**IN_BOUNDS)


def put(array: Array, index: Index, value: ArrayLike) -> Array:
    """`array` with its entry or row `index`, which is known not to be negative, replaced."""
    return put_rows(array, index, jnp.asarray(value, array.dtype)[None])


def take_rows(array: Array, first: Index, count: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)


def put_rows(array: Array, first: Index, rows: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, axis, allow_negative_indices=False)


def in_groups(rows: Array, size: int) -> Array:
    """The first axis split into groups of `size`, the last of them filled up with zeros."""
    padding = [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(-1, size, *rows.shape[1:])


def upper_panels(block: Callable[[slice, slice], Array], size: int, height: int) -> Array:
    """A square matrix from its `block(rows, columns)`, with zeros for panels below the diagonal."""

    def panel(top: int) -> Array:
        return jnp.pad(block(slice(top, top + height), slice(top, None)), ((0, 0), (top, 0)))

    return jnp.concatenate([panel(top) for top in range(0, size, height)])


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def put_each(stacks: T, index: Index, values: T) -> T:
    """`put` over two pytrees of one structure."""
    return jax.tree.map(lambda stack, value: put(stack, index, value), stacks, values)


def stacked_zeros(shapes: T, count: int) -> T:
    """Zeros for so many of a pytree, along a new first axis."""
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


@custom_vmap
def largest_in_batch(count: Array) -> Array:
    """The count itself, and under `vmap` the largest of all. A loop up to it then needs no mask."""
    return count


@largest_in_batch.def_vmap
def _largest_of(size: int, is_batched: Any, counts: Array) -> tuple[Array, bool]:
    return jnp.max(counts, axis=0), False
