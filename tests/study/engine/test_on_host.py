import numpy as np
import pytest
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcsg_jax as pcsg
from tests.conftest import small_study


@pytest.mark.slow
def test_methods_on_the_host_see_the_same_replicates_and_may_raise(tmp_path):
    def touchy(X, y):
        from threadpoolctl import threadpool_info

        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        if X[0, 0]:
            raise ZeroDivisionError("too bad")
        return np.linalg.lstsq(X, y)[0]

    scaled = make_pipeline(StandardScaler(), LinearRegression())
    hosted = [touchy, LinearRegression(), scaled, Lasso(1e-4, max_iter=1)]
    study = small_study(
        replicates=30,
        methods=["ols", *map(pcsg.on_host, hosted)],
        options={"ols": {"intercept": True}, "LinearRegression": {"fit_intercept": [True, False]}},
        design={"episodes": 200},
    )
    with pytest.warns(UserWarning, match=r"touchy raised .*ZeroDivisionError: too bad"):
        result = pcsg.run_study(study, tmp_path)
    errors = result.replicates["error_l2"].to_numpy().reshape(6, 30)
    ols, touched, centred, uncentred, piped, _ = errors
    np.testing.assert_allclose([centred, piped], [ols, ols], rtol=1e-4)
    raised = np.isnan(touched)
    np.testing.assert_allclose(touched[~raised], uncentred[~raised], rtol=1e-4)
    assert result.summary["raised"].tolist() == [0, raised.sum(), 0, 0, 0, 0]
    assert result.summary["iteration_limit"].tolist() == [0, 0, 0, 0, 0, 30]

    replay = pcsg.load(tmp_path, study).replay(result.first_raised("touchy"))
    assert replay.X[0, 0] and replay.methods["touchy"].status == pcsg.Status.RAISED
    assert "ZeroDivisionError: too bad" in replay.methods["touchy"].error
    assert all(method.as_recorded for method in replay.methods.values())


def test_a_folder_knows_an_estimator_by_its_parameters():
    def identity(alpha):
        study = small_study(methods=[pcsg.on_host(Lasso(alpha), name="lasso")])
        return study.methods[0].id(study.recorded)

    assert identity(0.1) == identity(0.1) != identity(0.2)
    with pytest.raises(pcsg.InputError, match="Did you mean 'alpha'"):
        small_study(methods=[pcsg.on_host(Lasso())], options={"Lasso": {"alpah": 1}})
