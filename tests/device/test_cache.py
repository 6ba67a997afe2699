import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.device import cache, programs
from pcsg_jax.estimators.parts.problem import standardize
from tests.conftest import small_study

standardized = programs.program("norms")(standardize)


def norms(rows=4):
    """What a new process would compute: √rows."""
    programs._programs.clear()
    design = pcsg.Dense(np.ones((rows, 2), np.float32), np.ones(rows, np.float32))
    return 1 / np.asarray(standardized(design, intercept=False).inverse_norms)[0]


@pytest.fixture
def folder(compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("PCSG_CACHE", str(tmp_path))
    return tmp_path / "programs"


def test_a_program_is_compiled_once_for_each_shape(folder, compilations):
    assert [norms(), norms(), norms(9), norms(9), norms()] == pytest.approx([2, 2, 3, 3, 2])
    assert len(compilations) == len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:900] + bytes([own[900] ^ 1]) + own[901:],
        lambda own, other: other,
    ],
    ids=["empty", "cut", "flipped", "swapped"],
)
def test_a_damaged_entry_is_replaced(damage, folder, compilations):
    norms(9)
    (other,) = folder.iterdir()
    norms()
    (own,) = set(folder.iterdir()) - {other}
    own.write_bytes(damage(own.read_bytes(), other.read_bytes()))
    assert [norms(), norms()] == pytest.approx([2, 2])
    assert len(compilations) == 3


def test_a_folder_that_cannot_be_written_costs_only_time(folder, compilations):
    folder.write_text("in the way")  # permissions would not stop a test run by root
    assert [norms(), norms()] == pytest.approx([2, 2])
    assert len(compilations) == 2


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_read(folder, compilations):
    norms()
    folder.chmod(0o777)
    norms()
    assert len(compilations) == 2


def test_the_least_recently_used_go_when_it_is_full(folder, compilations, monkeypatch):
    norms(4)
    (first,) = folder.iterdir()
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * first.stat().st_size)
    norms(9)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    norms(4)
    norms(16)
    assert len(list(folder.iterdir())) == 2
    assert first.exists()


@pytest.mark.parametrize(
    ("setting", "value"),
    [("jax_compilation_cache_dir", "elsewhere"), ("jax_enable_compilation_cache", False)],
)
def test_it_gives_way_to_jaxs_own_settings(setting, value, folder):
    before = jax.config.values[setting]
    jax.config.update(setting, value)
    try:
        assert cache.entry_for("anything", jax.devices()[0]) is None
    finally:
        jax.config.update(setting, before)
    assert cache.entry_for("anything", jax.devices()[0]).parent == folder


def test_a_users_function_is_kept_by_what_it_computes(folder, compilations):
    def fit(function):
        programs._programs.clear()
        return pcsg.fit_many(function, np.eye(2), [[1, 2]]).theta.tolist()

    assert fit(lambda X, y: 2 * y) == [[2, 4]]
    compilations.clear()
    assert fit(lambda design, payoffs: 2 * payoffs) == [[2, 4]] and not compilations
    assert fit(lambda X, y: 3 * y) == [[3, 6]]
    assert len(list(folder.iterdir())) == 2


def test_a_function_that_calls_back_into_python_is_never_kept(folder):
    def times(factor):
        def fit(X, y):
            return jax.pure_callback(lambda y: factor * y, y, y, vmap_method="expand_dims")

        return pcsg.fit_many(fit, np.eye(2), [[1, 2]]).theta.tolist()

    assert (times(2), times(3)) == ([[2, 4]], [[3, 6]])
    assert not folder.exists()


@pytest.mark.slow
def test_processes_share_it_and_change_no_setting(tmp_path):
    """Two fill it at once. The third compiles nothing, and calls LAPACK from what it loads."""
    code = """
import jax, pcsg_jax as pcsg
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
study = pcsg.Study(replicates=9, methods=["ols"], library={"agents": 3, "max_size": 1},
    design={"kind": "gaussian", "episodes": 20}, truth={"k": 1}, structure={"solve": False})
print(pcsg.run_study(study).summary["error_l2_mean"].item())
print(all(jax.config.values[key] == before[key] for key in before), "backend" in str(compiled))
"""

    def process(_=None):
        environment = os.environ | {"PCSG_CACHE": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(process, range(2))
    assert first[:2] == second[:2]
    assert process() == [first[0], "True", "False"]


@pytest.mark.slow
def test_every_traced_file_is_in_the_digest(compilations):
    """Or an edit to it would leave old programs in use."""
    package, traced = Path(pcsg.__file__).parent, set()

    def note(frame, event, _):
        if event == "call" and programs._one_trace_at_a_time._is_owned():
            traced.add(Path(frame.f_code.co_filename))

    threading.setprofile(note)
    try:
        pcsg.run_study(small_study(replicates=2, methods=["epc"], metrics=["fdp"], coupled=True))
    finally:
        threading.setprofile(None)
    ours = {path.relative_to(package).as_posix() for path in traced if path.is_relative_to(package)}
    assert "estimators/epc.py" in ours
    # These check and announce, and compute nothing.
    helpers = {"common/errors.py", "report/progress.py"}
    assert {name for name in ours if not name.startswith(cache.TRACED)} <= helpers
    assert not "cli/study.py".startswith(cache.TRACED)


def in_copy(folder, code):
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "numba")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=folder, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(Path(pcsg.__file__).parent, tmp_path / "pcsg_jax")
    return tmp_path


def test_files_that_change_after_the_import_give_no_digest(copy):
    code = """
import pcsg_jax
from pcsg_jax.common.sources import source_digest
open("pcsg_jax/device/loops.py", "a").write("# newer")
print(source_digest(("device",)), bool(source_digest(("model",))))
"""
    assert in_copy(copy, code) == ["None", "True"]


@pytest.mark.slow
def test_a_kernel_notices_a_change_in_one_that_it_calls(copy):
    header = "from pcsg_jax.csg.bits import kernel\n"
    calls = "from pcsg_jax.csg.inner import inner\n@kernel\ndef outer(): return inner()\n"
    (copy / "pcsg_jax/csg/outer.py").write_text(header + calls)
    for value in "1", "22":
        (copy / "pcsg_jax/csg/inner.py").write_text(f"{header}@kernel\ndef inner(): return {value}")
        assert in_copy(copy, "from pcsg_jax.csg.outer import outer; print(outer())") == [value]
    assert list((copy / "numba").rglob("outer*.nbi"))
