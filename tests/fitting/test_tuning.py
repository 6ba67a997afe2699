"""Tuning by `cv`, `bic` and `ebic`, against scikit-learn and the definitions."""

from math import comb, log

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuit, RidgeCV, orthogonal_mp
from sklearn.model_selection import GridSearchCV, KFold

import pcsg_jax as pcsg
from pcsg_jax.fitting.criteria import information
from pcsg_jax.fitting.patience import LEVEL
from pcsg_jax.study.store import blocks
from tests.conftest import small_study

T, M, REPLICATES = 43, 21, 6  # which makes folds of two sizes
FLOORS = [5.0, 1.5, 1.0, 0.7, 0.5, 0.35, 0.2, 0.1]
pytestmark = pytest.mark.filterwarnings("ignore:.*path_edge")


def run(methods, tune, kind="gaussian", out=None, replicates=REPLICATES, **more):
    options = {getattr(each, "name", each): {"tune": tune} | more for each in methods}
    design = {"kind": kind, "episodes": T}
    changes = {"design": design, "replicates": replicates, "structure": {"solve": False}}
    return pcsg.run_study(small_study(methods=methods, options=options, **changes), out)


def each_fit(result):
    """X, y, θ̂ and the record."""
    for number, records in result.replicates.groupby("replicate"):
        replay = result.replay(number)
        for record, fit in zip(records.itertuples(), replay.methods.values(), strict=True):
            yield replay.X.astype(float), replay.Y.astype(float), fit.theta, record


def criterion(name, X, y, theta):
    k = np.count_nonzero(theta)
    if k > T / 2:
        return np.inf
    bic = T * log(np.sum((y - X @ theta) ** 2) / T) + k * log(T)
    return bic + 2 * log(comb(M, k)) * (name == "ebic")


def screen(X, y, floor):
    """Rows of zeros in place of a fold would change it."""
    theta = X.T @ y / len(y)
    return theta * (abs(theta) > floor)


SCREEN = pcsg.Estimator(screen, tuning=pcsg.Tuning("floor", FLOORS))


@pytest.mark.parametrize(
    "methods", [[SCREEN], pytest.param([pcsg.on_host(SCREEN)], marks=pytest.mark.slow)]
)
def test_a_users_method_gets_the_least_of_each_criterion(methods):
    def score(name, X, y, floor):
        if name != "cv":
            return criterion(name, X, y, screen(X, y, floor))
        folds = KFold(5).split(X)
        return np.mean([np.mean((y[b] - X[b] @ screen(X[a], y[a], floor)) ** 2) for a, b in folds])

    result = run(methods, ["cv", "bic", "ebic"])
    for X, y, theta, record in each_fit(result):
        best = min(FLOORS, key=lambda floor: score(record.tune, X, y, floor))
        assert record.tuned_value == pytest.approx(best)
        np.testing.assert_allclose(theta, screen(X, y, best), atol=1e-5)
    means = result.replicates.groupby("tune", sort=False)["tuned_value"].mean()
    assert result.summary["tuned_value_mean"].tolist() == pytest.approx(means.tolist())
    assert result.replicates["tuned_value"].nunique() > 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "attendance"])
def test_the_lasso_has_the_penalty_of_lasso_cv(kind):
    centres = kind == "attendance"
    for X, y, theta, record in each_fit(run(["fista"], "cv", kind, standardize=False)):
        largest = np.abs((y - centres * y.mean()) @ X).max() / T
        alphas = largest * np.geomspace(1, 1e-4, 50)
        model = LassoCV(alphas=alphas, cv=5, fit_intercept=centres, tol=1e-9, max_iter=100_000)
        assert record.tuned_value == pytest.approx(model.fit(X, y).alpha_, rel=1e-4)
        np.testing.assert_allclose(theta, model.coef_, atol=1e-4)


@pytest.mark.slow
def test_ridge_and_bgcp_have_the_choices_of_scikit_learn():
    folds = {"cv": 5, "scoring": "neg_mean_squared_error"}
    for X, y, theta, record in each_fit(run(["ridge", "bgcp"], "cv", "rademacher")):
        if record.method == "ridge":
            alphas = T * 10 ** (3 - 8 * np.arange(60) / 49)
            best, ours = (
                RidgeCV(each, fit_intercept=False, **folds).fit(X, y)
                for each in (alphas, [record.tuned_value])
            )
            assert ours.best_score_ == pytest.approx(best.best_score_, rel=2 * LEVEL)
        else:
            # All columns of ±1 have one norm, which this OMP assumes.
            omp, grid = OrthogonalMatchingPursuit(fit_intercept=False), range(1, 13)
            ours = GridSearchCV(omp, {"n_nonzero_coefs": grid}, **folds).fit(X, y).best_estimator_
            assert record.tuned_value == ours.n_nonzero_coefs
        np.testing.assert_allclose(theta, ours.coef_, atol=1e-4)


