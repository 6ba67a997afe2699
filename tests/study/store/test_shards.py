import errno
import fcntl
import os
import shutil
import subprocess
import time

import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.common import stopping
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.shards import Shard, _shards_holding
from tests.conftest import command, small_study
from tests.study.store.test_store import blocks, summary_of


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return pcsg.run_study(small_study(), tmp_path_factory.mktemp("whole")).folder


def run_shard(folder, number, total=3, study=None, **options):
    return pcsg.run_study(study or small_study(), folder, shard=(number, total), **options)


@pytest.mark.parametrize(("count", "total"), [(300, 7), (3, 8), (8, 8), (1, 1), (1000, 999)])
@pytest.mark.parametrize("group", [0, 5])
def test_shards_part_a_cell_evenly_and_each_replicate_knows_its_own(count, total, group):
    cell = {"replicates": count, "group": group}
    spans = {n: range(*Shard(n, total).span(cell)) for n in range(1, total + 1)}
    assert sorted(each for span in spans.values() for each in span) == list(range(count))
    assert {len(span) for span in spans.values()} <= {count // total, -(-count // total)}
    for number, span in spans.items():
        assert not span or _shards_holding(cell, span.start, span.stop, total) == {number}
    assert _shards_holding(cell, 0, count, total) == {n for n, span in spans.items() if span}


def test_shards_in_any_order_or_twice_give_the_summary_of_one_run(whole, tmp_path):
    first = run_shard(tmp_path, 3)
    assert (first.finished, first.missing_shards) == (False, [1, 2])
    assert first.summary["replicates"].tolist() == [100] * 4
    before = blocks(tmp_path)
    run_shard(tmp_path, 3)
    assert blocks(tmp_path) == before
    run_shard(tmp_path, 1)
    with pytest.warns(UserWarning, match="unfinished shards, of 3: 2"):
        assert "unfinished shards, of 3: 2" in pcsg.load(tmp_path).to_html()
    assert not (tmp_path / "summary.csv").exists()
    assert run_shard(tmp_path, 2).finished
    assert summary_of(tmp_path) == summary_of(whole)


def test_copied_folders_count_each_replicate_once_and_a_plain_run_tidies_them(whole, tmp_path):
    for place, shard in {"a": (1, 2), "b": (2, 2), "c": (2, 3)}.items():
        run_shard(tmp_path / place, *shard)
        shutil.copytree(tmp_path / place, tmp_path / "all", dirs_exist_ok=True)
    joined = pcsg.load(tmp_path / "all")
    assert joined.finished
    pd.testing.assert_frame_equal(joined.summary, pcsg.load(whole).summary, check_exact=True)
    pcsg.run_study(small_study(), tmp_path / "all")
    assert summary_of(tmp_path / "all") == summary_of(whole)
    rows = pd.read_parquet(tmp_path / "all" / "replicates")
    assert len(rows) == len(rows.drop_duplicates(["method", "episodes", "replicate"])) == 1200


@pytest.mark.slow
def test_shards_of_a_coupled_grid_keep_its_paired_differences(tmp_path):
    study = small_study(coupled=True, noise={"sigma": [0.5, 1]}, replicates=101)
    for number in (2, 3, 1):
        run_shard(tmp_path / "parts", number, study=study)
    pcsg.run_study(study, tmp_path / "whole")
    for name in ("summary.csv", "differences.csv", "cell_differences.csv"):
        assert (tmp_path / "parts" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.slow
def test_a_copied_shard_of_another_dtype_is_not_mixed_in(whole, tmp_path):
    run_shard(tmp_path / "double", 1, 2, small_study(dtype="float64"))
    run_shard(tmp_path / "single", 2, 2)
    shutil.copytree(tmp_path / "single", tmp_path / "double", dirs_exist_ok=True)
    with pytest.warns(UserWarning, match="the dtype was float64"):
        pcsg.run_study(small_study(), tmp_path / "double")
    assert summary_of(tmp_path / "double") == summary_of(whole)


@pytest.mark.parametrize(
    ("changes", "shard", "message"),
    [
        ({"replicates": None, "precision": 0.1}, (1, 2), "precision cannot be split"),
        ({}, (0, 2), "from 1 to 2"),
        ({}, (3, 2), "no shard 3 of 2"),
        ({}, (1, 0), "from 1 to 100,000 shards"),
        ({}, "1/2", "two whole numbers"),
    ],
)
def test_what_cannot_be_split_is_refused_before_a_folder_is_made(changes, shard, message, tmp_path):
    with pytest.raises(pcsg.InputError, match=message):
        pcsg.run_study(small_study(**changes), tmp_path / "out", shard=shard)
    assert not (tmp_path / "out").exists()


def test_a_time_limit_keeps_what_is_done_and_a_plain_run_finishes_it(whole, tmp_path, monkeypatch):
    add, notes = Store.add, []

    def add_and_expire(*arguments):
        add(*arguments)
        patch.setattr(stopping.Deadline, "remaining", 0)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "add", add_and_expire)
        patch.setattr("pcsg_jax.study.engine.runners.thread_count", lambda: 1)
        stopped = run_shard(tmp_path, 1, 2, time_limit=1000, report=notes.append)
    assert (stopped.finished, stopped.missing_shards) == (False, [1, 2])
    assert f"after {len(stopped.replicates)} fits" in notes[0] and "resumes" in notes[0]
    before = blocks(tmp_path)
    pcsg.run_study(small_study(), tmp_path)
    assert before and before.items() <= blocks(tmp_path).items()
    assert summary_of(tmp_path) == summary_of(whole)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_will_do_even_after_a_kill(
    number, whole, tmp_path, monkeypatch
):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / ".lock").write_text("4242\nanother-node\n")
    assert pcsg.run_study(small_study(), tmp_path).finished
    assert summary_of(tmp_path) == summary_of(whole)


def test_pyarrow_sees_an_axis_that_only_some_blocks_have(whole, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "copy")
    options = {"twin": {"method": "bgcp", "k_max": [2, 3]}}
    pcsg.run_study(small_study(options=options), folder)
    rows = pd.read_parquet(folder / "replicates")
    counts = rows.fillna({"k_max": 0}).groupby(["method", "k_max"]).size().to_dict()
    assert counts == dict.fromkeys([("bgcp", 0), ("epc", 0), ("twin", 2), ("twin", 3)], 600)


@pytest.mark.slow
def test_processes_share_a_folder_though_one_is_doubled_and_one_stopped(
    spec_file, tmp_path, optimized
):
    out = tmp_path / "out"

    def start(shard):
        flags = "--replicates", 40_000, "--block-size", 256, "--shard", shard, "--json"
        words = command("study", spec_file, "--out", out, *flags)
        return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    stopped = start("1/2")
    while not blocks(out) and stopped.poll() is None:
        time.sleep(0.005)
    stopped.terminate()
    printed, errors = stopped.communicate()
    assert (stopped.returncode, printed) == (75, '{"finished": false}\n')
    assert "the same command resumes" in errors
    for process in list(map(start, ["1/2", "2/2", "2/2"])):
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    pcsg.run_study(small_study(replicates=40_000), tmp_path / "whole")
    assert summary_of(out) == summary_of(tmp_path / "whole")
