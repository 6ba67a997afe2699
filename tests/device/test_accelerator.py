"""An accelerator's code, run on whatever device there is, against the CPU's."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import pcsg_jax as pcsg
from pcsg_jax.device.inspection import equations_of
from pcsg_jax.device.pool import as_on_accelerator
from pcsg_jax.device.single_function import can_hold
from pcsg_jax.fitting import batch
from pcsg_jax.study.engine.simulator import Simulator
from tests.conftest import small_study

pytestmark = pytest.mark.slow

METHODS = ["bgcp", "bayes", "fista", "ols", "ridge", "epc"]


@pytest.mark.parametrize(
    "changes",
    [
        {"methods": ["bgcp", "bayes", "fista"], "design": {"episodes": 48, "p": 0.4}},
        {"methods": ["ols"], "design": {"kind": "gaussian", "episodes": 48}},
        {"methods": ["epc"], "design": {"kind": "allocation", "q": 2, "episodes": 48}},
        {"methods": ["bgcp"], "design": {"kind": "gaussian"}, "coupled": True},
    ],
    ids=lambda changes: "-".join(changes["methods"]),
)
def test_results_agree(changes):
    def replicates():
        return pcsg.run_study(small_study(replicates=64, **changes), block_size=64).replicates

    usual = replicates()
    with as_on_accelerator(True):
        masked = replicates()
    np.testing.assert_allclose(masked["best_welfare"], usual["best_welfare"], rtol=1e-6)
    # The Lasso takes other steps to its tolerance, and rounding may settle a tie otherwise.
    assert np.isclose(masked["error_l2"], usual["error_l2"], atol=0.01).mean() > 0.97
    assert np.isclose(masked["gap"], usual["gap"]).mean() > 0.97


def test_stragglers_get_small_batches_of_their_own(monkeypatch):
    map_batch, sizes = batch.map_batch, []

    def noted(label, function, shared, items, rows, *rest):
        sizes.append((shared[1].max_nonzeros, len(jax.tree.leaves(items)[0]), len(rows)))
        return map_batch(label, function, shared, items, rows, *rest)

    monkeypatch.setattr(batch, "map_batch", noted)
    X = np.random.default_rng(0).normal(size=(60, 50))
    Y = np.array([X[:, : 45 if row % 9 == 0 else 2].sum(axis=1) for row in range(64)])
    with as_on_accelerator(True):
        fits = pcsg.fit_many(pcsg.fista, X, Y, lam=0.01, tol=1e-6)
    assert sizes == [(32, 64, 64), (50, 4, 4), (50, 4, 4)]
    assert not fits.status.any()
    np.testing.assert_allclose(
        fits.theta, Lasso(0.01, fit_intercept=False, tol=1e-8).fit(X, Y.T).coef_, atol=0.02
    )


@pytest.mark.parametrize("kind", ["attendance", "gaussian"])
def test_only_searches_have_a_loop_whose_end_depends_on_data(kind):
    with as_on_accelerator(True):
        study, found = small_study(design={"kind": kind}, methods=METHODS), {}
        for method in study.methods:
            point = Simulator(study.cells[1]).point(method)
            equations = equations_of(
                batch.fit_item, (point.replicates, point.plan.stages[0]), np.int32(0)
            )
            found[method.name] = sum(each.primitive.name == "while" for each in equations)
    assert found == dict.fromkeys(METHODS, 0) | {"bayes": 1, "fista": 1}


@pytest.mark.parametrize("kind", ["attendance", "gaussian"])
def test_the_fastest_methods_fit_in_a_single_function_on_a_cpu(kind):
    methods = ["bgcp", "stepwise", "bayes", "posterior", "fista", "lars", "amp", "epc"]
    study = small_study(design={"kind": kind}, methods=methods, tolerance=0.1)
    for method in study.methods:
        point = Simulator(study.cells[1], study.recorded).point(method)
        shared = point.replicates, point.plan.stages[0]
        assert can_hold(equations_of(batch.fit_item, shared, np.int32(0))), method.name
