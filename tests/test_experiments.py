import re

import pytest
from matplotlib.image import imread

import pcsg_jax as pcsg
from experiments.claims.__main__ import HERE, run

ALWAYS = ("gram", "near_tie")  # the others compile much, and `make experiments` runs them in full
NAMES = sorted(path.stem for path in HERE.glob("*.toml"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in ALWAYS)) for name in NAMES]
)
def test_an_experiment_gives_findings_and_a_figure(name, tmp_path, capsys):
    run(name, True, tmp_path, tmp_path)
    title, *findings, _ = capsys.readouterr().out.strip().splitlines()
    assert title == name
    assert any(re.search(r"\d\.\d|\d \[", finding) for finding in findings)
    assert imread(tmp_path / f"{name}.png").std() > 0.05


@pytest.mark.slow
def test_the_near_tie_has_its_support_without_its_structure():
    study = pcsg.Study.from_toml(HERE / "near_tie.toml", replicates=200)
    row = pcsg.run_study(study).summary.query("episodes == 256").iloc[0]
    assert row["p_support"] == 1
    assert row["p_optimal"] == pytest.approx(0.68, abs=0.1)


@pytest.mark.parametrize("name", NAMES)
def test_an_experiments_spec_is_valid(name):
    assert pcsg.Study.from_toml(HERE / f"{name}.toml").cells
