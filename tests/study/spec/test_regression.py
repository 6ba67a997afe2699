"""Plain columns, correlated designs, snr, tuning, matrices and metrics."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, Ridge, orthogonal_mp
from sklearn.metrics import f1_score, mean_squared_error

import pcsg_jax as pcsg
from pcsg_jax.model.designs import DESIGNS
from pcsg_jax.model.designs.base import moments

SPEC = {
    "replicates": 6,
    "methods": ["bgcp"],
    "metrics": ["test_error", "sign", "fdp", "tpr"],
    "library": {"size": 10},
    "design": {"kind": "gaussian", "rho": 0.35, "episodes": 40},
    "truth": {"kind": "fixed", "values": [1, -1, 1]},
    "noise": {"snr": 2},
}
SIGMA = 0.35 ** np.abs(np.subtract.outer(range(10), range(10)))
TUNED = {name: {"tune": "validation"} for name in ("bgcp", "fista", "ridge")}
MATRIX = np.random.default_rng(0).normal(size=(50, 10))


def study(**changes):
    return pcsg.Study(**SPEC | changes)


@pytest.fixture(scope="module")
def tuned():
    options = TUNED | {"fista": {"tune": "validation", "tol": 1e-6}}
    return pcsg.run_study(study(methods=list(TUNED), options=options))


@pytest.mark.slow
def test_plain_columns_show_no_welfare(tuned):
    for table in tuned.summary, tuned.differences, tuned.replicates:
        assert not table.filter(regex="gap|optimal|welfare").shape[1]
    assert "welfare" not in repr(tuned) + tuned.to_html()
    assert "test_error" in repr(tuned)
    assert tuned.replay(0).structure is None


@pytest.mark.slow
def test_snr_and_metrics_follow_their_definitions(tuned):
    for record in tuned.replicates.itertuples():
        replay = tuned.replay(record.replicate)
        truth, theta = replay.theta, replay.methods[record.method].theta
        assert truth @ SIGMA @ truth / replay.sigma**2 == pytest.approx(2, rel=1e-5)
        excess = (theta - truth) @ SIGMA @ (theta - truth) / replay.sigma**2
        assert record.test_error == pytest.approx(1 + excess, rel=1e-5)
        assert record.sign == np.array_equal(np.sign(theta), np.sign(truth))
        assert record.fdp == pytest.approx(np.mean(truth[theta != 0] == 0))
        assert record.tpr == pytest.approx(np.mean(theta[truth != 0] != 0))


@pytest.mark.slow
def test_tuning_picks_what_scikit_learns_paths_would(tuned):
    model = tuned.study.cells[0].data_model()
    draw_fresh = jax.jit(lambda number: model.draw_fresh(number, model.draw(number)))
    for number in range(6):
        replay, fresh = tuned.replay(number), draw_fresh(number)
        X, y = replay.X.astype(float), replay.Y.astype(float)
        held_X, held_y = np.array(fresh.design.to_matrix())[:40], np.array(fresh.payoffs)[:40]
        assert not np.allclose(held_X, X)
        scales = np.sqrt(np.mean(X**2, axis=0))
        lams = np.abs(y @ X / scales).max() / 40 * np.geomspace(1, 1e-4, 50)
        alphas = np.mean(40 * scales**2) * np.geomspace(1e3, 1e-5, 50)
        paths = {
            "bgcp": orthogonal_mp(X / scales / 40**0.5, y, n_nonzero_coefs=10, return_path=True).T
            / (scales * 40**0.5),
            "fista": [
                Lasso(a, fit_intercept=False).fit(X / scales, y).coef_ / scales for a in lams
            ],
            "ridge": [Ridge(a, fit_intercept=False).fit(X, y).coef_ for a in alphas],
        }
        for name, path in paths.items():
            errors = [
                np.sum((held_y - held_X @ t) ** 2) for t in (replay.methods[name].theta, *path)
            ]
            assert errors[0] == pytest.approx(min(errors[1:]), rel=1e-3), name


@pytest.mark.slow
def test_least_squares_has_its_exact_test_error():
    design = SPEC["design"] | {"episodes": 100}
    row = pcsg.run_study(study(methods=["ols"], design=design, replicates=4000)).summary.iloc[0]
    assert row["test_error_mean"] == pytest.approx(1 + 10 / 89, abs=3 * row["test_error_se"])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaussian", {"rho": -0.6}),
        ("gaussian", {"rho": 0.5, "correlation": "equal"}),
        ("gaussian", {"rho": -0.05, "correlation": "equal"}),
        ("attendance", {"p": [0.3, 0.5, 0.9, 0.6]}),
        ("bernoulli", {"p": 0.3}),
    ],
)
def test_formulas_for_the_population_match_a_sample(kind, options):
    sampler, key = DESIGNS[kind].build(pcsg.Library.up_to_size(4, 3), **options), jax.random.key(0)
    X = np.asarray(jax.jit(lambda: sampler.draw(key, 100_000).to_matrix())(), float)
    theta = np.random.default_rng(0).normal(size=14) * (np.arange(14) % 3 > 0)
    found = jax.jit(moments)(sampler, key, theta)
    assert found == pytest.approx(((X @ theta).mean(), (X @ theta).var()), rel=0.02, abs=0.03)
    np.testing.assert_allclose(X.T @ X / len(X), pcsg.theory.population_gram(sampler), atol=0.02)


def matrix_study(source, **keys):
    design = {"kind": "matrix", "file": source} | keys
    return study(design=design, library={}, methods=["epc"], metrics=[])


def test_a_matrix_is_the_same_from_every_source(tmp_path):
    np.save(tmp_path / "X.npy", MATRIX)
    np.savetxt(tmp_path / "bare.csv", MATRIX, delimiter=",")
    frame = pd.DataFrame(MATRIX, columns=list("abcdefghij"))
    frame.to_csv(tmp_path / "named.csv", sep=";", decimal=",")
    pd.DataFrame(MATRIX).to_csv(tmp_path / "counted.csv")
    for source in MATRIX, MATRIX.tolist(), frame, *tmp_path.iterdir():
        np.testing.assert_array_equal(matrix_study(source).inputs.matrix, MATRIX, str(source))
    assert matrix_study(tmp_path / "named.csv").cells[0].library[2] == ("c",)
    assert matrix_study(frame, ignore=["a"]).inputs.matrix.shape == (50, 9)


@pytest.mark.slow
def test_a_matrix_gives_its_rows_without_replacement(tmp_path):
    pcsg.run_study(matrix_study(MATRIX, episodes=[45, 50]), tmp_path)
    result = pcsg.load(tmp_path)
    np.testing.assert_allclose(result.replay(1, episodes=50).X, MATRIX, rtol=1e-6)
    drawn = [set(result.replay(number, episodes=45).X[:, 0]) for number in (0, 1)]
    assert drawn[0] != drawn[1] and len(drawn[0]) == 45
    assert drawn[0] < set(MATRIX[:, 0].astype(np.float32))


def holed():
    matrix = MATRIX.copy()
    matrix[3, 4] = np.nan
    return matrix


def residuals(estimate, truth):
    return estimate - truth


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": SPEC["design"] | {"rho": 1}}, "design.rho = 1 is not possible"),
        ({"design": SPEC["design"] | {"rho": -0.2, "correlation": "equal"}}, "rho = -0.2 is too"),
        ({"design": SPEC["design"] | {"rho": None, "correlation": "equal"}}, "rho is missing"),
        ({"design": SPEC["design"] | {"kind": "rademacher"}}, "design.rho does not apply"),
        ({"design": {"kind": "gaussian"}}, "design.episodes is missing"),
        ({"design": {"kind": "attendance", "episodes": 9}}, "needs agents"),
        ({"structure": {"rule": "contained"}}, "structure.rule needs agents"),
        ({"noise": {"snr": 1, "sigma": 1}}, "noise.sigma or noise.snr"),
        ({"noise": {"snr": 0}}, "noise.snr = 0 is not possible"),
        ({"truth": {"k": 0}}, "noise.snr needs a signal"),
        ({"noise": {"sigma": 0}}, "test_error"),
        ({"design": {"kind": "matrix", "file": holed()}}, r"design.file: Entry \[3, 4\] is nan"),
        ({"design": {"kind": "matrix", "file": pd.DataFrame(holed())}}, "Row 4, column '4'"),
        ({"design": {"kind": "matrix", "file": MATRIX[0]}}, "design.file: .* rows and columns"),
        ({"design": {"kind": "matrix", "file": MATRIX[:, :9]}}, "size of 10, but the matrix 9"),
        ({"design": {"kind": "matrix", "file": MATRIX, "episodes": 51}}, "design.episodes = 51"),
        ({"metrics": [residuals]}, r"metrics: residuals: .* one real number"),
        ({"metrics": [lambda a, b: np.asarray(a).sum()]}, "cannot be traced"),
        ({"metrics": ["fdr"]}, "Did you mean 'fdp'"),
        ({"metrics": {"gap": "fdp"}}, "column 'gap' already"),
        ({"methods": [lambda X, y: np.linalg.lstsq(X, y)[0]]}, "traced.*on_host"),
        ({"methods": [Lasso()]}, "Lasso needs pcsg.on_host"),
        ({"truth": {"kind": lambda key, m: jnp.ones(3)}}, r"truth.kind: .* \(3,\), not \(10,\)"),
        ({"noise": {"kind": lambda key, T: 0.0}}, r"noise.kind: .* not \(40,\)"),
        ({"methods": ["fista"], "options": {"fista": TUNED["fista"] | {"lam": 1}}}, "lam or tune"),
    ],
)
def test_bad_values_are_refused_by_key(changes, message):
    with pytest.raises(pcsg.InputError, match=message):
        study(**changes)


@pytest.mark.slow
def test_own_truth_noise_and_metric():
    def first_few(key, columns):
        return jnp.where(jnp.arange(columns) <= jax.random.randint(key, (), 0, 4), 2.0, 0)

    def unit_norm(key, episodes):
        noise = jax.random.normal(key, (episodes,))
        return noise / jnp.linalg.norm(noise)

    def noise_norm(truth, X, y):
        return jnp.linalg.norm(y - X @ truth)

    result = pcsg.run_study(
        study(
            replicates=40,
            truth={"kind": first_few},
            noise={"kind": unit_norm, "sigma": 0.5},
            metrics={"norm": noise_norm, "size": lambda theta, _: jnp.count_nonzero(theta)},
        )
    )
    assert result.summary[["p_support", "norm_mean"]].values[0] == pytest.approx([1, 0.5], rel=1e-4)
    assert set(result.replicates["size"]) == {1, 2, 3, 4}


@pytest.mark.slow
def test_the_default_penalty_follows_each_replicates_sigma():
    result = pcsg.run_study(
        study(methods=["fista"], options={"fista": {"tol": 1e-6}}, noise={"snr": 9})
    )
    replay = result.replay(2)
    scales, lam = np.sqrt(np.mean(replay.X**2, axis=0)), replay.sigma * np.sqrt(2 * np.log(10) / 40)
    expected = Lasso(lam, fit_intercept=False).fit(replay.X / scales, replay.Y).coef_ / scales
    np.testing.assert_allclose(replay.methods["fista"].theta, expected, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*duality_gap")
def test_error_size_and_gap_metrics_follow_their_definitions():
    textbook = {"textbook": True, "tol": 0, "max_iter": [1, 4], "standardize": False, "lam": 0.1}
    metrics = ["mse", "f1", "support_size", "duality_gap"]
    result = pcsg.run_study(
        study(methods=["ista", "epc"], options={"ista": textbook}, metrics=metrics, replicates=3)
    )
    for number, records in result.replicates.groupby("replicate"):
        replay = result.replay(number)
        X, y, truth = replay.X.astype(float), replay.Y.astype(float), replay.theta
        for record, fit in zip(records.itertuples(), replay.methods.values(), strict=True):
            assert record.mse == pytest.approx(mean_squared_error(truth, fit.theta), rel=1e-5)
            assert record.f1 == pytest.approx(f1_score(truth != 0, fit.theta != 0))
            assert record.support_size == np.count_nonzero(fit.theta)
            if record.method == "ista":
                r = y - X @ fit.theta
                dual = r * min(1, 0.1 * 40 / np.abs(r @ X).max())
                gap = r @ r + 2 * 40 * 0.1 * np.abs(fit.theta).sum() - (2 * y - dual) @ dual
                assert record.duality_gap == pytest.approx(gap / (y @ y), rel=1e-3)
    assert result.summary["duality_gap_undefined"].tolist() == [0, 0, 3]


def test_a_built_in_function_stands_for_its_name_unless_its_options_make_a_call():
    def ids(methods, **options):
        made = study(methods=methods, options=options)
        return [method.id(made.recorded) for method in made.methods]

    assert ids([pcsg.fista, pcsg.bgcp, pcsg.mcp]) == ids(["fista", "bgcp", "mcp"])
    assert ids([pcsg.fista], fista={"tune": "cv"}) == ids(["fista"], fista={"tune": "cv"})
    assert study(methods=[pcsg.bayes_pursuit]).methods[0].kind == "bayes"
    assert study(methods=[pcsg.fista], options={"fista": {"lam": 1}}).methods[0].kind is pcsg.fista


def test_a_code_file_keeps_its_own_function_under_a_name_that_is_now_built_in(tmp_path):
    (tmp_path / "mine.py").write_text("mcp = lambda X, y: y @ X\nmse = lambda a, b: a @ b\n")
    spec = SPEC | {"methods": ["mcp", "scad"], "metrics": ["mse"]}
    made = pcsg.Study.from_dict(spec, code=tmp_path / "mine.py")
    assert [method.is_built_in for method in made.methods] == [False, True]
    assert made.recorded.has_own_code
