import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.utils.estimator_checks import check_estimator

from pcsg_jax.sklearn import BayesPursuitRegressor, BGCPRegressor, LassoRegressor
from tests.estimators.problems import wide


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "regressor",
    [BGCPRegressor, pytest.param(BayesPursuitRegressor, marks=pytest.mark.long), LassoRegressor],
)
def test_passes_the_estimator_checks(regressor):
    results = check_estimator(regressor())
    assert sum(result["status"] == "passed" for result in results) > 40


def test_lasso_predicts_as_scikit_learns():
    X, y = wide(0)
    ours, theirs = LassoRegressor(0.1, tol=1e-12).fit(X, y), Lasso(0.1, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
