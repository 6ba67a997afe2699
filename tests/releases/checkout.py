"""Run a released commit, from the git history, in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile

import pytest

from tests.conftest import ROOT

RELEASES = {"0.1.0": "465261c", "0.2.0": "4b7b140", "0.3.0": "3e25e0e"}


def run_release(version, script, *arguments, place):
    """The script's output. The release is unpacked into `place`, and imported from there."""
    commit = RELEASES[version]
    command = ["git", "archive", commit, "pcsg_jax"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the git history lacks {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(place, filter="data")
    done = subprocess.run(
        [sys.executable, script, *map(str, arguments)],
        cwd=place,
        env=os.environ | {"PYTHONPATH": str(place)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
