import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.study.analysis.intervals import paired
from tests.conftest import small_study
from tests.study.analysis.curves import CURVES, crossing, plan_coverage, precision_coverage


@pytest.mark.parametrize("share", [0.002, 0.02, 0.2, 0.5, 0.95])
def test_intervals_stopped_by_precision_cover_the_truth(share):
    assert 0.93 <= precision_coverage(share, 0.01, 3000) <= 0.985


def test_paired_intervals_cover_the_truth():
    counts = np.random.default_rng(0).multinomial(500, [0.06, 0.02, 0.92], 4000)
    intervals = np.array([paired(first, second, 500) for first, second, _ in counts])
    assert np.mean((intervals[:, 0] <= 0.04) & (intervals[:, 1] >= 0.04)) == pytest.approx(
        0.95, abs=0.015
    )


def test_easy_cells_finish_early_and_a_resumed_run_stops_alike(tmp_path):
    changes = {
        "replicates": None,
        "methods": ["bgcp"],
        "truth": {"k": [0, 3]},
        "design": {"episodes": 24},
    }
    summary = pcsg.run_study(small_study(precision=0.03, **changes)).summary
    assert (summary["p_support_high"] - summary["p_support_low"]).max() <= 0.03
    assert 10 * summary["replicates"][0] < summary["replicates"][1]
    with pytest.warns(UserWarning, match="max_replicates"):
        pcsg.run_study(small_study(precision=0.03, max_replicates=700, **changes), tmp_path)
    pd.testing.assert_frame_equal(
        pcsg.run_study(small_study(precision=0.03, **changes), tmp_path).summary, summary
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["probit", "capped"])
def test_plan_intervals_cover_a_known_curve(name):
    assert plan_coverage(CURVES[name], 100) >= 0.9


def test_steps_plateaus_and_trivial_curves():
    random = np.random.default_rng(0)
    assert crossing(CURVES["step"], random).episodes == 469
    assert crossing(lambda t: 1.0, random).episodes == 1
    level = crossing(lambda t: 0.8 * CURVES["probit"](t), random)
    assert (level.episodes, level.levels_off, level.check.share) == (
        None,
        True,
        pytest.approx(0.8, abs=0.03),
    )
    rising = crossing(lambda t: t / 10_000, random)
    assert (rising.episodes, rising.levels_off) == (None, False)


@pytest.mark.slow
def test_a_plan_is_borne_out_by_a_study():
    changes = {"truth": {"k": 1}, "noise": {"sigma": 0.7}}
    found = pcsg.plan(small_study(**changes), 0.9, max_episodes=64).to_dict()["methods"]
    assert (found["epc"]["episodes"], found["epc"]["level"]) == (None, 0)
    episodes = [found["bgcp"]["low"] - 2, found["bgcp"]["high"] + 1]
    study = small_study(
        replicates=20_000, methods=["bgcp"], design={"episodes": episodes}, **changes
    )
    below, above = pcsg.run_study(study).summary["p_support"]
    assert below < 0.9 < above


def test_a_plan_needs_one_setting_and_a_share():
    with pytest.raises(pcsg.InputError, match="varies sigma"):
        pcsg.plan(small_study(noise={"sigma": [1, 2]}))
    with pytest.raises(pcsg.InputError, match=r"such as 0\.95"):
        pcsg.plan(small_study(), 95)
