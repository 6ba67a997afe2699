import pandas as pd
import pytest

import pcsg_jax as pcsg
from tests.conftest import ROOT, small_study

pytestmark = pytest.mark.slow

NAME = "<i>$a$"


def learned():
    log = pd.read_csv(ROOT / "examples" / "simulated_shifts.csv")
    return pcsg.learn(log.assign(crew=log["crew"].str.replace("belt", NAME)), "parcels")


def replayed():
    study = small_study(library={"agents": [NAME, *"bcdef"]}, truth={"k": 8}, replicates=2)
    return pcsg.run_study(study).replay(0, episodes=24)


def solved():
    return pcsg.solve([(NAME, "b")], [1.0])


@pytest.mark.parametrize("make", [learned, replayed, solved])
def test_names_stay_text_in_a_notebook(make):
    page = make()._repr_html_()
    assert page.startswith('<div class="mathjax_ignore')
    assert "&lt;i&gt;$a$" in page
    assert "<i>" not in page
