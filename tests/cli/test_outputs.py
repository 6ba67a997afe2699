"""Each command keeps to the rule for replacing files."""

import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from pcsg_jax.io.outputs import SUMMARY
from pcsg_jax.study.store.blocks import STATUS_NAMES
from tests.cli.test_commands import as_json, in_a_scratch_folder, invoke  # noqa: F401
from tests.conftest import SPEC
from tests.learning.test_learn import simulated
from tests.study.store.test_store import FORMAT_1

MINE = "my,own\n1,2\n"
REPLAY = "replay", "--replicate", 0, "--cell", "episodes=24"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_refused(*arguments, saying="--force"):
    before = contents(".")
    assert saying in invoke(*arguments, code=2).stderr
    assert contents(".") == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("study", name) for name in ("summary.csv", "differences.csv", "summary.png")),
        ("study", "study.json"),
        *(("rare", name) for name in ("rare.csv", "rare.json", "rare_cases.npz")),
    ],
)
def test_a_users_file_in_the_result_folder_is_refused_before_any_work(command, name, spec_file):
    spec_file.write_text(SPEC.replace(', "epc"', ""))
    Path(name).write_text(MINE)
    assert_refused(command, spec_file, "--out", ".")


def test_a_summary_is_ours_with_any_status_but_not_with_a_users_column():
    header = (FORMAT_1 / "summary.csv").read_text().splitlines()[0]
    later = [name for name in STATUS_NAMES[1:] if name not in header.split(",")]
    for added, is_ours in ((later, True), (["notes"], False)):
        Path("summary.csv").write_text(",".join([header, *added]) + "\n")
        assert SUMMARY.is_ours(Path("summary.csv")) == is_ours


def test_a_users_own_plot_is_not_taken_for_ours(spec_file):
    Figure((1, 1)).savefig("summary.png")
    assert_refused("study", spec_file, "--out", ".")


@pytest.mark.slow
def test_force_replaces_only_what_a_study_writes_and_reruns_need_none(spec_file):
    for name in ("differences.csv", "summary.png", "cell_differences.csv"):
        Path(name).write_text(MINE)
    invoke("study", spec_file, "--out", ".", "--force", "--replicates", 10)
    assert as_json("study", spec_file, "--out", ".")["finished"]
    assert Path("differences.csv").read_text().startswith("method,versus")
    assert Path("cell_differences.csv").read_text() == MINE
    for command, flag in ((["report"], "--out=page.html"), (REPLAY, "--save=one.npz")):
        assert as_json(*command, ".", flag) == as_json(*command, ".", flag)


@pytest.mark.parametrize("command", [("report", "--out"), (*REPLAY, "--save")])
def test_reading_a_folder_overwrites_neither_its_data_nor_a_users_file(command):
    shutil.copytree(FORMAT_1, "out")
    Path("notes").write_text(MINE)
    assert_refused(*command, "notes", "out")
    for name in ("study.json", "replicates/new"):
        assert_refused(*command, f"out/{name}", "out", "--force", saying="the input")


@pytest.mark.parametrize(
    ("flags", "saying"),
    [
        (["--out", "mine.csv"], "--force"),
        (["--out", "mine.json"], "--force"),
        (["--plot", "mine.png"], "--force"),
        (["--out", "log.csv", "--force"], "the input"),
        (["--out", "new.xlsx"], "real .xlsx"),
    ],
)
def test_learn_checks_its_outputs_first(flags, saying):
    for name in ("log.csv", "mine.csv", "mine.json", "mine.png"):
        Path(name).write_text(MINE)
    assert_refused("learn", "log.csv", "--payoff", "y", *flags, saying=saying)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["found.csv", "found.json"])
def test_learn_knows_its_own_outputs(name):
    simulated().to_csv("log.csv", index=False)
    arguments = "learn", "log.csv", "--payoff", "y", "--out", name, "--plot", "found.png"
    invoke(*arguments)
    before = contents(".")
    simulated()[:-20].to_csv("log.csv", index=False)
    invoke(*arguments)
    assert all(contents(".")[Path(each)] != before[Path(each)] for each in (name, "found.png"))


@pytest.mark.slow
def test_next_replaces_its_rows_only_until_one_is_filled_in():
    arguments = "next", "--agents", "a,b,c", "--out", "rows.csv"
    for count in (2, 3):
        invoke(*arguments, "--count", count)
    rows = Path("rows.csv").read_text().splitlines()
    assert len(rows) == 4
    Path("rows.csv").write_text("\n".join(rows) + "7\n")
    assert_refused(*arguments)
