import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.estimators.parts.evidence import log_posterior_by_size
from tests.conftest import small_study
from tests.estimators.posterior_oracle import log_posterior, neighbours, small_problem
from tests.estimators.problems import TRUE, zero_one

pytestmark = pytest.mark.slow

PRIOR = np.linspace(0.05, 0.5, 10)


@pytest.mark.parametrize(
    "told",
    [{}, {"sigma": 0.5}, {"prior": PRIOR}, {"sigma": 0.5, "tau": 1.5, "prior": PRIOR}],
    ids=list,
)
def test_score_is_the_posterior_and_the_end_a_local_optimum(told):
    for seed in range(15):
        X, y = small_problem(seed)
        fit = pcsg.bayes_pursuit(X, y, 10, intercept=True, **told)
        support = np.flatnonzero(fit.support)
        score = log_posterior(X, y, support, **told)
        assert fit.status == pcsg.Status.OK
        assert float(fit.log_posterior) == pytest.approx(score, abs=2e-3)
        assert (
            max(log_posterior(X, y, other, **told) for other in neighbours(support, 10))
            < score + 2e-3
        )

        chosen = (X - X.mean(axis=0))[:, support]
        penalty = (0.5 / 1.5) ** 2 * ("tau" in told) * np.eye(len(support))
        expected = np.linalg.solve(chosen.T @ chosen + penalty, chosen.T @ y)
        np.testing.assert_allclose(fit.theta[support], expected, atol=1e-4)


def test_tau_alone_and_certain_priors():
    X, y = zero_one()
    assert np.array_equal(pcsg.bayes_pursuit(X, y, 8, tau=2.0).support, TRUE != 0)
    prior = np.where(np.arange(12) == 1, 0, 0.2)
    assert not pcsg.bayes_pursuit(X, y, 8, prior=prior).support[1]


def test_a_small_effect_is_found_beside_a_huge_one():
    X, noise = zero_one()
    y = 30 * X[:, 0] + X[:, 5] + noise - X @ TRUE
    assert np.flatnonzero(pcsg.bayes_pursuit(X, y, 8).support).tolist() == [0, 5]


SIZES = np.repeat([1, 2], [4, 6])


def test_under_the_prior_by_size_the_score_is_the_posterior_and_the_end_a_local_optimum():
    for seed in range(15):
        X, y = small_problem(seed)
        fit = pcsg.bayes_pursuit(X, y, 10, intercept=True, sizes=SIZES)
        support = np.flatnonzero(fit.support)
        score = log_posterior(X, y, support, sizes=SIZES)
        assert fit.status == pcsg.Status.OK
        assert float(fit.log_posterior) == pytest.approx(score, abs=2e-3)
        others = (log_posterior(X, y, other, sizes=SIZES) for other in neighbours(support, 10))
        assert max(others) < score + 2e-3

        chosen, centred = (X - X.mean(axis=0))[:, support], y - y.mean()
        rss = np.sum((centred - chosen @ np.linalg.lstsq(chosen, centred)[0]) ** 2)
        sizes, totals = SIZES[support], np.bincount(SIZES)[SIZES[support]]
        on_host = log_posterior_by_size(rss / (centred @ centred), len(y) - 1, sizes, totals)
        assert on_host == pytest.approx(score, abs=1e-4)


def test_a_study_measures_the_prior_by_size():
    def study(agents):
        options = {"bayes": {"agents": agents}}
        return small_study(replicates=20, methods=["bayes"], options=options, noise={"sigma": 0.01})

    assert pcsg.run_study(study(6)).summary["p_support"].iloc[-1] >= 0.8
    with pytest.raises(pcsg.InputError, match="must list all their coalitions"):
        pcsg.run_study(study(7))
