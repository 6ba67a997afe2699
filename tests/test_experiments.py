import sys

import pytest

import pcsg_jax as pcsg
from experiments.claims.__main__ import HERE, main

ALWAYS = ("gram", "near_tie")  # the others compile much, and `make experiments` runs them in full
NAMES = sorted(path.stem for path in HERE.glob("*.toml"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in ALWAYS)) for name in NAMES]
)
def test_an_experiment_runs_in_quick_mode(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["claims", "--quick", name])
    main()
    assert name in capsys.readouterr().out.split()


@pytest.mark.parametrize("name", NAMES)
def test_an_experiments_spec_is_valid(name):
    assert pcsg.Study.from_toml(HERE / f"{name}.toml").cells
