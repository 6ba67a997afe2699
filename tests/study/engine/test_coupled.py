"""A coupled grid shares its draws and its work, and leaves each cell's distribution as it is."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pcsg_jax as pcsg
from pcsg_jax.study.engine.coupled import CoupledProgram
from pcsg_jax.study.engine.group import CellGroup
from pcsg_jax.study.engine.simulator import Simulator
from tests.conftest import ROOT, small_study

pytestmark = pytest.mark.slow

GRID = {"truth": {"k": [2, 5]}, "noise": {"sigma": [0.5, 1.0]}}
DESIGNS = {
    "attendance": {"kind": "attendance", "p": 0.4},
    "bernoulli": {"kind": "bernoulli", "p": 0.3},
    "capped": {"kind": "bernoulli", "p": 0.2, "q": 3},
    "allocation": {"kind": "allocation", "q": 2},
    "rademacher": {"kind": "rademacher"},
    "gaussian": {"kind": "gaussian"},
    "log": {"kind": "log", "file": ROOT / "examples" / "simulated_shifts.csv", "members": ["crew"]},
}


def coupled(**changes):
    return small_study(**{"coupled": True, "methods": ["bgcp"]} | changes)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return pcsg.run_study(coupled(**GRID), tmp_path_factory.mktemp("coupled"))


def test_cells_see_one_stream(result):
    small = result.replay(7, episodes=24, k=2, sigma=0.5)
    large = result.replay(7, episodes=48, k=5, sigma=1.0)
    np.testing.assert_array_equal(small.X, large.X[:24])
    support = small.theta != 0
    assert (support.sum(), np.count_nonzero(large.theta)) == (2, 5)
    np.testing.assert_array_equal(small.theta[support], large.theta[support])
    noise = [each.Y - each.X @ each.theta for each in (small, large)]
    np.testing.assert_allclose(2 * noise[0], noise[1][:24], atol=1e-5)
    assert small.methods["bgcp"].as_recorded and large.methods["bgcp"].as_recorded
    assert not np.array_equal(small.X, result.replay(8, episodes=24, k=2, sigma=0.5).X)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name != "attendance")) for name in DESIGNS],
)
def test_a_cell_keeps_its_distribution(name, optimized):
    """With 20,000 replicates a side, each of these tests at the level 1e-4 has a power of over
    0.99 against distribution functions that are anywhere 0.035 apart."""
    changes = {"design": DESIGNS[name], "truth": {"k": [3, 6], "signs": "mixed"}}
    changes |= {"library": {"agents": None}} if name == "log" else {}
    ours, theirs = (
        pcsg.run_study(coupled(coupled=flag, replicates=20_000, **changes)).replicates
        for flag in (True, False)
    )
    for cell in "episodes == 24 and k == 3", "episodes == 48 and k == 6":
        for column in "error_l2", "best_welfare", "gap", "false_positives":
            samples = (each.query(cell)[column].to_numpy(float) for each in (ours, theirs))
            assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-4, (cell, column)


def test_a_nested_support_is_uniform():
    simulator = Simulator(coupled(truth={"k": 15}).cells[0])
    counts = sum(simulator.replicate(number).theta != 0 for number in range(1400))
    assert counts.sum() == 15 * 1400
    assert np.abs(counts - 1000).max() < 4 * np.sqrt(1000 * 6 / 21)


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("gaussian", "bgcp", {}),
        ("gaussian", "fista", {"lam": [0.1, 1e-4, 0.0]}),
        ("attendance", "ols", {"intercept": True}),
    ],
)
def test_shared_work_gives_each_cell_its_own_fit(kind, method, options):
    design = {"kind": kind, "episodes": [150, 19, 41]}
    study = coupled(methods=[method], options={method: options}, design=design, **GRID)
    group = CellGroup.of(study, 0, None)
    cells, numbers = list(group.simulators), np.arange(group.sizes.size, dtype=np.int32)
    (program,) = group.coupled(cells, study.methods)
    assert isinstance(program, CoupledProgram) and program.grid.tabulates
    for point, shared in group.fit(cells, study.methods, numbers, np.arange(20)).items():
        alone = CellGroup([point.cell], [point.method])
        (alone,) = alone.fit([point.cell], [point.method], numbers, np.arange(20)).values()
        np.testing.assert_array_equal(shared.status, alone.status)
        np.testing.assert_allclose(shared.estimates(21), alone.estimates(21), atol=2e-3)


def test_cells_and_replicates_can_be_added(result, tmp_path):
    pcsg.run_study(coupled(replicates=100, truth={"k": 2}, noise=GRID["noise"]), tmp_path)
    extended = pcsg.run_study(coupled(**GRID), tmp_path, block_size=70)
    pd.testing.assert_frame_equal(extended.summary, result.summary, rtol=1e-4)
    with pytest.raises(pcsg.StoreError, match="coupled: the folder has True"):
        pcsg.run_study(coupled(coupled=False, **GRID), tmp_path)


def test_differences_between_cells_are_paired(result):
    table = pd.read_csv(result.folder / "cell_differences.csv")
    assert len(table) == 3 * 4
    row = table.query("axis == 'sigma' and episodes == 48 and k == 5").iloc[0]
    rows = result.replicates.query("episodes == 48 and k == 5")
    loud, quiet = (rows.query(f"sigma == {sigma}")["gap"].to_numpy() for sigma in (1, 0.5))
    expected = stats.ttest_rel(loud, quiet).confidence_interval()
    assert (row["sigma"], row["versus"], row["pairs"]) == (1, 0.5, 300)
    assert (row["gap_diff_low"], row["gap_diff_high"]) == pytest.approx(expected, abs=1e-3)
