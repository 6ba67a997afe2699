import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from scipy.stats import norm

import pcsg_jax as pcsg
from pcsg_jax.study.analysis.crossings import crossings
from pcsg_jax.study.analysis.intervals import wilson
from tests.conftest import small_study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result():
    grid = {"design": {"episodes": [8, 16, 32, 64, 128]}, "truth": {"k": [1, 2, 4, 8]}}
    return pcsg.run_study(small_study(**grid))


def test_two_long_axes_make_a_phase_diagram(result):
    maps = [panel for panel in result.plot().axes if panel.get_title()][:6]
    assert [panel.get_title() for panel in maps] == 3 * ["bgcp"] + 3 * ["epc"]
    shares = result.summary.query("method == 'bgcp'").pivot(index="k", columns="episodes")[
        "p_support"
    ]
    np.testing.assert_array_equal(maps[0].collections[0].get_array(), shares)
    assert maps[0].collections[1].levels == [0.5]
    assert not result.plot("curves").findobj(QuadMesh)
    assert "Phase diagrams" in result.to_html()
    title, _, top, *_ = repr(result).splitlines()
    assert title.startswith("bgcp: exact support, each within ±0.05")
    assert top.split() == ["8", *(f"{share:.2f}" for share in shares.loc[8])]


def test_thresholds_lie_between_the_cells_around_them(result):
    found = result.threshold(0.5).set_index(["k", "method"])
    row, line = found.loc[2, "bgcp"], result.summary.query("k == 2 and method == 'bgcp'")
    below, above = (
        line[test]["episodes"] for test in (line.p_support < 0.5, line.p_support >= 0.5)
    )
    assert below.max() < row["threshold"] < above.min()
    assert row["threshold_low"] < row["threshold"] < row["threshold_high"]
    assert found.loc[2, "epc"].tolist() == pytest.approx([np.nan, 128, np.nan], nan_ok=True)
    largest_k = result.threshold(0.5, over="k").query("method == 'bgcp'")["threshold"].dropna()
    assert len(largest_k) > 1 and largest_k.is_monotonic_increasing
    with pytest.raises(pcsg.InputError, match="Did you mean 'episodes'"):
        result.threshold(over="episode")


@pytest.mark.parametrize("slope", [2, -2, 40])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_threshold_intervals_cover(slope, level):
    x, random = np.geomspace(10, 320, 6), np.random.default_rng(0)
    counts = random.binomial(200, norm.cdf(slope * np.log(x / 50)), (100, 6)).ravel()
    low, high = np.transpose([wilson(count, 200) for count in counts])
    columns = {"p_support": counts / 200, "p_support_low": low, "p_support_high": high}
    summary = pd.DataFrame({"x": np.tile(x, 100), "method": np.repeat(range(100), 6)} | columns)
    found = crossings(summary.assign(scored=200), ["x"], level, "x", "support")
    true = 50 * np.exp(norm.ppf(level) / slope)
    assert np.mean((found["threshold_low"] <= true) & (true <= found["threshold_high"])) >= 0.95
    if slope == 40:  # a step: the grid knows only that it lies between two of its points
        assert found.iloc[0, -2:].tolist() == pytest.approx([40, 80])
    else:
        assert found["threshold"].median() == pytest.approx(true, rel=0.05)
