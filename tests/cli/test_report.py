"""`pcsg report` as a figure or a table, from folders that are already stored."""

import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import pcsg_jax as pcsg
from tests.cli.test_commands import as_json, in_a_scratch_folder, invoke  # noqa: F401
from tests.cli.test_outputs import assert_refused
from tests.conftest import ROOT
from tests.study.store.test_store import FORMAT_1

RARE = ROOT / "tests" / "study" / "rare" / "format_1"


@pytest.mark.parametrize(
    ("name", "start"), [("a.pdf", b"%PDF"), ("a.SVG", b"<?xml"), ("a.png", b"\x89PNG")]
)
def test_a_figure_replaces_its_own_file_and_no_other(name, start):
    command = "report", FORMAT_1, "--y", "gap", "--out", name
    Figure((1, 1)).savefig(name)
    assert_refused(*command)
    assert as_json(*command, "--force") == {"report": name, "finished": True}
    linear = Path(name).read_bytes()
    invoke(*command, "--logy")
    assert linear.startswith(start) and Path(name).read_bytes() != linear


def test_the_flags_are_the_arguments_of_the_calls():
    result = pcsg.load(FORMAT_1, report=str)
    flags = "report", FORMAT_1, "--x", "episodes", "--y", "gap"
    invoke(*flags, "--y", "support", "--out", "a.tex")
    assert Path("a.tex").read_text("utf-8") == result.to_latex(y=["gap", "support"])
    invoke(*flags, "--logx", "--out", "a.svg")
    result.plot(x="episodes", y="gap", logx=True, out="b.svg")
    assert Path("a.svg").read_bytes() == Path("b.svg").read_bytes()
    assert_refused(*flags, "--logy", "--out", "a.tex", saying="no logarithmic scale")
    for name in ("b.pdf", "b.tex", "b.html"):
        assert_refused(*flags, "--y", "nope", "--out", name, saying="Choose from: p_support")


def test_a_folder_of_rare_has_a_figure_and_a_table():
    shutil.copytree(RARE, "out")
    assert as_json("report", "out", "--out", "a.tex")["finished"]
    assert "P(missed support)" in Path("a.tex").read_text("utf-8")
    result = pcsg.load("out", report=str)
    (panel,) = result.plot().axes
    drawn = {y for line in panel.lines for y in line.get_ydata()}
    assert panel.get_yscale() == "log" and set(result.summary["p_fail"]) <= drawn
    assert_refused("report", "out", saying="end --out in")
