"""MCP and SCAD against skglm, and against the conditions that their solutions meet."""

import jax
import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax import Status
from pcsg_jax.device.simulated import simulated_accelerator
from tests.conftest import small_study
from tests.estimators.problems import wide, zero_one

GAMMAS = {"mcp": 3.0, "scad": 3.7}
both = pytest.mark.parametrize("name", GAMMAS)


def slope(name, size, lam, gamma):
    if name == "mcp":
        return np.maximum(lam - size / gamma, 0)
    return np.clip((gamma * lam - size) / (gamma - 1), 0, lam)


@both
def test_no_change_of_one_value_improves_a_fit(name):
    random = np.random.default_rng(0)
    for seed in range(20):
        X, y = wide(seed)
        X = (X + random.uniform(0, 1) * X[:, :1]) * 10 ** random.uniform(-2, 2, 100)
        lam, gamma = 10 ** random.uniform(-1.3, 0), random.uniform(2.2, 10)
        fit, scales = getattr(pcsg, name)(X, y, lam, gamma), np.sqrt(np.mean(X**2, axis=0))
        beta, pull = fit.theta * scales, (y - X @ np.array(fit.theta)) @ X / scales / len(y)
        assert fit.status == Status.OK
        assert np.abs(pull[beta == 0]).max() <= lam + 1e-4
        expected = np.sign(beta) * slope(name, np.abs(beta), lam, gamma)
        np.testing.assert_allclose(pull[beta != 0], expected[beta != 0], atol=1e-4)


@both
def test_rounding_keeps_no_descent_from_ending(name):
    """At a correlation near 1 - 1/γ, the objective is almost flat along a pair of columns."""
    random = np.random.default_rng(0)
    for _ in range(60):
        X = random.normal(size=(40, 100)) + 1.4 * random.normal(size=(40, 1))
        y = X[:, :6] @ random.normal(size=6) + 0.1 * random.normal(size=40)
        assert getattr(pcsg, name)(X, y, 0.2).status == Status.OK


@pytest.mark.slow
@both
def test_it_agrees_with_skglm_along_the_path(name):
    from skglm.datafits import Quadratic
    from skglm.penalties import SCAD, MCPenalty
    from skglm.solvers import AndersonCD

    penalty = {"mcp": MCPenalty, "scad": SCAD}[name]
    solver = AndersonCD(fit_intercept=False, tol=1e-9, ws_strategy="fixpoint")
    for seed in range(6):
        X, y = wide(seed, k=3)
        scales = np.sqrt(np.mean(X**2, axis=0))
        unit, beta = np.asfortranarray(X / scales), np.zeros(100)
        lams = np.abs(y @ unit).max() / 40 * 10 ** (-np.arange(50) / 25)
        for lam in [*lams[lams > 0.12], 0.12]:
            beta = solver.solve(
                unit, y, Quadratic(), penalty(lam, GAMMAS[name]), beta, unit @ beta
            )[0]
            ours = getattr(pcsg, name)(X, y, float(lam), GAMMAS[name])
            np.testing.assert_allclose(ours.theta, beta / scales, atol=1e-4)


@both
def test_the_ends_of_the_ranges(name):
    estimator, (X, y) = getattr(pcsg, name), wide(0)
    lasso = pcsg.fista(X, y, 0.2, standardize=True).theta
    np.testing.assert_allclose(estimator(X, y, 0.2, np.inf).theta, lasso, atol=1e-4)
    assert not estimator(X, y, np.inf).support.any()
    X, y = wide(0, sigma=0)
    exact = estimator(X, y, 0.0)
    assert (exact.status, exact.support.sum()) == (Status.OK, 5)
    np.testing.assert_allclose(X @ exact.theta, y, atol=1e-4)
    assert estimator(X, y, 1e-6).status == Status.PRECISION_LIMIT


@pytest.mark.slow
def test_trouble_is_a_status_and_a_working_set_changes_no_fit():
    X, y = wide(0)
    assert pcsg.mcp(X, y, 0.2, max_iter=2).status == Status.ITERATION_LIMIT
    assert pcsg.mcp(X, y, 0.2, working_set=3).status == Status.CAPACITY_REACHED
    assert jax.jit(lambda gamma: pcsg.mcp(X, y, 0.2, gamma).status)(1.0) == Status.INVALID_OPTION
    Y = np.random.default_rng(0).normal(size=(4, 40)) * [[0.1], [0.3], [1], [30]]
    fits = pcsg.fit_many(pcsg.mcp, X, Y, lam=0.05)
    assert fits.support.sum(axis=1).max() > 32
    np.testing.assert_allclose(fits.theta, [pcsg.mcp(X, y, 0.05).theta for y in Y], atol=0.02)


@pytest.mark.slow
def test_a_study_fits_a_tiny_penalty_again_in_float64():
    design, noise = {"kind": "gaussian", "episodes": 48}, {"sigma": 1e-5}
    study = small_study(methods=["mcp"], replicates=4, design=design, noise=noise)
    row = pcsg.run_study(study).summary.iloc[0]
    assert row["precision_limit"] == 0 and row["error_l2_mean"] < 1e-5


@pytest.mark.parametrize(("name", "gamma"), [("mcp", 1), ("mcp", 0.5), ("scad", 2.0)])
def test_too_small_a_gamma_is_refused(name, gamma):
    with pytest.raises(pcsg.InputError, match="gamma above"):
        getattr(pcsg, name)(*zero_one(), 0.1, gamma)
    with pytest.raises(pcsg.InputError, match=rf"options.{name}.*gamma above"):
        small_study(methods=[name], options={name: {"gamma": gamma}})


@pytest.mark.slow
def test_a_descent_that_an_accelerator_cuts_into_rounds_ends_where_a_cpus_does():
    random = np.random.default_rng(5)
    X = random.normal(size=(24, 12)) + random.normal(size=(24, 1))  # which needs many sweeps
    Y = random.normal(size=(16, 12)) @ X.T
    expected = pcsg.fit_many(pcsg.mcp, X, Y, lam=0.2)
    with simulated_accelerator():
        found = pcsg.fit_many(pcsg.mcp, X, Y, lam=0.2)
    assert (found.status == pcsg.Status.OK).all()
    np.testing.assert_allclose(found.theta, expected.theta, atol=2e-3)
