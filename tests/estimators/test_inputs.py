"""Data are taken at their value, in whatever container they come."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import pcsg_jax as pcsg
from tests.estimators.problems import TRUE, zero_one

X = zero_one()[0]


def test_integers_past_32_bits_keep_their_values():
    theta = (2e9 * TRUE).astype(np.int64)
    whole = X.astype(np.int64)
    np.testing.assert_allclose(pcsg.bgcp(whole, whole @ theta, 3).theta, theta, rtol=1e-5)
    np.testing.assert_allclose(pcsg.bgcp(whole << 33, X @ TRUE, 3).theta, TRUE / 2**33, rtol=1e-5)


def test_a_sparse_matrix_with_an_intercept_keeps_a_column_of_years():
    with_years = X.copy()
    with_years[:, 1] = np.random.default_rng(0).integers(2021, 2025, len(X))
    y = with_years @ TRUE - 2021 * TRUE[1]
    fit = pcsg.bgcp(scipy.sparse.csr_array(with_years), y, 3, intercept=True)
    np.testing.assert_allclose(fit.theta, TRUE, atol=1e-3)


def test_a_complex_sparse_matrix_is_refused():
    with pytest.raises(pcsg.InputError, match="complex"):
        pcsg.bgcp(scipy.sparse.csr_array(X * 1j), X @ TRUE, 3)


def test_a_frame_may_mix_floats_booleans_and_nullable_types():
    frame = pd.DataFrame(X).astype({1: bool, 4: "Int64", 7: "boolean"})
    np.testing.assert_allclose(pcsg.bgcp(frame, X @ TRUE, 3).theta, TRUE, atol=1e-5)
