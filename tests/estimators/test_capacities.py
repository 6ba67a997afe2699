"""No default capacity, stage or working set decides a result in silence."""

import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.sklearn import BayesPursuitRegressor
from tests.estimators.problems import wide

FULL = pcsg.Status.CAPACITY_REACHED


def many_values(seed, k):
    """Every method recovers these, given room."""
    X, y = wide(seed, 240, 120, k, sigma=0.05)
    return X, y, np.abs(np.linalg.lstsq(X, y)[0]) > 0.5


@pytest.mark.parametrize("k", [9, 17, 33, 60])
def test_a_bayesian_fit_with_too_few_slots_says_so(k):
    for seed in range(5):
        X, y, _ = many_values(seed, k)
        assert pcsg.bayes_pursuit(X, y, k_max=8).status == FULL


def test_small_values_behind_large_ones_also_ask_for_room():
    X = wide(0, 240, 120)[0]
    y = X[:, :33] @ np.r_[[20] * 3, [1] * 30] + 0.05 * np.random.default_rng(1).normal(size=240)
    assert pcsg.bayes_pursuit(X, y, k_max=8).status == FULL
    assert pcsg.bayes_pursuit(*many_values(0, 3)[:2], k_max=8).status == pcsg.Status.OK


@pytest.mark.slow
def test_the_scikit_learn_class_grows_past_its_first_capacity():
    X, y, is_true = many_values(0, 40)
    np.testing.assert_array_equal(BayesPursuitRegressor().fit(X, y).coef_ != 0, is_true)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("bayes", marks=pytest.mark.slow),
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("fista", "ista", "lars", "basis_pursuit", "posterior", "bgcp", "stepwise")
        ),
    ],
)
@pytest.mark.timeout(0)
def test_a_study_misses_no_value_with_the_status_ok_at_k_past_each_capacity(method):
    """Past the 16, 32 and 64 slots of a Bayesian fit, and the Lasso's working sets of 32 and 96."""
    tuned = {"tune": "validation"} if method in ("bgcp", "stepwise") else {}
    study = pcsg.Study(
        methods=[method],
        options={method: tuned},
        replicates=4,
        library={"size": 140},
        design={"kind": "gaussian", "episodes": 400},
        truth={"k": [17, 33] if method == "bayes" else [17, 33, 65, 97]},
        noise={"sigma": 0.05},
    )
    rows = pcsg.run_study(study, report=print).replicates
    assert not rows[rows["status"] == "ok"]["false_negatives"].any()
    assert (rows["status"] == "ok").mean() > 0.5 or method == "posterior"
