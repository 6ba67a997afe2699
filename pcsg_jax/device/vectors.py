"""Vectors on their way from the device to the host: whole, or only their non-zeros."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from pcsg_jax.device.pool import on_accelerator
from pcsg_jax.device.programs import program
from pcsg_jax.device.sparse import nonzeros

_PACKED_ABOVE = 16  # slots; with fewer, it would save little


class Vectors(NamedTuple):
    """One for each replicate. With `indices`, the non-zeros come first, and spare values are 0."""

    values: Any
    indices: Any = None

    @classmethod
    def of(cls, theta: Float[Array, " m"], slots: int | None) -> "Vectors":
        if slots is None:
            return cls(theta)
        indices, values = nonzeros(jnp.nan_to_num(theta), min(slots, len(theta)))
        return cls(values, indices.astype(np.uint16 if len(theta) <= 2**16 else np.int32))

    def dense(self, size: int) -> Any:
        if self.indices is None:
            return self.values
        whole = np.zeros((len(self.values), size), self.values.dtype)
        rows, slots = np.nonzero(self.values)
        whole[rows, self.indices[rows, slots]] = self.values[rows, slots]
        return whole


def fetch(results: Any, rows: NDArray[np.integer]) -> Any:
    """These rows of a batch's results, as NumPy arrays. An accelerator sends no spare slots."""
    if not len(rows):
        return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), results)

    def compacted(part: Any) -> Any:
        has_spare_slots = isinstance(part, Vectors) and part.indices is not None
        if not (has_spare_slots and part.values.shape[-1] > _PACKED_ABOVE and on_accelerator()):
            return part
        counts, flat = _concatenated(part)
        used = np.arange(part.values.shape[-1]) < jax.device_get(counts)[..., None]
        total = np.count_nonzero(used)
        length = total + -total % counts.size  # one of few, since each length compiles
        unpacked = Vectors(*(np.zeros(leaf.shape, leaf.dtype) for leaf in part))
        for whole, leaf in zip(unpacked, flat, strict=True):
            whole[used] = jax.device_get(leaf[:length])[:total]
        return unpacked

    parts = jax.tree.map(compacted, results, is_leaf=lambda part: isinstance(part, Vectors))
    wanted = slice(len(rows)) if rows[-1] == len(rows) - 1 else rows
    if on_accelerator():  # this overlaps the copies; on a CPU it would only cost time
        parts = jax.device_get(parts)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[wanted], parts)


@program("the non-zeros")
def _concatenated(vectors: Vectors) -> tuple[Array, list[Array]]:
    used = vectors.values != 0
    (places,) = jnp.nonzero(used.ravel(), size=used.size)
    return used.sum(axis=-1, dtype=jnp.int32), [leaf.ravel()[places] for leaf in vectors]
