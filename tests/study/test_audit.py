"""An audit catches a record that a direct call would not give, and no other."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import pcsg_jax as pcsg
from pcsg_jax import toolkit
from pcsg_jax.cli.main import app
from pcsg_jax.study.audit.direct import Measures, Refit
from pcsg_jax.study.audit.verdict import judge
from pcsg_jax.study.engine import worker
from pcsg_jax.study.engine.scoring import Scorer
from tests.conftest import small_study

ONE_CELL = {"replicates": 20, "methods": ["epc"], "design": {"episodes": 48}}
RIGHT = Measures(0, 0, 0.3, 0.2, 0)


def invoke(*arguments):
    done = CliRunner().invoke(app, ["audit", *map(str, arguments), "--json"])
    return done.exit_code, json.loads(done.stdout)


def spoil_replicate_0(monkeypatch):
    score = Scorer.__call__

    def spoilt(self, fits):
        records = score(self, fits)
        records["error_l2"][:1] *= 1.05
        return records

    monkeypatch.setattr(Scorer, "__call__", spoilt)


def test_the_command_names_the_replicate_that_disagrees(tmp_path, monkeypatch):
    pcsg.run_study(small_study(**ONE_CELL), tmp_path / "sound")
    code, found = invoke(tmp_path / "sound")
    assert (code, found["agrees"], found["compared"], found["near_ties"]) == (0, True, 8, 0)
    spoil_replicate_0(monkeypatch)
    assert not pcsg.run_study(small_study(**ONE_CELL), tmp_path / "bad", block_size=20).warnings
    code, found = invoke(tmp_path / "bad")
    assert (code, found["agrees"]) == (1, False)
    assert [(row["method"], row["replicate"]) for row in found["disagreements"]] == [("epc", 0)]
    assert invoke(tmp_path / "sound", "--replicates", 0)[0] == invoke(tmp_path)[0] == 2


def test_a_study_on_an_accelerator_audits_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "device_name", lambda: "A100")
    assert not pcsg.run_study(small_study(**ONE_CELL)).warnings
    spoil_replicate_0(monkeypatch)
    with pytest.warns(UserWarning, match="epc fail their audit"):
        pcsg.run_study(small_study(**ONE_CELL), tmp_path)
    assert "audit" in pcsg.load(tmp_path, report=print).warnings[0]


@pytest.mark.parametrize(
    ("record", "nudged", "verdict"),
    [
        (RIGHT._replace(error_l2=0.2001), RIGHT, "agrees"),
        (RIGHT._replace(false_positives=1), RIGHT, "disagrees"),
        (RIGHT._replace(gap=0.5), RIGHT._replace(error_l1=3), "disagrees"),
        (RIGHT._replace(gap=0.5), RIGHT._replace(gap=0.5), "near tie"),
        (RIGHT._replace(error_l2=9), RIGHT._replace(error_l2=0.3), "disagrees"),
        (Measures(*[np.nan] * 5), RIGHT, "disagrees"),
    ],
)
def test_a_near_tie_excuses_only_what_it_can_explain(record, nudged, verdict):
    def refit(precision, nudge, seed):
        return Refit(nudged if seed == 7 else RIGHT, 3.0)

    assert judge(record, refit, "float64", None).verdict == verdict


def centred(X, y):
    return pcsg.bgcp(X, y, 3, intercept=True)


@pytest.mark.slow
def test_an_intercept_is_kept_in_a_coupled_grid_and_its_loss_would_be_caught():
    methods = ["bgcp", pcsg.Estimator(centred, takes="standardized")]
    study = small_study(methods=methods, coupled=True, replicates=20)
    result = pcsg.run_study(study)
    built_in, own = (rows["error_l2"] for _, rows in result.replicates.groupby("method"))
    np.testing.assert_allclose(own, built_in, rtol=1e-3)
    assert not result.warnings

    def as_prepared(X, y):
        """As the engine once did, it leaves the data uncentred if they come so."""
        return pcsg.bgcp(X, y, 3, intercept=not hasattr(X, "inverse_norms"))

    methods = [pcsg.Estimator(as_prepared, takes="standardized")]
    with pytest.warns(UserWarning, match="as_prepared fail their audit"):
        result = pcsg.run_study(small_study(methods=methods, coupled=True, replicates=20))
    assert not result.audit(2, cells=1).agrees


def robust(X, y):
    """Clipping single episodes does not survive a rotation of them."""
    X, y = toolkit.pose(X, y)
    return X.rmatvec(jnp.clip(y.unit, -0.1, 0.1)) * X.inverse_norms * y.norm


def marginal(X, y):
    X, y = toolkit.pose(X, y)
    return y.correlations * X.inverse_norms * y.norm


@pytest.mark.slow
def test_a_method_that_is_wrongly_declared_virtual_is_caught():
    methods = [pcsg.Estimator(f, takes="standardized", virtual=True) for f in (robust, marginal)]
    design = {"kind": "gaussian", "episodes": 60, "virtual": True}
    study = pcsg.Study(methods=methods, library={"size": 30}, design=design, truth={"k": 3})
    with pytest.warns(UserWarning, match="robust fail their audit"):
        assert len(pcsg.run_study(study).warnings) == 1
