"""An error that passes costs a wait. One that lasts is named, and nothing is taken for damaged."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import pytest

import pcsg_jax as pcsg
from pcsg_jax.io import retrying
from tests.conftest import small_study

ERRORS = errno.ESTALE, errno.ENOENT, errno.EIO


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(retrying, "PAUSES", (0,) * len(retrying.PAUSES))
    return pcsg.run_study(small_study(replicates=20), tmp_path / "out").folder


def fail(monkeypatch, owner, name, number, times, ending=""):
    """Make paths with this ending fail so many times before each success."""
    real, tries = getattr(owner, name), itertools.count(1)

    def flaky(path, *arguments, **options):
        if "/out" in str(path) and str(path).endswith(ending) and next(tries) % (times + 1):
            raise OSError(number, os.strerror(number))
        return real(path, *arguments, **options)

    monkeypatch.setattr(owner, name, flaky)


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*")}


@pytest.mark.parametrize("number", ERRORS)
@pytest.mark.parametrize("operation", [(Path, "read_bytes"), (os, "listdir"), (Path, "replace")])
def test_a_passing_error_is_tried_again(folder, monkeypatch, operation, number):
    expected, files = pcsg.load(folder).summary, files_in(folder)
    fail(monkeypatch, *operation, number, times=2)
    assert pcsg.load(folder, report=pytest.fail).summary.equals(expected)
    resumed = pcsg.run_study(small_study(replicates=20), folder, report=pytest.fail)
    assert resumed.summary.equals(expected) and files_in(folder) == files


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO, errno.EACCES])
@pytest.mark.parametrize("ending", ["study.json", ".parquet"])
def test_a_lasting_error_is_named_and_moves_nothing(folder, monkeypatch, ending, number):
    files = files_in(folder)
    fail(monkeypatch, Path, "read_bytes", number, times=1000, ending=ending)
    with pytest.raises(pcsg.StoreError, match=f"Cannot read .*{os.strerror(number)}"):
        pcsg.run_study(small_study(replicates=20), folder)
    assert files_in(folder) == files


def test_a_folder_of_rare_outlasts_a_passing_error(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent.parent / "rare" / "format_1", tmp_path / "out")
    fail(monkeypatch, Path, "read_bytes", errno.ESTALE, times=1)
    assert pcsg.load(folder, report=print).finished
