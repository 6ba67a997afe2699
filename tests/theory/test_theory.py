import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import pcsg_jax as pcsg
from pcsg_jax import theory

pytestmark = pytest.mark.slow


def problem(seed, rows=50, columns=70):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, columns)) * random.uniform(0.5, 2, columns) + 0.3
    theta = np.zeros(columns)
    theta[random.choice(columns, 3, replace=False)] = [1, -2, 1.5]
    return X, theta


@pytest.mark.parametrize("intercept", [False, True])
def test_conditions_match_their_definitions(intercept):
    X, theta = problem(0)
    Z = X - intercept * X.mean(axis=0)
    scales = np.sqrt(np.mean(Z**2, axis=0))
    Z, S, noise = Z / scales, theta != 0, np.sin(np.arange(50))
    regressions = np.linalg.pinv(Z[:, S]) @ Z[:, ~S]
    for actual, expected in [
        (theory.coherence(X, intercept), np.abs(Z.T @ Z / 50 - np.eye(70)).max()),
        (theory.exact_recovery(X, theta, intercept), np.abs(regressions).sum(axis=0).max()),
        (
            theory.irrepresentable(X, theta, intercept),
            np.abs(np.sign(theta[S]) @ regressions).max(),
        ),
        (theory.minimum_signal(X, theta, intercept), np.abs(theta * scales)[S].min()),
        (theory.noise_level(X, noise, intercept), np.abs(noise @ Z).max() / 50),
        (theory.gram_deviation(X, np.eye(70)), np.abs(X.T @ X / 50 - np.eye(70)).max()),
        (theory.cone_ratio(X[0], theta), np.abs(X[0, ~S]).sum() / np.abs(X[0, S]).sum()),
    ]:
        assert float(actual) == pytest.approx(expected, rel=1e-4)


def test_conditions_work_under_vmap_and_say_when_k_max_is_too_small():
    X, theta = map(np.array, zip(*map(problem, range(3)), strict=True))
    batched = jax.jit(jax.vmap(lambda X, theta: theory.exact_recovery(X, theta, k_max=5)))(X, theta)
    np.testing.assert_allclose(batched, list(map(theory.exact_recovery, X, theta)), rtol=1e-4)
    assert np.isnan(theory.exact_recovery(X[0], theta[0], k_max=2))


def true_kappa(Z, support):
    """With u_S on a fine circle, the rest is a convex problem."""
    inside, outside, best = Z[:, support], np.delete(Z, support, axis=1), np.inf
    both = np.hstack([outside, -outside])
    for angle in np.linspace(0, np.pi, 60):
        u = np.array([np.cos(angle), np.sin(angle)])
        result = minimize(
            lambda w, u=u: np.mean((inside @ u + both @ w) ** 2),
            np.zeros(both.shape[1]),
            bounds=[(0, None)] * both.shape[1],
            constraints={"type": "ineq", "fun": lambda w, u=u: 3 * np.abs(u).sum() - w.sum()},
        )
        best = min(best, result.fun)
    return np.sqrt(best)


@pytest.mark.parametrize("rows", [9, 40])
def test_the_bounds_enclose_the_restricted_eigenvalue(rows):
    Z = np.random.default_rng(rows).normal(size=(rows, 10))
    Z /= np.sqrt(np.mean(Z**2, axis=0))
    kappa, support = true_kappa(Z, [0, 1]), np.arange(10) < 2
    lower, upper = (
        theory.restricted_eigenvalue_lower(Z, support),
        theory.restricted_eigenvalue_upper(Z, support),
    )
    assert lower - 1e-3 <= kappa <= upper + 0.02
    assert upper < kappa + 0.1
    assert rows < 10 or lower > 0.9 * kappa


@pytest.fixture(scope="module")
def replicates():
    study = pcsg.Study(
        replicates=150,
        methods=["bgcp", "fista"],
        diagnostics=[
            "coherence",
            "exact_recovery",
            "irrepresentable",
            "restricted_eigenvalue",
            "lasso_bounds",
            "signal_and_noise",
            "gram_deviation",
        ],
        library={"agents": 6, "max_size": 2},
        design={"kind": "rademacher", "episodes": [12, 30, 64]},
        truth={"k": 2, "signs": "mixed"},
        noise={"sigma": [0, 0.3]},
        options={"fista": {"c0": 3, "tol": 1e-6}},
    )
    return pcsg.run_study(study).replicates


def test_noiseless_recovery_wherever_tropps_condition_holds(replicates):
    greedy = replicates.query("method == 'bgcp' and sigma == 0")
    premise = greedy["exact_recovery"] < 1 - 1e-4
    assert 50 < premise.sum() < len(greedy) - 50
    assert greedy["support"][premise].all()
    coherent = greedy["coherence_holds"] == 1
    assert coherent.any()
    assert premise[coherent].all()
    assert (greedy["irrepresentable"] <= greedy["exact_recovery"] + 1e-4).all()


def test_lasso_bounds_hold_wherever_the_noise_event_does(replicates):
    lasso = replicates.query("method == 'fista' and sigma > 0 and noise_event == 1")
    assert (lasso["kappa_lower"] > 0).sum() > 50
    assert (lasso["kappa_lower"] <= lasso["kappa_upper"] + 1e-4).all()
    assert (lasso["cone_ratio"] <= 3).all()
    for name in ("prediction", "support_l2", "scaled_l1"):
        assert (lasso[f"{name}_error"] <= lasso[f"{name}_bound"]).all()
    bounds = theory.lasso_bounds(1, 2, lasso["kappa_lower"].to_numpy(), top_eigenvalue=1)
    assert (lasso["false_positives"].to_numpy(int) <= bounds.false_positives).all()


def test_the_gap_never_exceeds_the_l1_error(replicates):
    assert (replicates["gap"] > 0).sum() > 20
    assert replicates["gap"].between(0, replicates["error_l1"] + 1e-9).all()


def test_the_greedy_guarantee_is_met_where_it_applies():
    X = np.array(list(itertools.product([-1.0, 1.0], repeat=6)))
    X = np.column_stack([X, *(X[:, a] * X[:, b] for a in range(6) for b in range(a))])
    X[0, :3] *= -1
    mu, sigma = theory.coherence(X), 1.3
    promised = theory.greedy_guarantee(1.0, mu, 2, sigma, 21, 64)
    Y = X[:, 0] + X[:, 9] + sigma * np.random.default_rng(0).normal(size=(2000, 64))
    found = pcsg.fit_many(pcsg.bgcp, X, Y, k_max=2).support[:, [0, 9]].all(axis=1).mean()
    assert 0.5 < promised < found
    assert theory.greedy_guarantee(1.0, 0.4, 2, 0.01, 21, 64) == 0
