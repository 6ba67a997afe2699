"""The default is never far behind ridge or the Lasso on pairs."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

import pcsg_jax as pcsg
from experiments.benchmarks.learning import against_ridge, baseline_scores, interacting
from pcsg_jax.io.log import read_log
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.equations import Reduced, Terms
from pcsg_jax.learning.fit.ridge import SparseRidge, by_cholesky
from tests.conftest import CASES, SHARED, needs_data
from tests.learning.test_learn import simulated


def test_both_solvers_are_ridge_and_the_evidence_is_the_marginal_likelihood():
    data, uses = Data.of(read_log(simulated(), "y"), 2, None), np.ones(200)
    every, variances = np.arange(21), np.geomspace(0.01, 3, 21)
    X, y = data.sparse_design.toarray() * np.sqrt(variances), data.payoffs
    expected = Ridge(1).fit(X, y).coef_ * np.sqrt(variances)
    solve = by_cholesky(Reduced(Terms(data, every).equations(uses), every))
    means, _, noise, evidence = solve(variances)
    assert means == pytest.approx(expected)
    by_gradients = SparseRidge(data, uses).effects(1 / variances)[0].values
    assert by_gradients == pytest.approx(expected, abs=0.05)

    contrasts = np.linalg.svd(np.ones((1, 200)))[2][1:]  # which the intercept cannot move
    X, y = contrasts @ X, contrasts @ y
    with_terms = multivariate_normal.logpdf(y, cov=noise * (np.eye(199) + X @ X.T))
    without = multivariate_normal.logpdf(y, cov=np.mean(y**2) * np.eye(199))
    assert evidence == pytest.approx(with_terms - without)


def test_many_small_interactions_among_groups_of_one_size_are_borne_out():
    train, test = interacting(10, 4, 110, 0.5, 0.7, 1, seed=7)
    learned = pcsg.learn(train, "y", bootstrap=0)
    assert r2_score(test["y"], learned.predict(test)) > max(baseline_scores(train, test)) - 0.03
    assert learned.r2 > learned.r2_singles
    assert "do not help" not in repr(learned)


@needs_data
@pytest.mark.slow
def test_the_shared_triples_have_interactions():
    learned = pcsg.learn(CASES / "advice" / "all_triples.csv", "score", bootstrap=0)
    assert learned.r2 > 0.7


@needs_data
@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_default_is_within_reach_of_the_better_baseline():
    _, *rows = against_ridge(SHARED)
    assert rows
    assert all(row.endswith("| yes |") for row in rows), rows
