import errno
import json
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

import pcsg_jax as pcsg
from tests.conftest import command, run_cli, small_study

FORMAT_1 = Path(__file__).parent / "format_1"
KILLS = int(os.environ.get("PCSG_TEST_KILLS", 2))
KILLED_REPLICATES = 10_000 * (KILLS + 1)


def blocks(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "replicates").glob("*")}


def summary_of(folder):
    return (folder / "summary.csv").read_bytes()


@pytest.fixture
def folder(tmp_path):
    pcsg.run_study(small_study(), tmp_path / "out")
    return tmp_path / "out"


def test_only_what_is_missing_is_computed(folder, tmp_path):
    before = blocks(folder)
    pcsg.run_study(small_study(), folder)
    assert blocks(folder) == before
    larger = small_study(replicates=450, methods=["bgcp", "epc", "ols"], noise={"sigma": [0.5, 1]})
    pcsg.run_study(larger, folder)
    assert before.items() <= blocks(folder).items()
    assert len(pd.read_parquet(folder / "replicates")) == 450 * 3 * 4
    pcsg.run_study(larger, tmp_path / "fresh")
    assert summary_of(folder) == summary_of(tmp_path / "fresh")
    assert (
        pcsg.run_study(small_study(replicates=10), folder).summary["replicates"].tolist()
        == [10] * 4
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed: the folder has 0, the spec has 1"),
        ({"noise": {"sigma": 2}}, "noise.sigma: the folder has 0.5, the spec has 2"),
        ({"options": {"bgcp": {"k_max": 4}}}, "options.bgcp.k_max"),
        ({"structure": {"cover": "partition"}}, "structure.cover"),
        ({"dtype": "float64"}, "dtype"),
    ],
)
def test_a_conflicting_spec_is_refused_with_the_difference(folder, changes, message):
    before = blocks(folder), summary_of(folder)
    with pytest.raises(pcsg.StoreError, match=message):
        pcsg.run_study(small_study(**changes), folder)
    assert (blocks(folder), summary_of(folder)) == before


@pytest.mark.slow
def test_a_log_travels_with_the_folder_and_an_edit_is_noticed(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("a,b,c,y\n1,0,1,2.5\n0,1,1,3.5\n1,1,0,0.5\n0,0,1,7.5\n")
    changes = {"library": {"agents": None}, "design": {"kind": "log", "file": log, "ignore": ["y"]}}
    pcsg.run_study(small_study(**changes), tmp_path / "out")
    log.write_text(log.read_text() + "1,1,1,0.5\n")
    with pytest.raises(pcsg.StoreError, match=r"design\.file"):
        pcsg.run_study(small_study(**changes), tmp_path / "out")
    log.unlink()
    assert pcsg.load(tmp_path / "out").replay(5, episodes=24).methods["bgcp"].as_recorded


@pytest.mark.slow
def test_a_second_writer_is_refused(folder, spec_file):
    with FileLock(folder / ".lock"):
        done = run_cli("study", spec_file, "--out", folder)
    assert done.returncode == 2
    assert "Another process is writing" in done.stderr


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:300] + b"?!" + data[302:]]
)
def test_a_damaged_block_is_named_and_recomputed(folder, damage):
    expected, path = summary_of(folder), folder / "replicates" / min(blocks(folder))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        partial = pcsg.load(folder)
    assert not partial.finished
    assert partial.summary["replicates"].min() < 300
    with pytest.warns(UserWarning, match=path.name):
        assert pcsg.run_study(small_study(), folder).finished
    assert summary_of(folder) == expected


def test_a_full_disk_loses_nothing(folder, tmp_path, monkeypatch):
    replace, room = Path.replace, iter(range(6))

    def filling(path, target):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(path, target)

    with (
        monkeypatch.context() as patch,
        pytest.raises(pcsg.StoreError, match=r"No space left.*resumes"),
    ):
        patch.setattr(Path, "replace", filling)
        pcsg.run_study(small_study(), tmp_path / "full")
    unfinished = pcsg.load(tmp_path / "full")
    assert not unfinished.finished
    assert 0 < len(unfinished.replicates) < 1200
    assert "not finished" in unfinished.to_html()
    pcsg.run_study(small_study(), tmp_path / "full")
    assert summary_of(tmp_path / "full") == summary_of(folder)


def heed_interrupts():
    """A background shell makes its children ignore them."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:os.fork")
def test_signals_at_random_moments_change_no_result(spec_file, tmp_path, optimized):
    out, moments = tmp_path / "killed", random.Random(0)
    arguments = (
        "study",
        spec_file,
        "--out",
        out,
        "--replicates",
        KILLED_REPLICATES,
        "--block-size",
        256,
    )
    for number in [signal.SIGKILL] * KILLS + [signal.SIGINT]:
        before = len(blocks(out))
        process = subprocess.Popen(
            command(*arguments), stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts
        )
        while len(blocks(out)) == before and process.poll() is None:
            time.sleep(0.005)
        time.sleep(moments.uniform(0, 0.05))
        process.send_signal(number)
        errors = process.communicate()[1]
        assert process.returncode == (130 if number == signal.SIGINT else -number)
    assert "resumes" in errors
    assert "Traceback" not in errors
    assert run_cli(*arguments).returncode == 0
    pcsg.run_study(small_study(replicates=KILLED_REPLICATES), tmp_path / "whole")
    assert summary_of(out) == summary_of(tmp_path / "whole")


def test_foreign_newer_and_broken_folders_are_explained(folder, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(pcsg.StoreError, match="would overwrite"):
        pcsg.run_study(small_study(), tmp_path)
    with pytest.raises(pcsg.StoreError, match="not a result folder"):
        pcsg.load(tmp_path)
    for content, message in [(json.dumps({"format": 3}), "Upgrade"), ("{", "damaged")]:
        (folder / "study.json").write_text(content)
        with pytest.raises(pcsg.StoreError, match=message):
            pcsg.load(folder)


def test_a_folder_of_format_1_opens_replays_and_needs_no_more_work(tmp_path):
    import shutil

    stored = pcsg.load(FORMAT_1)
    assert stored.finished
    expected = pd.read_csv(FORMAT_1 / "summary.csv")
    pd.testing.assert_frame_equal(stored.summary[expected.columns], expected, check_dtype=False)
    assert all(method.as_recorded for method in stored.replay(7, episodes=24).methods.values())
    copy = shutil.copytree(FORMAT_1, tmp_path / "copy")
    pcsg.run_study(stored.study, copy)
    assert blocks(copy).keys() == blocks(FORMAT_1).keys()
