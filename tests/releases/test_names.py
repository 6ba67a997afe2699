"""A program written against a release finds every name and argument that it used."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import pcsg_jax
from tests.conftest import ROOT
from tests.estimators.problems import zero_one
from tests.releases import public_names
from tests.releases.checkout import RELEASES, run_release


def pinned(version):
    return (Path(__file__).parent / "names" / f"{version}.txt").read_text().splitlines()


def takes_every_call(now, then):
    """Whether a function with the parameters `now` takes each call that suited those `then`."""

    def names(parameters):
        return [each.rstrip("=") for each in parameters]

    def required(parameters):
        return {each for each in parameters if not each.endswith("=")}

    if not then or not now:
        return not then
    in_order = names(then[: then.index("*")])
    is_kept = names(now)[: len(in_order)] == in_order and {*names(then)} <= {*names(now)}
    return is_kept and required(now) <= required(then)


@pytest.mark.parametrize(
    ("now", "is_compatible"),
    [
        ("a b= c= * d= e=", True),
        ("a= b= d= *", True),
        ("a c= b= * d=", False),
        ("a b * d=", False),
        ("a b= *", False),
        ("a * b= d=", False),
    ],
)
def test_which_changes_of_a_signature_break_a_call(now, is_compatible):
    assert takes_every_call(now.split(), ["a", "b=", "*", "d="]) == is_compatible


@pytest.mark.parametrize("version", RELEASES)
def test_the_names_of_a_release_are_still_there(version):
    today = public_names.public_names()
    released = {name: parameters for name, *parameters in map(str.split, pinned(version))}
    assert [name for name in released if name not in today] == []
    assert [name for name in released if not takes_every_call(today[name], released[name])] == []


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_the_pinned_names_are_those_of_the_release(version, tmp_path):
    found = run_release(version, public_names.__file__, place=tmp_path).splitlines()
    so_far = {line for each in RELEASES if each <= version for line in pinned(each)}
    assert set(pinned(version)) <= set(found) <= so_far


def test_a_users_copy_of_the_released_bgcp_still_runs():
    """The manual offers that file as a model, with its imports taken from the toolkit."""
    command = ["git", "show", f"{RELEASES['0.3.0']}:pcsg_jax/estimators/bgcp.py"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    if shown.returncode:
        pytest.skip("the git history lacks the release")
    copy = {"__name__": __name__}
    exec(re.sub(r"from pcsg_jax\S* import", "from pcsg_jax.toolkit import", shown.stdout), copy)
    X, y = zero_one()
    np.testing.assert_allclose(copy["bgcp"](X, y, 3).theta, pcsg_jax.bgcp(X, y, 3).theta, rtol=1e-5)
