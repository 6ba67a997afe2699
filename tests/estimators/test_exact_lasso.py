"""The Lasso at its defaults in float32, at any noise, against LARS and a linear programme."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import Lasso, lars_path

import pcsg_jax as pcsg
from pcsg_jax.estimators.parts import exact_lasso
from tests.estimators.problems import wide

T, M = 100, 200
SOLVERS = {
    "fista": pcsg.fista,
    "lars": pcsg.lars,
    "ista": pytest.param(pcsg.ista, marks=pytest.mark.slow),
    "working_set": pytest.param(partial(pcsg.fista, working_set=192), marks=pytest.mark.slow),
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def problem(seed, k, sigma):
    random = np.random.default_rng(seed)
    X, theta = random.normal(size=(T, M)).astype(np.float32).astype(float), np.zeros(M)
    theta[random.choice(M, k, replace=False)] = random.choice([-1, 1], k)
    return X, X @ theta + sigma * random.normal(size=T), theta


def exact(X, y, lam, positive=False):
    if lam:
        path = lars_path(X, y / lam, method="lasso", alpha_min=1, positive=positive, max_iter=9999)
        return lam * path[2][:, -1]
    signed = X if positive else np.hstack([X, -X])
    parts = linprog(np.ones(signed.shape[1]), A_eq=signed, b_eq=y).x
    return parts if positive else parts[:M] - parts[M:]


@every_solver
def test_less_noise_never_looks_worse(solve):
    errors = []
    for sigma in 0.5, 1e-2, 1e-4, 1e-6, 0:
        X, y, theta = problem(0, 20, sigma)
        lam = sigma * np.sqrt(2 * np.log(M) / T)
        fit = solve(X, y, lam)
        assert fit.status == pcsg.Status.OK
        np.testing.assert_allclose(fit.theta, exact(X, y, lam), atol=3e-6)
        errors.append(np.linalg.norm(fit.theta - theta))
    assert errors == sorted(errors, reverse=True)


@every_solver
@pytest.mark.parametrize("k", [30, 42, 70])
def test_no_penalty_is_basis_pursuit(solve, k):
    for seed in range(4):
        X, y, _ = problem(seed, k, 0)
        fit, expected = solve(X, y, 0.0), exact(X, y, 0)
        assert fit.status == pcsg.Status.OK
        np.testing.assert_allclose(fit.theta, expected, atol=1e-4)
        assert np.array_equal(fit.support, np.abs(expected) > 1e-9)


def test_tol_and_start_move_only_rounding():
    X, y, _ = problem(1, 20, 1e-3)
    expected = exact(X, y, 3e-4)
    for tol in 1e-1, 1e-5, 1e-6, 0.0:
        fit = pcsg.fista(X, y, 3e-4, tol)
        assert fit.status == pcsg.Status.OK
        np.testing.assert_allclose(fit.theta, expected, atol=3e-6)


@pytest.mark.slow
def test_a_start_that_fits_perfectly_is_not_taken_for_the_solution():
    X, y, theta = problem(2, 10, 0)
    start = np.pad(np.linalg.solve(X[:, :T], y), (0, M - T))
    fit = pcsg.fista(X, y, 0.0, working_set=192, start=start)
    np.testing.assert_allclose(fit.theta, theta, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [pcsg.fista, pcsg.lars])
def test_values_can_be_required_to_be_positive(solve):
    X, _, theta = problem(3, 48, 0)
    for lam, y in (0.0, X @ np.abs(theta)), (0.1, X @ theta):
        fit = solve(X, y, lam, positive=True)
        expected = (
            exact(X, y, 0, True)
            if not lam
            else Lasso(lam, fit_intercept=False, positive=True, tol=1e-12, max_iter=99999)
            .fit(X, y)
            .coef_
        )
        np.testing.assert_allclose(fit.theta, expected, atol=1e-4)


def test_lars_passes_through_scikit_learns_knots():
    X, y, _ = problem(4, 15, 0.3)
    lams, _, path = lars_path(X, y, method="lasso")
    for lam, expected in zip(lams[:-1:9], path.T[:-1:9], strict=True):
        np.testing.assert_allclose(pcsg.lars(X, y, float(lam)).theta, expected, atol=1e-4)


@pytest.mark.slow
def test_a_support_too_large_to_factor_is_still_solved(monkeypatch):
    monkeypatch.setattr(exact_lasso, "LARGEST_EXACT_SUPPORT", 8)
    X, y = wide(0, rows=41)
    fit, peer = pcsg.fista(X, y, 0.02), Lasso(0.02, fit_intercept=False, tol=1e-12, max_iter=99999)
    assert fit.status == pcsg.Status.OK and fit.support.sum() > 8
    np.testing.assert_allclose(fit.theta, peer.fit(X, y).coef_, atol=2e-3)


@pytest.mark.slow
def test_batches_and_the_scikit_learn_class_are_exact_too():
    X, y, theta = problem(5, 25, 0)
    np.testing.assert_allclose(
        pcsg.fit_many(pcsg.fista, X, [y] * 32, lam=0.0).theta[7], theta, atol=1e-5
    )
    model = pcsg.sklearn.LassoRegressor(0.0, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(model.coef_, theta, atol=1e-12)


@pytest.mark.slow
def test_a_support_of_t_columns_is_settled_before_lambda_nears_rounding():
    """Past the transition the working set is full, and a column that should enter has to wait."""
    random = np.random.default_rng(0)
    for _ in range(12):
        X = random.normal(size=(120, 400)).astype(np.float32).astype(float)
        y = X[:, :40] @ random.choice([-1.0, 1], 40)
        fit = pcsg.fista(X, y, 0.0, working_set=192)
        least = linprog(np.ones(800), A_eq=np.c_[X, -X], b_eq=y).fun
        assert fit.status == pcsg.Status.OK
        assert np.abs(fit.theta).sum() == pytest.approx(least, rel=1e-5)
