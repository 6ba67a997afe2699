from functools import partial

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso, Ridge, orthogonal_mp

import pcsg_jax as pcsg
from tests.estimators.problems import wide, zero_one


@pytest.mark.parametrize("intercept", [False, True])
def test_bgcp_is_scikit_learns_omp_on_normalised_columns(intercept):
    for seed in range(25):
        X, y = wide(seed)
        X = (X + intercept) * np.geomspace(1e-3, 1e3, 100)
        centred = X - intercept * X.mean(axis=0)
        norms = np.linalg.norm(centred, axis=0)
        expected = orthogonal_mp(centred / norms, y - intercept * y.mean(), n_nonzero_coefs=8)
        fit = pcsg.bgcp(X, y, 8, intercept=intercept)
        assert np.array_equal(fit.support, expected != 0)
        np.testing.assert_allclose(fit.theta * norms, expected, atol=1e-4)


def test_eta_bounds_the_norm_of_the_residual():
    for seed, eta in enumerate([1.5, 2, 4, 8, 100]):
        X, y = wide(seed)
        X /= np.linalg.norm(X, axis=0)
        expected = orthogonal_mp(X, y, tol=eta**2) * (np.linalg.norm(y) > eta)
        np.testing.assert_allclose(pcsg.bgcp(X, y, 20, eta).theta, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [pcsg.ista, pcsg.fista])
@pytest.mark.parametrize("working_set", [0, 48])
@pytest.mark.parametrize("standardize", [False, True])
def test_lasso_is_within_its_gap_of_scikit_learn(solver, working_set, standardize):
    for seed in range(8):
        X, y = wide(seed)
        X *= np.geomspace(0.3, 3, 100)
        fit = solver(X, y, 0.1, 1e-4, True, standardize, working_set=working_set)
        scales = X.std(axis=0) if standardize else np.ones(100)
        best = Lasso(0.1, tol=1e-12, max_iter=100_000).fit(X / scales, y)
        pairs = (
            (np.asarray(fit.theta, float), float(fit.intercept)),
            (best.coef_ / scales, best.intercept_),
        )
        ours, theirs = (
            np.mean((y - X @ t - b) ** 2) / 2 + 0.1 * np.abs(t) @ scales for t, b in pairs
        )
        assert fit.status == pcsg.Status.OK
        assert -1e-9 <= (ours - theirs) / (y.var() / 2) <= fit.gap + 1e-6 <= 1.01e-4


def test_fista_needs_fewer_iterations_than_ista():
    X, y = wide(0)
    assert 2 * pcsg.fista(X, y, 0.02).iterations < pcsg.ista(X, y, 0.02).iterations


@pytest.mark.slow
@pytest.mark.parametrize("working_set", [0, 48])
def test_pruning_and_refit(working_set):
    X, y = wide(1)
    plain = np.asarray(pcsg.fista(X, y, 0.1, working_set=working_set).theta)
    pruned = pcsg.fista(X, y, 0.1, threshold=0.05, working_set=working_set)
    np.testing.assert_allclose(pruned.theta, np.where(np.abs(plain) > 0.05, plain, 0), atol=1e-5)
    refitted = pcsg.fista(X, y, 0.1, keep=5, refit=True, working_set=working_set)
    largest = np.sort(np.argsort(-np.abs(plain))[:5])
    assert np.array_equal(np.flatnonzero(refitted.support), largest)
    np.testing.assert_allclose(
        refitted.theta[largest], np.linalg.lstsq(X[:, largest], y)[0], atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("working_set", [0, 48])
def test_a_start_saves_iterations_and_changes_no_solution(working_set):
    solve = partial(pcsg.fista, *wide(2), tol=1e-6, working_set=working_set)
    cold = solve(0.1, start=np.zeros(100))
    for start in solve(0.11, start=np.zeros(100)).theta, np.full(100, np.nan), np.ones(100):
        np.testing.assert_allclose(solve(0.1, start=start).theta, cold.theta, atol=2e-3)
    assert solve(0.1, start=cold.theta).iterations < cold.iterations / 4


def test_a_large_system_is_solved_in_blocks():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(400, 301)), random.normal(size=400)
    np.testing.assert_allclose(pcsg.ols(X, y).theta, np.linalg.lstsq(X, y)[0], atol=1e-5)
    X[:, 300] = X[:, 0] + X[:, 150]
    assert pcsg.ols(X, y).status == pcsg.Status.NOT_APPLICABLE


def test_a_working_set_that_is_too_small_says_so():
    assert pcsg.fista(*wide(0), 0.01, working_set=4).status == pcsg.Status.CAPACITY_REACHED


@pytest.mark.parametrize("condition", [1, 300])
def test_ols_matches_numpy(condition):
    X, y = wide(0, rows=80, columns=30)
    left, _, right = np.linalg.svd(X, full_matrices=False)
    X = left * np.geomspace(1, 1 / condition, 30) @ right
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(80)]), y)[0]
    fit = pcsg.ols(X, y, intercept=True)
    np.testing.assert_allclose(
        [*fit.theta, fit.intercept], expected, atol=1e-4 * np.abs(expected).max()
    )


def test_ols_is_not_applicable_exactly_where_numpy_finds_low_rank():
    random = np.random.default_rng(0)
    X = random.random((400, 24, 20)) < 0.15
    fits = pcsg.fit_many(pcsg.ols, X, random.normal(size=(400, 24)))
    deficient = np.linalg.matrix_rank(X * 1.0) < 20
    assert 50 < deficient.sum() < 350
    assert np.array_equal(fits.status == pcsg.Status.NOT_APPLICABLE, deficient)
    assert pcsg.ols(*wide(0)).status == pcsg.Status.NOT_APPLICABLE


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("columns", [20, 100])
def test_ridge_matches_numpy_and_scikit_learn(solver, columns):
    X, y = wide(0, columns=columns)
    expected = np.linalg.solve(X.T @ X + 2 * np.eye(columns), X.T @ y)
    np.testing.assert_allclose(pcsg.ridge(X, y, 2.0, solver=solver).theta, expected, atol=2e-5)
    fit, peer = pcsg.ridge(X + 1, y, 2.0, True, solver=solver), Ridge(2.0).fit(X + 1, y)
    np.testing.assert_allclose(
        [*fit.theta, fit.intercept], [*peer.coef_, peer.intercept_], atol=1e-4
    )


def test_epc_is_the_mean_ratio_where_active():
    X, y = zero_one()
    X *= np.linspace(-2, 3, len(X))[:, None]
    X[:, 0] = 0
    expected = [np.mean(y[x != 0] / x[x != 0]) if x.any() else 0 for x in X.T]
    np.testing.assert_allclose(pcsg.epc(X, y).theta, expected, atol=1e-4)


@pytest.mark.slow
def test_float64_is_used_where_jax_has_it_on():
    X, y = wide(0, rows=80, columns=30)
    with jax.enable_x64(True):
        fits = pcsg.fit_many(pcsg.bgcp, X, y[None], k_max=30)
        np.testing.assert_allclose(fits.theta[0], np.linalg.lstsq(X, y)[0], atol=1e-12)
        assert pcsg.fista(X, y, 0.1, tol=1e-12).status == pcsg.Status.OK
