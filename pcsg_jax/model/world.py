"""One replicate of the model Y = Xθ* + ε, drawn from a key and a number."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from pcsg_jax.device.arrays import Index, float_type, put_rows, pytree, static
from pcsg_jax.device.loops import on_accelerator
from pcsg_jax.model.designs.base import DesignSampler
from pcsg_jax.model.designs.own import OwnDesign
from pcsg_jax.model.noises import gaussian
from pcsg_jax.model.sampling import Key, QuickKey, subkey, subkeys
from pcsg_jax.model.storage import Dense, Design, Padded
from pcsg_jax.model.storage.padded import ROW_UNIT
from pcsg_jax.model.truths import TruthSampler

_DENSE_BLOCK = 32


class Replicate(NamedTuple):
    design: Design
    payoffs: Float[Array, " T"]
    theta: Float[Array, " m"]


@pytree
class World:
    """Everything that decides the data of one cell of a study.

    Arrays have `rows` rows, of which the first `episodes` are in use and the rest are zero. That
    length changes no draw. Draws are made in float32, so that both precisions see the same data.
    """

    key_data: UInt32[Any, " 2"]
    design: DesignSampler
    truth: TruthSampler
    noise_options: dict[str, Any]
    sigma: Float[Any, ""]
    value_sigma: Float[Any, ""]
    episodes: Int[Any, ""]
    rows: int = static()
    noise: Callable[..., Array] = static()
    random_values: bool = static()
    coupled: bool = static()  # other cells have the same key

    def draw_design(self, replicate: ArrayLike) -> Design:
        return self._design_from(subkey(self._key(replicate), 0))

    def draw(self, replicate: ArrayLike, shared: Design | None = None) -> Replicate:
        """`shared` is the design, where one serves the whole cell."""
        design_key, truth_key, noise_key, value_key = subkeys(self._key(replicate), 4)
        design = self._design_from(design_key) if shared is None else shared
        theta = self.truth.draw(truth_key, self.coupled).astype(float_type())
        noise = self.sigma * self._per_episode(partial(self.noise, noise_key, **self.noise_options))
        if self.random_values:
            # A sum of independent normal values is one normal, whose variance is their sum.
            support = (theta != 0).astype(theta.dtype)
            variance = design.map_nonzero(jnp.square).sparse_matvec(support)
            spread = self.value_sigma * jnp.sqrt(variance)
            noise += spread * self._per_episode(partial(gaussian, value_key))
        return Replicate(design, design.sparse_matvec(theta) + noise * design.row_scale, theta)

    def _key(self, replicate: ArrayLike) -> Key:
        key = jax.random.wrap_key_data(self.key_data, impl="threefry2x32")
        return subkey(QuickKey(key) if self.coupled else key, replicate)

    def _design_from(self, key: Key) -> Design:
        if isinstance(self.design, OwnDesign):  # which draws all its episodes at once
            return self.design.draw(key, self.rows)
        is_dense = isinstance(design_shapes(self.design, ROW_UNIT), Dense)
        size = _DENSE_BLOCK if is_dense else min(ROW_UNIT, self.rows)
        size = self.rows if on_accelerator() else size
        design = Padded.from_blocks(
            lambda first: _draw_rows(self.design, key, size, first), self.episodes, self.rows
        )
        return self.design.finish(design) if hasattr(self.design, "finish") else design

    def _per_episode(self, draw: Callable[[int, Array], Array]) -> Float[Array, " T"]:
        if on_accelerator():
            return draw(self.rows, jnp.int32(0))

        def write(number: Array, numbers: Array) -> Array:
            return put_rows(numbers, number * ROW_UNIT, draw(ROW_UNIT, number * ROW_UNIT))

        zeros = jnp.zeros(self.rows + -self.rows % ROW_UNIT, jnp.float32)
        return lax.fori_loop(jnp.int32(0), -(-self.episodes // ROW_UNIT), write, zeros)[: self.rows]


@partial(jax.jit, static_argnames="rows")
def _draw_rows(sampler: DesignSampler, key: Key, rows: int, first: Index) -> Design:
    return sampler.draw(key, rows, first)


def design_shapes(sampler: DesignSampler, rows: int) -> Design:
    """A design of this many rows, with shapes in place of arrays."""
    key = jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32"))
    return _draw_rows.eval_shape(sampler, key, rows, np.int32(0))
