"""A study's numbers are right, or it says that they are not."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import pcsg_jax as pcsg
from pcsg_jax.cli.main import app
from tests.conftest import SPEC, small_study

PLAIN = {"library": {"size": 200}, "design": {"kind": "gaussian", "episodes": 100}}
TUNED = {"tune": "validation"}


def summary(method, options=None, **spec):
    spec = PLAIN | {"replicates": 30} | spec
    return pcsg.run_study(
        pcsg.Study(methods=[method], options={method: options or {}}, **spec)
    ).summary


@pytest.mark.slow
def test_noiseless_l1_recovery():
    truth = {"k": 30, "low": 1, "high": 1, "signs": "mixed"}
    row = summary("fista", {"keep": "k"}, truth=truth, noise={"sigma": 0}, replicates=100).iloc[0]
    assert row["p_support_low"] < 0.98 < row["p_support_high"]


@pytest.mark.parametrize(
    ("method", "values", "sigma"),
    [
        pytest.param("bayes", [1000, 1, 1], 0.1, marks=pytest.mark.slow),
        ("bgcp", [2.0**-j for j in range(22)], 0),
        ("bgcp", [2.0**-j for j in range(40)], 0),
    ],
)
def test_a_fit_at_its_float32_floor_is_done_again(method, values, sigma):
    row = summary(method, truth={"kind": "fixed", "values": values}, noise={"sigma": sigma}).iloc[0]
    assert (row["p_support"], row["precision_limit"]) == (1, 0)


def test_a_direct_call_at_its_floor_has_a_status():
    X = np.random.default_rng(0).normal(size=(40, 100))
    y = X[:, :22] @ 2.0 ** -np.arange(22)
    assert pcsg.bgcp(X, y, 22).status == pcsg.Status.PRECISION_LIMIT
    assert pcsg.bgcp(X, X[:, :3].sum(axis=1), 22).status == pcsg.Status.OK


@pytest.mark.slow
def test_a_badly_conditioned_least_squares_fit_is_not_left_out():
    design = {"kind": "gaussian", "episodes": 200}
    assert summary("ols", design=design, truth={"k": 3})["not_applicable"].item() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "changes", "most"),
    [
        ("fista", {"truth": {"k": 5}}, 1.45),
        ("ridge", {"truth": {"k": 5}, "library": {"size": 21}, "noise": {"snr": 1e9}}, 1.35),
        (
            "bgcp",
            {
                "truth": {"kind": "fixed", "values": list(0.9 ** np.arange(60))},
                "library": {"size": 100},
            },
            4,
        ),
    ],
)
def test_tuning_goes_on_while_the_error_falls(method, changes, most):
    spec = {"noise": {"snr": 1e6}, "metrics": ["test_error"]} | changes
    row = summary(method, TUNED, **spec).iloc[0]
    assert row["test_error_mean"] < most
    assert row["path_edge"] == 0


def test_fits_on_the_edge_of_a_path_are_counted():
    study = small_study(
        methods=["bgcp"], options={"bgcp": TUNED | {"k_max": 1}}, noise={"sigma": 0.1}
    )
    with pytest.warns(UserWarning, match="path_edge: raise k_max, which extends the tuning path"):
        result = pcsg.run_study(study)
    steps = result.replicates.groupby("episodes")["iterations"].sum()
    assert result.summary["path_edge"].tolist() == steps.tolist() and steps.min() > 150


def test_the_table_the_plot_and_the_report_warn_with_the_cure(tmp_path):
    spec = SPEC.replace('["bgcp", "epc"]', '["bgcp", "fista"]') + "[options.fista]\nmax_iter = 2\n"
    (tmp_path / "spec.toml").write_text(spec)
    arguments = ["study", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]
    printed = CliRunner().invoke(app, arguments).stdout
    result = pcsg.load(tmp_path / "out")
    (warning,) = result.warnings
    assert "fista" in warning and "raise max_iter" in warning
    assert result.overview.in_doubt.tolist() == [False, True] * 2
    for text in printed, repr(result), result.to_html(), result.plot().get_supxlabel():
        assert "max_iter" in text
    table = result.to_latex(y="support", labels={"fista": "Lasso"})
    assert table.count(r"\,!") == 2 and "The shares of Lasso in 2 cell(s)" in table
    assert "iter" not in result.to_latex(where={"method": "bgcp"})
    with pytest.warns(UserWarning, match="raise max_iter"):
        result.plot(notes=False)
    assert json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)["warnings"] == [
        warning
    ]
