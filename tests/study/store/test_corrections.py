"""A folder of format 1 opens whole, warns where it may be wrong, and is mended without loss."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import pcsg_jax as pcsg
from pcsg_jax.study.store.corrections import StoredResults, fault_in
from pcsg_jax.study.store.manifest import Manifest
from tests.conftest import small_study

RELEASED = Path(__file__).with_name("format_1_lasso")


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_opens_whole_and_names_what_may_be_wrong():
    with pytest.warns(UserWarning, match=r"fista in 2 cell\(s\) may be wrong.*Lasso") as caught:
        stored = pcsg.load(RELEASED)
    assert len(caught) == 1
    expected = pd.read_csv(RELEASED / "summary.csv")
    pd.testing.assert_frame_equal(stored.summary[expected.columns], expected, check_dtype=False)
    assert "may be wrong" in stored.to_html()


def test_resuming_recomputes_only_that_and_deletes_nothing(tmp_path):
    folder, said = shutil.copytree(RELEASED, tmp_path / "copy"), []
    study = pcsg.load(folder, report=said.append).study
    resumed = pcsg.run_study(study, folder, report=said.append)
    assert "recomputed" in said[1] and "superseded" in said[1]
    assert contents(RELEASED) <= contents(folder)
    assert set(pd.read_parquet(folder / "superseded/1/replicates")["method"]) == {"fista"}
    assert len(pd.read_parquet(folder / "replicates")) == len(resumed.replicates)
    pd.testing.assert_frame_equal(resumed.summary, pcsg.run_study(study).summary, atol=1e-5)
    assert not pcsg.load(folder, report=said.append).warnings
    pcsg.run_study(study, folder, report=said.append)
    assert len(said) == 2


@pytest.mark.parametrize(
    ("changes", "is_suspect"),
    [
        ({"noise.sigma": [1e-5]}, True),
        ({"noise.sigma": [0], "truth.low": [1e-6]}, True),
        ({"noise.sigma": [0]}, False),
        ({"options.bgcp.tune": ["validation"]}, True),
        ({"truth.kind": ["<function mine 0123456789abcdef>"]}, True),
    ],
)
def test_other_methods_are_suspect_only_where_a_fault_could_reach(changes, is_suspect, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "copy")
    manifest = json.loads((folder / "study.json").read_bytes())
    manifest["parameters"] |= {"noise.sigma": [0.5]} | changes
    (folder / "study.json").write_text(json.dumps(manifest))
    assert ("bgcp" in str(pcsg.load(folder, report=print).warnings)) == is_suspect


def test_an_axis_is_known_by_its_whole_key(tmp_path):
    design = {"kind": ["attendance", "bernoulli"], "episodes": 24}
    pcsg.run_study(small_study(replicates=5, methods=["epc"], design=design), tmp_path)
    manifest = pcsg.load(tmp_path).manifest
    kinds = [manifest.value_of(f"{key}.kind", manifest.cells[1]) for key in ("design", "truth")]
    assert kinds == ["bernoulli", "uniform"]
    other = small_study(replicates=5, methods=["epc"], design=design, noise={"kind": "uniform"})
    with pytest.raises(pcsg.StoreError, match=r"noise\.kind"):
        pcsg.run_study(other, tmp_path)


def test_an_axis_of_one_method_reaches_a_reader_of_the_files(tmp_path):
    study = small_study(methods=["epc", "bgcp"], options={"bgcp": {"k_max": [2, 3]}}, replicates=5)
    pcsg.run_study(study, tmp_path)
    assert len({str(pq.read_schema(path)) for path in (tmp_path / "replicates").iterdir()}) == 1
    assert pd.read_parquet(tmp_path / "replicates")["k_max"].value_counts().tolist() == [10, 10]


GAUSSIAN = {"kind": "gaussian"}


@pytest.mark.parametrize(
    ("method", "options", "changes", "cause"),
    [
        ("bayes", {}, {}, None),
        ("bayes", {}, {"truth": {"k": 12}}, "capacity"),
        ("bayes", {"k_max": 16}, {"truth": {"k": 12}}, None),
        ("posterior", {}, {"truth": {"k": None, "sparsity": 0.4}}, "capacity"),
        ("bayes", {}, {"truth": {"kind": "normal"}, "library": {"max_size": "all"}}, None),
        ("bayes", {"tau": 1.0, "intercept": True}, {"design": GAUSSIAN}, "tau"),
        ("fista", {}, {}, None),
        ("fista", {}, {"noise": {"sigma": None, "snr": 5}}, None),
        ("fista", {}, {"noise": {"sigma": 0}}, "least ℓ1"),
        ("ista", {"lam": 0.0}, {}, "least ℓ1"),
        ("fista", {"lam": 0.1}, {"noise": {"sigma": 0}}, None),
        ("fista", {"tune": "validation", "refit": True}, {}, "flat"),
        ("basis_pursuit", {}, {}, "dependent"),
        ("basis_pursuit", {}, {"design": GAUSSIAN}, None),
        ("bgcp", {}, {"noise": {"sigma": 0}, "truth": {"k": 12}}, None),
        ("bgcp", {"intercept": True}, {"design": GAUSSIAN | {"virtual": True}}, "dimension"),
    ],
)
def test_results_of_0_3_are_suspect_only_where_a_fault_could_reach(method, options, changes, cause):
    study = small_study(methods=[method], options={method: options}, **changes)
    manifest = Manifest.of(study, "float32")
    stored = StoredResults(manifest, manifest.cells[0], manifest.methods[0], lambda _: False)
    found = fault_in(stored, "0.3.0", "")
    assert found is None if cause is None else cause in found
    assert fault_in(stored, pcsg.__version__, "") is None
