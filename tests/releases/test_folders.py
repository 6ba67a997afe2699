"""Each release writes folders from varied specs. They open whole, replay, and can be extended."""

import pandas as pd
import pytest
from typer.testing import CliRunner

import pcsg_jax as pcsg
from pcsg_jax.cli.main import app
from tests.releases import write_folders
from tests.releases.checkout import RELEASES, run_release
from tests.releases.write_folders import RARE, REPLICATES, specs_of

pytestmark = pytest.mark.slow


def quiet(_):
    pass


def blocks_in(folder):
    return {path.name for path in folder.rglob("*.parquet")}


def check_opens_whole(folder):
    stored, written = pcsg.load(folder, report=quiet), pd.read_csv(folder / "summary.csv")
    assert "may be wrong" in str(stored.warnings) or not folder.name.startswith("own_")
    assert stored.finished
    numbers = written.select_dtypes("number").columns
    pd.testing.assert_frame_equal(stored.summary[numbers].astype(float), written[numbers] * 1.0)
    assert len(stored.replicates) == written["replicates"].sum()
    assert CliRunner().invoke(app, ["report", str(folder)]).exit_code == 0


def check_replays(folder, study):
    stored = pcsg.load(folder, study, report=quiet)
    for cell in stored.manifest.cells:
        axes = {key: value for key, value in cell["axes"].items() if value is not None}
        assert all(method.as_recorded for method in stored.replay(5, **axes).methods.values())


def check_extends(folder, spec):
    before, study = blocks_in(folder), pcsg.Study(**spec | {"replicates": 2 * REPLICATES})
    extended = pcsg.run_study(study, folder, report=quiet)
    assert before < blocks_in(folder)
    assert not any("may be wrong" in warning for warning in extended.warnings)
    fresh = pcsg.run_study(study, report=quiet)
    pd.testing.assert_frame_equal(extended.summary, fresh.summary, rtol=1e-3, atol=1e-5)


def check_rare(folder):
    stored, written = pcsg.load(folder, report=quiet), pd.read_csv(folder / "rare.csv")
    assert stored.summary["p_fail"].tolist() == pytest.approx(written["p_fail"].tolist())
    assert stored.replay().methods["bgcp"].as_recorded
    wider = pcsg.Study(**RARE | {"noise": {"sigma": [0.3, 0.35]}})
    extended = pcsg.rare(wider, folder, report=quiet).summary
    assert extended["p_fail"][0] == pytest.approx(written["p_fail"][0], rel=0.02)
    assert extended["p_fail"][1] > extended["p_fail"][0]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("version", RELEASES)
def test_the_folders_of_a_release_open_replay_and_extend(version, tmp_path):
    run_release(version, write_folders.__file__, tmp_path, place=tmp_path / "release")
    for name, spec in specs_of(version).items():
        print(name)
        check_opens_whole(tmp_path / name)
        check_replays(tmp_path / name, pcsg.Study(**spec))
        check_extends(tmp_path / name, spec)
    if version >= "0.2.0":
        check_rare(tmp_path / "rare")
