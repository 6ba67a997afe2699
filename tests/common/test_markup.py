import pandas as pd
import pytest

import pcsg_jax as pcsg
from tests.conftest import ROOT, small_study

pytestmark = pytest.mark.slow

NAME = "<i>$a$\x1bc"


def learned():
    log = pd.read_csv(ROOT / "examples" / "simulated_shifts.csv")
    return pcsg.learn(log.assign(crew=log["crew"].str.replace("belt", NAME)), "parcels")


def replayed():
    study = small_study(library={"agents": [NAME, *"bcdef"]}, truth={"k": 8}, replicates=2)
    return pcsg.run_study(study).replay(0, episodes=24)


def solved():
    return pcsg.solve([(NAME, "b")], [1.0])


@pytest.mark.parametrize("make", [learned, replayed, solved])
def test_names_stay_text_in_a_notebook_and_a_terminal(make):
    made = make()
    assert "$a$\\x1bc" in repr(made) and "\x1b" not in repr(made)
    page = made._repr_html_()
    assert page.startswith('<div class="mathjax_ignore')
    assert "&lt;i&gt;$a$" in page
    assert "<i>" not in page


def test_a_methods_name_holds_no_control_code_in_any_repr():
    study = small_study(options={NAME: {"method": "bgcp"}}, design={"episodes": 24}, replicates=2)
    named = pcsg.on_host(len, name=NAME), pcsg.Estimator(lambda X, y: X[0], name=NAME)
    planned = pcsg.plan(study, 0.5, max_episodes=24)
    for each in (study, pcsg.run_study(study), planned, *named):
        assert "$a$\\x1bc" in repr(each) and "\x1b" not in repr(each)
