import jax
import numpy as np
import pytest

from pcsg_jax import toolkit
from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.device.pool import as_on_accelerator
from pcsg_jax.model.designs.gaussian import Equicorrelated, Gaussian, Toeplitz
from pcsg_jax.model.designs.rademacher import Rademacher


def test_designs_with_like_fields_have_different_structures():
    assert jax.tree.structure(Gaussian(4)) != jax.tree.structure(Rademacher(4))
    assert jax.tree.structure(Toeplitz(4, 0.5)) != jax.tree.structure(Equicorrelated(4, 0.5))


def test_jit_keeps_classes_with_like_fields_apart():
    def look_alike(length):
        @pytree
        class Node:
            size: int = static()

            def draw(self):
                return np.zeros(length)

        return Node(4)

    draw = jax.jit(lambda node: node.draw())
    lengths = list(range(300))  # enough for some to meet in jit's hash table
    assert [len(draw.eval_shape(look_alike(length))) for length in lengths] == lengths


def test_only_fields_that_are_not_static_are_mapped():
    doubled = jax.tree.map(lambda leaf: 2 * leaf, Toeplitz(4, 0.25))
    assert (type(doubled), doubled.coalitions, doubled.rho) == (Toeplitz, 4, 0.5)


@pytest.mark.parametrize("simulated", [False, True])
def test_keep_largest_agrees_with_a_stable_sort(simulated):
    random = np.random.default_rng(0)
    values = random.normal(size=(300, 12)) * 10.0 ** random.integers(-30, 30, (300, 12))
    values[:200] = random.integers(-2, 3, (200, 12))  # with many ties and zeros
    values[-1, 3] = np.inf
    values, ks = values.astype(np.float32), random.integers(0, 15, 300)
    ranks = np.argsort(np.argsort(-np.abs(values), axis=1, kind="stable"), axis=1)
    with as_on_accelerator(simulated):
        kept = jax.jit(jax.vmap(toolkit.keep_largest))(values, ks)
    np.testing.assert_array_equal(kept, np.where(ranks < ks[:, None], values, 0))