@pytest.mark.slow
def test_bgcp_takes_the_steps_with_the_least_criterion():
    for X, y, theta, record in each_fit(run(["bgcp"], ["bic", "ebic", "validation"])):
        assert record.tuned_value == np.count_nonzero(theta)
        if record.tune != "validation":
            norms = np.linalg.norm(X, axis=0)
            path = orthogonal_mp(X / norms, y, n_nonzero_coefs=M, return_path=True).T / norms
            best = min(path, key=lambda theta: criterion(record.tune, X, y, theta))
            np.testing.assert_allclose(theta, best, atol=1e-4)


@pytest.mark.slow
def test_a_tuned_mcp_is_the_direct_call_at_the_value_chosen():
    for X, y, theta, record in each_fit(run(["mcp"], ["cv", "ebic"], "attendance")):
        direct = pcsg.mcp(X, y, record.tuned_value, intercept=True)
        np.testing.assert_allclose(theta, direct.theta, atol=1e-3)


def test_a_criterion_keeps_to_its_most_columns():
    records = run([SCREEN], "bic", tune_up_to=1).replicates
    assert (3 - records["false_negatives"] + records["false_positives"]).max() == 1
    dense = pcsg.Estimator(screen, tuning=pcsg.Tuning("floor", [0.0] * len(FLOORS)))
    assert run([dense], "bic", tune_up_to=20).summary["not_applicable"].item() == REPLICATES


def test_ebic_keeps_its_digits_among_a_million_columns():
    y = jnp.ones(100)
    score = information("ebic", y / 2, y, 7, 100, 10**6, jnp)
    expected = 100 * log(0.25) + 7 * log(100) + 2 * log(comb(10**6, 7))
    assert 100 * log(score) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("old", [0, 1])
def test_blocks_without_the_chosen_value_mix_with_new_ones(old, tmp_path):
    run([SCREEN], "bic", out=tmp_path, replicates=2)
    whole = run([SCREEN], "bic", out=tmp_path).replicates
    path = sorted(tmp_path.glob(f"replicates/{'?' * 16}-*.parquet"))[old]
    name, content = blocks.BlockName.parse(path.name), path.read_bytes()
    records = blocks.decode(content)
    lost = records.pop("replicate")
    del records["tuned_value"]
    name, content = blocks.encode(*name[:3], {}, records, blocks.header_of(content))
    path.unlink()
    path.with_name(str(name)).write_bytes(content)

    mixed = pcsg.load(tmp_path)
    assert mixed.replicates["tuned_value"].isna().tolist() == whole["replicate"].isin(lost).tolist()
    row = mixed.summary.iloc[0]
    assert row["tuned_value_undefined"] == len(lost) < REPLICATES
    assert row["tuned_value_mean"] == pytest.approx(whole["tuned_value"].drop(lost).mean())


@pytest.mark.parametrize(
    ("method", "options", "design", "message"),
    [
        ("fista", {"tune": "cv"}, {"kind": "gaussian", "virtual": True}, 'tune = "cv" cannot go'),
        ("fista", {"tune": "cv"}, {"episodes": 4}, "at least 5"),
        ("ridge", {"tune": "bic"}, {}, "ridge keeps them all"),
        ("mcp", {"tune": "ebic", "lam": 0.1}, {}, 'lam or tune = "ebic"'),
        ("mcp", {"tune": "aic"}, {}, "ebic"),
        ("mcp", {"tune": "cv", "tune_up_to": 3}, {}, "tune_up_to needs"),
        (SCREEN, {"tune": "bic", "tune_up_to": 0}, {}, "tune_up_to"),
        (SCREEN, {"tune": "cv", "floor": 1}, {}, 'floor or tune = "cv"'),
    ],
)
def test_what_cannot_be_tuned_is_refused(method, options, design, message):
    with pytest.raises(pcsg.InputError, match=message):
        small_study(
            methods=[method], options={getattr(method, "name", method): options}, design=design
        )
