import jax
import numpy as np

from pcsg_jax.device.arrays import pytree, static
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
