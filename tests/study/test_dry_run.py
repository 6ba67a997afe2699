import pytest

from pcsg_jax.study import dry_run
from tests.conftest import small_study


def test_compilation_counts_once_where_the_cells_share_a_shape(monkeypatch):
    study = small_study(design={"episodes": 24}, noise={"sigma": [0.1, 0.5, 1.0]})
    compiling = iter([12.0, 0.0, 0.0])
    monkeypatch.setattr(dry_run, "_trial", lambda *_: (0.01, next(compiling), 0))
    monkeypatch.setattr(dry_run, "thread_count", lambda: 2)
    forecast = dry_run.forecast(study, None)
    assert forecast.fits == 1800
    assert forecast.seconds == pytest.approx((12 + 1800 * 0.01) / 2)  # two methods side by side
