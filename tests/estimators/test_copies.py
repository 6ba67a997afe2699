"""Of identical packed columns the first is chosen, wherever a CPU's vectors end."""

import jax
import numpy as np
import pytest

import pcsg_jax as pcsg


@pytest.mark.slow
@pytest.mark.parametrize("method", [pcsg.bgcp, pcsg.stepwise])
def test_a_batch_takes_no_later_copy(method, optimized):
    random = np.random.default_rng(0)
    X, Y = random.normal(size=(256, 13, 21)) > 0, random.normal(size=(256, 13))
    X[:, :, 16:] = X[:, :, :5]  # past the last whole vector of 8 or 16
    designs = jax.vmap(pcsg.Packed.from_matrix)(X)
    support = np.asarray(pcsg.fit_many(method, designs, Y, k_max=3, intercept=True).support)
    assert support[:, :5].sum() > 100
    assert not support[:, 16:].any()
