"""numba's cache may cost time, and nothing else."""

import importlib.util
import sys

import numba
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Each call imports it anew, as another process would."""
    path = tmp_path / "kernels.py"
    path.write_text("from pcsg_jax.csg.bits import kernel\n@kernel\ndef twice(x): return 2 * x\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def imported():
        spec = importlib.util.spec_from_file_location("kernels", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        return module.twice

    return imported


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_entry_is_compiled_again_and_mended(pattern, fresh_kernel, tmp_path):
    assert fresh_kernel()(1) == 2
    (entry,) = tmp_path.rglob(pattern)
    entry.write_bytes(entry.read_bytes()[:40])
    assert fresh_kernel()(2) == 4
    twice = fresh_kernel()
    assert twice(3) == 6 and twice.stats.cache_hits


def test_no_folder_need_be_writable(fresh_kernel, tmp_path, monkeypatch):
    for name in ("cache", "__pycache__", "home"):  # root could write into a read-only folder
        (tmp_path / name).touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    twice = fresh_kernel()
    assert twice(2) == 4 and twice.stats.cache_path is None
