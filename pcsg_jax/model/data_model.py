"""One replicate of the model Y = Xθ* + ε, drawn from a key and a number."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from pcsg_jax.device.arrays import epsilon, float_type, put_rows, pytree, static
from pcsg_jax.device.loops import block_size, short_draw, when
from pcsg_jax.device.padding import ROW_UNIT
from pcsg_jax.model.designs.base import DesignSampler, draw_whole, moments, sampled
from pcsg_jax.model.noises import gaussian
from pcsg_jax.model.sampling import Key, QuickKey, subkey, subkeys
from pcsg_jax.model.storage import Design
from pcsg_jax.model.truths import TruthSampler

# A replicate's subkeys, after the four for its own data.
_VALIDATION, _POPULATION, _METHOD = 4, 5, 6
_CLEAR_OF_ROUNDING = 128  # in units of the last digit of the largest payoff


class Replicate(NamedTuple):
    design: Design
    payoffs: Float[Array, " T"]
    theta: Float[Array, " m"]
    sigma: Float[Array, ""]


@pytree
class DataModel:
    """Everything that decides the data of one cell of a study.

    Arrays have `rows` rows, of which the first `episodes` are in use and the rest are zero. That
    length changes no draw. Draws are made in float32, so that both precisions see the same data.
    """

    key_data: UInt32[Any, " 2"]
    design: DesignSampler
    truth: TruthSampler
    noise_options: dict[str, Any]
    sigma: Float[Any, ""]
    snr: Float[Any, ""] | None  # if given, σ follows each truth
    value_sigma: Float[Any, ""]
    episodes: Int[Any, ""]
    rows: int = static()
    noise: Callable[..., Array] = static()
    random_values: bool = static()
    coupled: bool = static()  # other cells have the same key

    def key(self, replicate: ArrayLike) -> Key:
        key = jax.random.wrap_key_data(self.key_data, impl="threefry2x32")
        return subkey(QuickKey(key) if self.coupled else key, replicate)

    def method_key(self, replicate: ArrayLike) -> Key:
        """For a method that samples."""
        return subkey(self.key(replicate), _METHOD)

    def truth_key(self, replicate: ArrayLike) -> Key:
        return subkey(self.key(replicate), 1)

    def draw_design(self, replicate: ArrayLike) -> Design:
        return self.design_from(subkey(self.key(replicate), 0))

    def design_from(self, key: Key) -> Design:
        return draw_whole(self.design, key, self.episodes, self.rows)

    def draw(self, replicate: ArrayLike, shared: Design | None = None) -> Replicate:
        """`shared` is the design, where one serves the whole cell or is drawn already."""
        design_key, truth_key, *noise_keys = subkeys(self.key(replicate), 4)
        theta = short_draw(self.truth.draw(truth_key, self.coupled)).astype(float_type())
        sigma = self.sigma_for(replicate, theta)

        def observe(design: Design) -> Replicate:
            return self._observed(design, theta, sigma, *noise_keys)

        if shared is None and hasattr(self.design, "draw_adaptively"):
            sizes = self.episodes, self.rows
            shared = self.design.draw_adaptively(design_key, *sizes, lambda X: observe(X).payoffs)
        return observe(self.design_from(design_key) if shared is None else shared)

    def draw_fresh(self, replicate: ArrayLike, data: Replicate) -> Replicate:
        """As many episodes again, under the same truth."""
        design_key, *noise_keys = subkeys(subkey(self.key(replicate), _VALIDATION), 3)
        return self._observed(self.design_from(design_key), data.theta, data.sigma, *noise_keys)

    def sigma_for(self, replicate: ArrayLike, theta: Array) -> Float[Array, ""]:
        if self.snr is None:
            return self.sigma
        variance = moments(self.design, subkey(self.key(replicate), _POPULATION), theta)[1]
        return jnp.sqrt(jnp.maximum(variance, 0) / self.snr)

    def payoffs(
        self, design: Design, theta: Array, noise: Array, value_noise: Callable[[], Array]
    ) -> Float[Array, " T"]:
        """`noise` is ε, and `value_noise` gives a standard normal number for each episode."""
        if self.random_values:
            # A sum of independent normal values is one normal, whose variance is their sum.
            noise += self.value_sigma * jnp.sqrt(_exposure(design, theta)) * value_noise()
        return design.sparse_matvec(theta) + noise * design.row_scale

    def risk(self, replicate: ArrayLike, data: Replicate, theta: Array, intercept: Array) -> Array:
        """E(y - ŷ)² on a new episode, for this estimate."""
        key = subkey(self.key(replicate), _POPULATION)
        mean, variance = moments(self.design, key, data.theta - theta)
        risk = data.sigma**2 + variance + (mean - intercept) ** 2
        if self.random_values and hasattr(self.design, "entry_power"):
            risk += self.value_sigma**2 * self.design.entry_power * jnp.count_nonzero(data.theta)
        elif self.random_values:
            exposure = sampled(self.design, key, partial(_exposure, theta=data.theta))
            risk += self.value_sigma**2 * jnp.mean(exposure)
        return risk

    def is_below_rounding(self, data: Replicate) -> Bool[Array, ""]:
        """Whether rounding the payoffs blurs the noise, or without noise the least true value."""
        noise = jnp.maximum(data.sigma, self.value_sigma)
        sizes = jnp.abs(data.theta)
        if hasattr(self.design, "has_any_scale"):
            sizes = when(
                noise == 0,
                lambda s: s * jnp.sqrt(data.design.squared_norms() / self.episodes),
                sizes,
            )
        finest = jnp.where(noise > 0, noise, jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)))
        return finest < _CLEAR_OF_ROUNDING * epsilon() * jnp.max(jnp.abs(data.payoffs))

    def _observed(
        self, design: Design, theta: Array, sigma: Array, noise_key: Key, value_key: Key
    ) -> Replicate:
        noise = sigma * self._per_episode(partial(self.noise, noise_key, **self.noise_options))
        value_noise = partial(self._per_episode, partial(gaussian, value_key))
        return Replicate(design, self.payoffs(design, theta, noise, value_noise), theta, sigma)

    def _per_episode(self, draw: Callable[[int, Array], Array]) -> Float[Array, " T"]:
        if block_size(ROW_UNIT, self.rows) == self.rows:
            return short_draw(draw(self.rows, jnp.int32(0)))

        def write(number: Array, numbers: Array) -> Array:
            return put_rows(numbers, number * ROW_UNIT, draw(ROW_UNIT, number * ROW_UNIT))

        zeros = jnp.zeros(self.rows + -self.rows % ROW_UNIT, jnp.float32)
        return lax.fori_loop(jnp.int32(0), -(-self.episodes // ROW_UNIT), write, zeros)[: self.rows]


def _exposure(design: Design, theta: Array) -> Float[Array, " T"]:
    """Each episode's sum of squares over the support."""
    return design.map_nonzero(jnp.square).sparse_matvec((theta != 0).astype(theta.dtype))
