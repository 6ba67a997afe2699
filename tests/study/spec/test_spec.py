import numpy as np
import pytest

import pcsg_jax as pcsg
from tests.conftest import small_study


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicate": 5}, "Unknown key 'replicate'. Did you mean 'replicates'"),
        ({"desing": {}}, "Did you mean 'design'"),
        ({"noise": {"sigam": 1}}, "'noise.sigam'. Did you mean 'sigma'"),
        ({"truth": {"sigma": 1}}, r"belongs in \[noise\]"),
        ({"noise": {"sigma": [1, -1]}}, "noise.sigma = -1 is not possible"),
        ({"noise": {"sigma": float("nan")}}, "noise.sigma = nan"),
        ({"noise": {"kind": "student_t", "df": 2}}, "noise.df = 2"),
        ({"design": {"p": 1.5}}, "design.p = 1.5"),
        ({"design": {"episodes": True}}, "design.episodes = True"),
        ({"design": {"episodes": []}}, "empty list"),
        ({"design": {"p": [0.5, 0.5]}}, "p_each"),
        ({"design": {"p_each": [0.5, 0.5]}}, r"one per agent \(6\)"),
        ({"design": {"kind": "atendance"}}, "Did you mean 'attendance'"),
        ({"design": {"q": 2}}, "design.q does not apply"),
        ({"design": {"kind": "allocation"}}, "design.q is missing"),
        (
            {"design": {"kind": "log", "file": "nowhere.csv"}},
            "design.file: The file nowhere.csv does not",
        ),
        ({"truth": {"k": 22}}, "more than the library's 21"),
        ({"truth": {"low": 3}}, "above high"),
        ({"truth": {"signs": "mixd"}}, "Did you mean 'mixed'"),
        (
            {"truth": {"k": None, "kind": "fixed", "coalitions": [[0, 1, 2]], "values": [1]}},
            "not in the library",
        ),
        ({"methods": ["bgpc"]}, "Did you mean 'bgcp'"),
        ({"methods": []}, "methods is missing or empty"),
        ({"options": {"bgcp": {"kmax": 2}}}, "Did you mean 'k_max'"),
        ({"options": {"bgpc": {"k_max": 2}}}, "is for no method"),
        ({"diagnostics": ["coherense"]}, "Did you mean 'coherence'"),
        ({"precision": 0.01}, "replicates or precision"),
        ({"library": {"size": 22}}, "only 21"),
        (
            {"library": {"agents": 200, "max_size": 10}},
            "23,683,917,463,480,695 coalitions.*2,000,000",
        ),
        (
            {"design": {"episodes": range(1, 1001)}, "truth": {"k": range(20)}},
            "20,000 cells.*10,000",
        ),
        (
            {"library": {"agents": 500}, "design": {"kind": "gaussian", "episodes": 10**5}},
            "limit is 4 GiB",
        ),
        (
            {"library": {"size": 2}, "truth": {"k": 1}, "structure": {"cover": "partition"}},
            "No partition",
        ),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(pcsg.InputError, match=message):
        small_study(**changes)


def test_axes_go_by_their_keys_unless_two_share_one():
    study = small_study(
        design={"episodes": np.array([10, 20]), "p": [0.3, 0.6]},
        truth={"kind": "spike_slab", "k": None, "p": [0.1, 0.2]},
    )
    assert len(study.cells) == 8
    assert study.cells[-1].axes == {"episodes": 20, "design.p": 0.6, "truth.p": 0.2}


def test_a_key_applies_only_to_the_kinds_that_take_it():
    study = small_study(design={"episodes": 10, "kind": ["gaussian", "allocation"], "q": [1, 2]})
    assert [tuple(cell.axes.values()) for cell in study.cells] == [
        ("gaussian", None),
        ("allocation", 1),
        ("allocation", 2),
    ]


def test_stating_a_default_changes_no_draw():
    stated = small_study(
        design={"p": 0.5}, truth={"low": 1, "signs": "positive"}, noise={"value_sigma": 0}
    )
    assert [cell.id for cell in stated.cells] == [cell.id for cell in small_study().cells]


def test_files_are_found_beside_the_spec(tmp_path, spec_file):
    (tmp_path / "sets.csv").write_text("members\nann+bob\ncy\nbob+cy\n")
    spec_file.write_text(spec_file.read_text().replace("agents = 6", 'file = "sets.csv"'))
    assert list(pcsg.Study.from_toml(spec_file).cells[0].library) == [
        ("ann", "bob"),
        ("cy",),
        ("bob", "cy"),
    ]
    spec_file.write_text(spec_file.read_text().replace("sets.csv", "set.csv"))
    with pytest.raises(pcsg.InputError, match=r"Did you mean 'sets\.csv'"):
        pcsg.Study.from_toml(spec_file)
