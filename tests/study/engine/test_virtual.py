"""Virtual designs against whole ones: replicate by replicate, and in distribution."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Lasso, orthogonal_mp

import pcsg_jax as pcsg
from pcsg_jax.device.pool import as_on_accelerator
from pcsg_jax.study.spec import virtual as limits
from pcsg_jax.study.spec.virtual import virtual_hint

COLUMNS = 150


def study(episodes=24, k=4, virtual=True, **changes):
    spec = {
        "methods": ["bgcp"],
        "replicates": 40,
        "library": {"size": COLUMNS},
        "design": {"kind": "gaussian", "episodes": episodes, "virtual": virtual},
        "truth": {"k": k},
        "noise": {"sigma": 0.5},
    }
    for key, value in changes.items():
        spec[key] = spec.get(key, {}) | value if isinstance(value, dict) else value
    return pcsg.Study(**spec)


def run(spec, *arguments):
    return pcsg.run_study(spec, *arguments, report=lambda _: None)


def omp(X, y, k):
    norms = np.linalg.norm(X.astype(float), axis=0)
    return orthogonal_mp(X / norms, y.astype(float), n_nonzero_coefs=k) / norms


def lasso(X, y, lam):
    scales = np.sqrt(np.mean(X.astype(float) ** 2, axis=0))
    model = Lasso(lam, fit_intercept=False, tol=1e-12, max_iter=1_000_000)
    return model.fit(X / scales, y.astype(float)).coef_ / scales


@pytest.mark.parametrize(("episodes", "k"), [(24, 4), (6, 5), (200, 7)])
def test_omp_on_the_completed_design_gives_the_recorded_fit(episodes, k):
    result = run(study(episodes, k))
    for number in range(12):
        replay, row = result.replay(number), result.replicates.iloc[number]
        assert replay.X.shape == (episodes, COLUMNS)
        expected = omp(replay.X, replay.Y, k)
        np.testing.assert_allclose(replay.methods["bgcp"].theta, expected, atol=2e-3)
        assert row["error_l2"] == pytest.approx(np.linalg.norm(expected - replay.theta), abs=2e-3)


def test_a_replay_can_be_pickled():
    replay = run(study()).replay(3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(replay)).X, replay.X)


def test_a_completed_design_is_gaussian_even_where_the_fit_failed():
    result = run(study(12, replicates=60))
    assert result.summary["p_support"].item() < 0.2
    replays = [result.replay(number) for number in range(60)]
    X = np.stack([replay.X for replay in replays]).astype(float)
    noise = np.concatenate([replay.Y - replay.X @ replay.theta for replay in replays])
    products = np.sum(X[:, :, ::2] * X[:, :, 1::2], axis=1) / np.linalg.norm(X[:, :, ::2], axis=1)
    for values in (X, X.sum(axis=1) / 12**0.5, products, noise / 0.5):
        assert stats.kstest(values.ravel(), "norm").pvalue > 1e-4


def test_a_study_resumes_and_ignores_its_other_cells(tmp_path):
    run(study(replicates=15), tmp_path)
    resumed, whole = run(study(), tmp_path).replicates, run(study([24, 30])).replicates
    pd.testing.assert_series_equal(resumed["error_l2"], whole["error_l2"][:40])


def test_the_key_is_opt_in():
    plain = pcsg.Study(**study().spec | {"design": {"kind": "gaussian", "episodes": 24}})
    assert plain.cells[0].id == study(virtual=False).cells[0].id != study().cells[0].id


def mean_of_design(estimate, X):
    return X.mean()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"methods": ["bgcp", "ols"]}, "The method ols"),
        ({"methods": [pcsg.on_host(Lasso())]}, "The method Lasso"),
        ({"design": {"rho": 0.3}}, "design.rho"),
        ({"design": {"redraw": False}}, "design.redraw"),
        ({"diagnostics": ["irrepresentable", "coherence"]}, "The diagnostic coherence"),
        ({"metrics": [mean_of_design]}, "The metric mean_of_design"),
        ({"design": {"kind": "rademacher"}}, "design.virtual does not apply"),
        ({"library": {"size": 2_000_000}, "episodes": 9000, "k": 900}, "the limit is 4"),
        ({"library": {"size": 10**6}, "episodes": 2000, "virtual": False}, "virtual = true"),
    ],
)
def test_refusals_name_the_cause(changes, cause):
    with pytest.raises(pcsg.InputError, match=cause):
        study(**changes)


def test_rare_and_a_method_that_maps_over_columns_are_refused():
    def mapped(X, y):
        problem = pcsg.toolkit.pose(X, y)
        return jax.vmap(problem.X.gram_row)(np.arange(2))[0]

    with pytest.raises(pcsg.InputError, match="in place of vmap"):
        study(methods=[pcsg.Estimator(mapped, takes="standardized", virtual=True)])
    with pytest.raises(pcsg.InputError, match="virtual"):
        pcsg.rare(study())


def test_the_hint_comes_only_where_it_helps():
    def hint(methods=("bgcp",), k=20, **design):
        design = {"kind": "gaussian", "episodes": 2000} | design
        spec = pcsg.Study(methods=methods, library={"size": 20_000}, design=design, truth={"k": k})
        return virtual_hint(spec.cells, spec.methods, spec.recorded)

    assert "virtual = true" in hint()
    assert not any([hint(k=400), hint(["epc"]), hint(rho=0.5), hint(virtual=False)])


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.3, 0.01])
def test_the_lasso_keeps_its_design_through_stages_and_larger_tables(lam):
    options = {"fista": {"lam": lam}, "lars": {"lam": lam}}
    result = run(study(90, methods=["bgcp", "fista", "lars"], options=options, replicates=6))
    for number in range(6):
        replay = result.replay(number)
        for method in map(replay.methods.get, options):
            assert method.status == pcsg.Status.OK
            assert method.as_recorded
            np.testing.assert_allclose(method.theta, lasso(method.X, replay.Y, lam), atol=1e-3)
            assert np.array_equal(method.X[:, replay.theta != 0], replay.X[:, replay.theta != 0])
            assert (np.count_nonzero(method.theta) > 48) == (lam < 0.1)


@pytest.mark.slow
def test_a_table_past_the_limit_is_never_ok(monkeypatch):
    monkeypatch.setattr(limits, "_MOST_ENTRIES", 48 * (COLUMNS + 256))
    result = run(study(90, methods=["fista"], options={"fista": {"lam": 0.01}}, replicates=6))
    assert result.summary["capacity_reached"].item() == 6


@pytest.mark.slow
def test_a_refit_in_float64_sees_the_same_design():
    result = run(study(20, noise={"sigma": 1e-6}, replicates=30))
    assert 0.1 < result.summary["p_support"].item() < 0.9
    assert result.summary["precision_limit"].item() == 0
    for replay in map(result.replay, range(30)):
        assert replay.X.dtype == np.float64
        np.testing.assert_allclose(
            replay.methods["bgcp"].theta, omp(replay.X, replay.Y, 4), atol=1e-9
        )


@pytest.mark.slow
def test_bayes_with_an_intercept_and_diagnostics_and_an_accelerator():
    spec = study(
        methods=["bayes"],
        options={"bayes": {"intercept": True, "k_max": 8}},
        diagnostics=["exact_recovery", "irrepresentable", "signal_and_noise"],
        replicates=8,
    )
    with as_on_accelerator(True):
        result = run(spec)
        replays = [result.replay(number) for number in range(8)]
    for replay, row in zip(replays, result.replicates.itertuples(), strict=True):
        X, theta = replay.X, replay.theta
        plain = pcsg.bayes_pursuit(X, replay.Y, 8, intercept=True)
        np.testing.assert_allclose(replay.methods["bayes"].theta, plain.theta, atol=1e-3)
        level = float(pcsg.theory.noise_level(X, replay.Y - X @ theta, True)) / 0.5
        assert row.noise_level == pytest.approx(level / (np.log(COLUMNS) / 24) ** 0.5, rel=1e-3)
        for name in ("exact_recovery", "irrepresentable"):
            expected = float(getattr(pcsg.theory, name)(X, theta, True))
            assert getattr(row, name) == pytest.approx(expected, rel=1e-3)


LONG = pytest.mark.long
SETTINGS = [
    pytest.param({"episodes": [2, 5, 6, 14, 28]}, id="bgcp"),
    pytest.param({"methods": ["fista"], "episodes": [5, 14, 60]}, id="lasso", marks=LONG),
    pytest.param({"methods": ["bayes", "stepwise"], "episodes": [8, 28]}, id="bayes", marks=LONG),
    pytest.param(
        {"methods": ["basis_pursuit"], "noise": {"sigma": 0}, "tolerance": 0.01},
        id="bp",
        marks=LONG,
    ),
    pytest.param(
        {
            "options": {"bgcp": {"tune": "validation", "intercept": True}},
            "truth": {"kind": "spike_slab", "value_sigma": 0.2},
            "noise": {"kind": "student_t"},
            "metrics": ["test_error"],
        },
        id="tuned",
        marks=LONG,
    ),
]


@pytest.mark.slow
@pytest.mark.timeout(0)
@pytest.mark.parametrize("changes", SETTINGS)
def test_every_column_has_the_distribution_of_a_drawn_design(changes, optimized):
    """With 40,000 replicates a side, at the level 1e-4, the power is above 0.95 against a shift of
    0.04 standard deviations in a mean, or of 0.023 in a distribution function.
    """
    sides = [run(study(virtual=v, replicates=40_000, **changes)).replicates for v in (True, False)]
    keys = [key for key in ("method", "episodes") if key in sides[0]]
    for (_, virtual), (_, drawn) in zip(
        *(side.groupby(keys, observed=True) for side in sides), strict=True
    ):
        for name in virtual.columns.difference([*keys, "replicate"]):
            ours, theirs = (
                (side[name] == "ok" if name == "status" else side[name]).dropna().astype(float)
                for side in (virtual, drawn)
            )
            # An error that is only rounding has no distribution to share.
            ours, theirs = (side.round(4) for side in (ours, theirs))
            error = np.hypot(ours.sem(), theirs.sem())
            assert abs(ours.mean() - theirs.mean()) <= 3.9 * error, name
            assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4, name


@pytest.mark.long
@pytest.mark.parametrize("method", ["niht", "htp", "subspace_pursuit", "cosamp", "amp"])
def test_thresholding_and_amp_fare_as_on_a_drawn_design(method, optimized):
    ours, theirs = (
        run(study(36, 6, virtual, methods=[method], replicates=4000)) for virtual in (True, False)
    )
    for column in "error_l2", "false_negatives", "iterations":
        samples = (each.replicates[column].to_numpy(float) for each in (ours, theirs))
        assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-4, column
    assert ours.audit().agrees
