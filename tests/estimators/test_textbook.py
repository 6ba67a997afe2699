"""ISTA, FISTA and NIHT as published, against the papers' own iterations and bounds."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import pcsg_jax as pcsg
from pcsg_jax.estimators.parts.proximal import momentum
from tests.estimators.problems import wide

STEPS = np.arange(1, 301)
METHODS = pytest.mark.parametrize("method", [pcsg.ista, pcsg.fista])


def problem():
    X, y = wide(3)
    return X * np.geomspace(0.5, 2, X.shape[1]), y


def published(X, y, lam, L, accelerated, x):
    z, t = x, 1
    for _ in STEPS:
        moved = z - X.T @ (X @ z - y) / len(y) / L
        before, x = x, np.sign(moved) * np.maximum(np.abs(moved) - lam / L, 0)
        following = (1 + np.sqrt(1 + 4 * t**2)) / 2
        z, t = x + accelerated * (t - 1) / following * (x - before), following
        yield x


def iterates(method, X, y, lam, **options):
    with jax.enable_x64(True):
        fits = [method(X, y, lam, tol=0, max_iter=k, textbook=True, **options) for k in STEPS]
    assert [int(fit.iterations) for fit in fits] == STEPS.tolist()
    assert {int(fit.status) for fit in fits} == {pcsg.Status.OK}
    return np.array([fit.theta for fit in fits])


def lipschitz(X):
    return np.linalg.norm(X, 2) ** 2 / len(X)


@METHODS
def test_each_iterate_is_the_papers_and_within_its_bound(method):
    (X, y), lam, is_fista = problem(), 0.05, method is pcsg.fista
    ours, L = iterates(method, X, y, lam), lipschitz(X)
    np.testing.assert_allclose(ours, list(published(X, y, lam, L, is_fista, 0 * X[0])), atol=1e-7)

    def objective(theta):
        return np.mean((y - theta @ X.T) ** 2, axis=-1) / 2 + lam * np.abs(theta).sum(axis=-1)

    best = Lasso(lam, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, y).coef_
    rate = 2 / (STEPS + 1) ** 2 if is_fista else 1 / (2 * STEPS)
    assert np.all(objective(ours) - objective(best) <= L * (best @ best) * rate)


def test_a_start_and_a_step_of_ones_own_are_kept():
    (X, y), start = problem(), np.linspace(-1, 1, 100)
    ours = iterates(pcsg.fista, X, y, 0.2, start=start, lipschitz=30.0)
    np.testing.assert_allclose(ours, list(published(X, y, 0.2, 30, True, start)), atol=1e-9)


def test_a_smaller_lambda_takes_more_steps_and_a_limit_is_a_status():
    X, y = problem()
    with jax.enable_x64(True):
        fits = [pcsg.ista(X, y, lam, 1e-4, max_iter=3000, textbook=True) for lam in (1, 0.2, 1e-3)]
    assert 2 * fits[0].iterations < fits[1].iterations < fits[2].iterations == 3000
    assert [int(fit.status) for fit in fits] == [0, 0, pcsg.Status.ITERATION_LIMIT]


def test_the_default_iteration_has_the_papers_momentum():
    """Its exact finish would hide a wrong one. The weights are those of t = 1, φ, 2.1935, …."""
    t, weights = 1.0, []
    for _ in range(3):
        t, weight = momentum(t)
        weights.append(float(weight))
    assert weights == pytest.approx([0, 0.28175, 0.43404], abs=1e-5)


def safeguarded_niht(X, y, k, steps):
    norms = np.linalg.norm(X, axis=0)
    X, theta = X / norms, np.zeros(X.shape[1])
    support = np.sort(np.argsort(-np.abs(y @ X))[:k])
    for _ in range(steps):
        g = (y - X @ theta) @ X
        mu = g[support] @ g[support] / np.sum((X[:, support] @ g[support]) ** 2)
        while True:
            moved = theta + mu * g
            kept = np.sort(np.argsort(-np.abs(moved))[:k])
            step = moved * np.isin(np.arange(len(moved)), kept) - theta
            if np.all(kept == support) or mu <= 0.99 * (step @ step) / np.sum((X @ step) ** 2):
                break
            mu /= 2
        theta, support = theta + step, kept
    return theta / norms


def test_the_safeguard_of_niht_is_the_papers_and_stops_divergence():
    statuses = []
    with jax.enable_x64(True):
        for seed in range(40):
            X, y = wide(seed)
            X = X + 1.5 * X[:, [0]] * (np.arange(100) % 2)  # half of the columns are alike
            plain, safe = (pcsg.niht(X, y, 5, backtracking=each) for each in (False, True))
            statuses.append((int(plain.status), int(safe.status)))
            early = pcsg.niht(X, y, 5, max_iter=4, backtracking=True)
            expected = safeguarded_niht(X, y, 5, int(early.iterations))
            np.testing.assert_allclose(early.theta, expected, atol=1e-8)
    plain, safe = np.transpose(statuses) == pcsg.Status.DIVERGED
    assert plain.any() and not safe.any()
