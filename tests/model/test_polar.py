from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pcsg_jax.model.virtual.polar import chi_squares, normal_pairs, sphere_coordinates

SIZE = 1 << 18  # the test then sees a difference of 0.005 between distribution functions
KEY = jax.random.key(5)


def follows(values, law):
    return stats.kstest(np.asarray(values, float), law.cdf).pvalue > 1e-4


def test_normal_pairs_are_normal_and_independent():
    first, second = np.asarray(jax.jit(normal_pairs, static_argnums=1)(KEY, SIZE), float)
    assert all(follows(each, stats.norm) for each in (first, second, (first + second) / 2**0.5))
    assert follows(first**2 + np.roll(second, 1) ** 2, stats.chi2(2))
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 4 / SIZE**0.5


@pytest.mark.parametrize("degrees", [1, 2, 3, 9, 250, 10_000_000])
def test_chi_squares(degrees):
    values = jax.jit(chi_squares, static_argnums=2)(KEY, jnp.int32(degrees), SIZE)
    assert follows(values, stats.chi2(degrees))


@pytest.mark.parametrize("dimensions", [2, 3, 4, 17, 10_000_000])
def test_a_coordinate_of_a_unit_vector(dimensions):
    values = jax.jit(sphere_coordinates, static_argnums=2)(KEY, jnp.int32(dimensions), SIZE)
    assert follows(values, stats.beta((dimensions - 1) / 2, (dimensions - 1) / 2, -1, 2))


def test_the_last_dimensions():
    assert not jax.jit(chi_squares, static_argnums=2)(KEY, jnp.int32(0), SIZE).any()
    signs = jax.jit(sphere_coordinates, static_argnums=2)(KEY, jnp.int32(1), SIZE)
    assert np.all(np.abs(signs) == 1)
    assert abs(signs.mean()) < 4 / SIZE**0.5


@pytest.mark.slow
@pytest.mark.long
def test_the_tail_that_decides_among_a_million_columns():
    thresholds, rounds, size = np.array([4.5, 5.0, 5.26, 5.5]), 2000, 1 << 19

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})
    def beyond(number):
        values = jnp.abs(normal_pairs(jax.random.fold_in(KEY, number), size)).ravel()
        return jnp.stack([jnp.sum(values > each) for each in thresholds])

    counts = sum(np.asarray(beyond(number)) for number in range(rounds))
    expected = 2 * rounds * size * 2 * stats.norm.sf(thresholds)
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected))
