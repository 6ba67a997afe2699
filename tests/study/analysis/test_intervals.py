import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.study.analysis.intervals import paired
from tests.conftest import small_study
from tests.study.analysis.curves import precision_coverage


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
