"""Given room for as many columns as episodes, the pursuits must not chase rounding errors."""

import numpy as np
import pytest

import pcsg_jax as pcsg

T, M, K = 64, 175, 4


def attendance(random):
    present = random.random((T, 10)) < 0.5
    library = pcsg.Library.up_to_size(10, 3)
    return np.array([present[:, list(members)].all(axis=1) for members in library], float).T


DESIGNS = {
    "gaussian": lambda random: random.normal(size=(T, M)),
    "offset": lambda random: random.normal(size=(T, M)) + 5,
    "low_rank": lambda random: random.normal(size=(T, 30)) @ random.normal(size=(30, M)) / 5,
    "attendance": attendance,
}


def problems(design, sigma):
    random = np.random.default_rng(0)
    X, theta = DESIGNS[design](random), np.zeros((100, M))
    theta[:, :K] = random.uniform(1, 2, (100, K))
    theta = random.permuted(theta, axis=1)
    return X, theta @ X.T + sigma * random.normal(size=(100, T)), theta


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("sigma", [0.0, 1e-4, 0.3])
@pytest.mark.parametrize("method", ["bgcp", "bayes"])
def test_the_fit_is_least_squares_on_independent_columns(method, design, sigma):
    X, Y, _ = problems(design, sigma)
    if method == "bgcp":
        fits = pcsg.fit_many(pcsg.bgcp, X, Y, k_max=T)
    else:
        fits = pcsg.fit_many(pcsg.bayes_pursuit, X, Y, k_max=T, sigma=sigma)
    for theta, y in zip(np.asarray(fits.theta, float), Y, strict=True):
        columns = X[:, theta != 0]
        best, _, rank, _ = np.linalg.lstsq(columns, y)
        assert rank == columns.shape[1]
        assert np.linalg.norm(X @ theta - columns @ best) <= 2e-3 * np.linalg.norm(y)


def test_bgcp_stops_at_a_perfect_fit():
    X, Y, theta = problems("gaussian", 0.0)
    np.testing.assert_array_equal(pcsg.fit_many(pcsg.bgcp, X, Y, k_max=T).support, theta != 0)


def test_bgcp_passes_over_near_copies_of_a_chosen_column():
    X = np.zeros((3, 51))
    X[0, :50], X[1, 1:50], X[2, 50] = 1, 1e-3, 1
    fit = pcsg.bgcp(X, np.array([-1, 0.5, 1e-4]), k_max=2)
    assert np.flatnonzero(fit.support).tolist() == [0, 50]
