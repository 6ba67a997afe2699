import time

import pytest

from pcsg_jax.study import dry_run
from pcsg_jax.study.dry_run import CellCost
from tests.conftest import small_study


def forecast(study, costs, monkeypatch):
    monkeypatch.setattr(dry_run, "_trials", lambda *_: costs)
    monkeypatch.setattr(dry_run, "thread_count", lambda: 2)
    return dry_run.forecast(study, None)


def test_each_cell_has_its_own_cost_and_shared_programs_count_once(monkeypatch):
    study = small_study(design={"episodes": 24}, noise={"sigma": [0.1, 0.5, 1.0]})
    costs = {0: CellCost(0.01, 12), 1: CellCost(0.2, 0), 2: CellCost(0.01, 0)}
    found = forecast(study, costs, monkeypatch)
    assert (found.fits, found.cells_tried) == (1800, 3)
    assert found.seconds == pytest.approx((12 + 600 * 0.22) / 2)


def test_cells_that_were_not_tried_are_scaled_and_may_compile_anew(monkeypatch):
    study = small_study(methods=[lambda X, y: y @ X], design={"episodes": [20, 40, 80]})
    found = forecast(study, {1: CellCost(0.01, 3)}, monkeypatch)
    assert found.seconds == pytest.approx((3 * 3 + 300 * (0.005 + 0.01 + 0.02)) / 2)


def test_a_replicate_that_does_not_end_gives_a_lower_bound(monkeypatch):
    monkeypatch.setattr(dry_run, "MOST_SECONDS", 0.2)
    monkeypatch.setattr(dry_run.CellGroup, "run", lambda *_: time.sleep(2))
    found = dry_run.forecast(small_study(), None)
    assert (found.cells_tried, found.seconds) == (0, pytest.approx(0.2))
