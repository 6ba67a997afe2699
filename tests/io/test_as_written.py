"""Tables as people write them: words for nobody, spaced dashes, mixed codes and no header."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

from pcsg_jax import InputError
from pcsg_jax.io.games.read import read_game
from pcsg_jax.io.log import read_alike, read_log
from pcsg_jax.io.tables.table import ReadOptions

CUBE = pd.DataFrame(itertools.product((0, 1), repeat=4), columns=list("abcd"))
GROUPS = [tuple(CUBE.columns[row > 0]) for row in CUBE.to_numpy()]
Y = np.arange(16) * 1.25 + 0.5


def groups_of(log):
    return list(log.membership.groups())


@pytest.mark.parametrize("word", ["none", "None", "(none)", "control", "Nobody", "wild type"])
def test_a_word_that_only_stands_alone_is_nobody(word):
    log = read_log(pd.DataFrame({"who": ["+".join(g) or word for g in GROUPS], "y": Y}), "y")
    assert (groups_of(log), log.membership.agents) == (GROUPS, tuple("abcd"))
    assert "as nobody" in log.notes[-1]
    assert groups_of(read_alike(pd.DataFrame({"who": [word]}), log.reading)) == [()]


def test_such_a_word_in_company_is_an_agent_in_later_rows_too():
    cells = ["+".join(group).replace("d", "control") for group in GROUPS]
    log = read_log(pd.DataFrame({"who": cells, "y": Y}), "y")
    assert log.membership.agents == ("a", "b", "c", "control")
    assert groups_of(read_alike(pd.DataFrame({"who": ["control"]}), log.reading)) == [("control",)]


def test_nobody_in_the_other_layouts():
    slots = pd.DataFrame([(*g, "none", "none")[:2] for g in GROUPS], columns=["one", "two"])
    log = read_log(slots.assign(y=Y), "y", ReadOptions(layout="members"), members=["one", "two"])
    assert groups_of(log) == [group[:2] for group in GROUPS]
    long = pd.DataFrame({"run": range(16), "who": [g or ("none",) for g in GROUPS], "y": Y})
    assert groups_of(read_log(long.explode("who"), "y", episode="run")) == GROUPS
    active = read_log(pd.DataFrame({"on": ["a+b; c", "none", "c", "a+b"], "y": Y[:4]}), "y")
    assert list(active.membership.coalitions) == [("c",), ("a", "b")]
    assert active.membership.matrix.toarray().tolist() == [[1, 1], [0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    "names",
    [
        ["A. Dunn", "B. Dunn", "A. Cole-Hart", "B. Cole-Hart", "A. Eld", "B. Eld"],
        ["A. Dunn", "B. Dunn", "A. Cole", "B. Cole", "A. Eld", "B. Eld"],
        ["Dunn, A.", "Dunn, B.", "Cole-Hart, A.", "Cole-Hart, B.", "Eld, A.", "Eld, B."],
        ["Dunn", "Cole-Hart", "Eld", "Fry", "Jean-Luc", "Moss"],
        ["IL-2", "IL-4", "IL-6", "TNF-2", "TNF-4", "TNF-6"],
    ],
)
@pytest.mark.parametrize(("mark", "given"), [(" - ", None), (" - ", "-"), (" – ", None)])
@pytest.mark.parametrize("sizes", [[3], [1, 2]])
def test_names_parted_by_a_spaced_dash(names, mark, given, sizes):
    teams = [team for size in sizes for team in itertools.combinations(names, size)]
    frame = pd.DataFrame({"unit": map(mark.join, teams), "y": np.cos(np.arange(len(teams)))})
    log = read_log(frame, "y", ReadOptions(separator=given))
    assert list(map(set, groups_of(log))) == list(map(set, teams))


@pytest.mark.parametrize(
    ("cells", "agents"),
    [
        (["a - b", "b - c", "a - c", "a-c"], ("a", "b", "c")),
        (["a - b", "b – c-d", "a\xa0-\xa0c-d"], ("a", "b", "c-d")),
        (["a - x; b - y", "b - y; c - x", "a - x; c - x"], ("a - x", "b - y", "c - x")),
    ],
)
def test_a_spaced_dash_yields_to_a_better_mark(cells, agents):
    assert read_log(pd.DataFrame({"unit": cells})).membership.agents == agents


def test_a_control_of_mixed_codes_is_categories_and_a_mistyped_number_is_not():
    frame = pd.concat([CUBE.assign(y=Y, line=code) for code in ("11", "25", "40", "wild")])
    log = read_log(frame, "y", control="line")
    assert sorted(set(log.controls["line"])) == ["11", "25", "40", "wild"]
    mistyped = frame.assign(line=["11"] * 30 + ["2O"] + ["20"] * 33)
    with pytest.raises(InputError, match=r"'2O' is not a finite number.*categories"):
        read_log(mistyped, "y", control="line")


def test_a_column_of_zeros_and_many_amounts_is_left_out():
    frame = pd.concat([CUBE.assign(y=Y)] * 6)
    log = read_log(frame.assign(bonus=np.pad(np.arange(30) * 2.5 + 1, (0, 66))), "y")
    assert (log.membership.agents, "'bonus'" in log.notes[0]) == (tuple("abcd"), True)
    with pytest.raises(InputError, match="'11' is neither present nor absent"):
        read_log(frame.assign(e=[0, 1] * 47 + [11, 2]), "y")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("as_flags", [False, True])
def test_a_log_without_a_header_keeps_its_first_row(tmp_path, suffix, as_flags):
    frame = CUBE if as_flags else pd.DataFrame({"who": map("+".join, GROUPS)})
    frame, path = frame.assign(y=Y)[::-1], tmp_path / f"log{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path, header=False, index=False)
    for payoff in (f"column {frame.shape[1]}", str(Y[-1])):
        log = read_log(path, payoff)
        assert list(log.payoffs) == list(Y[::-1])
        assert list(map(len, groups_of(log))) == list(map(len, GROUPS[::-1]))
    with pytest.raises(InputError, match=r"no header.*column 1"):
        read_log(path, "y")


def test_rows_appended_under_the_made_up_names_lose_nothing(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "none,1.5\na,2\nb+c,4\nc,3\ncolumn 1,column 2\na+c,7\n"
    )
    assert list(read_log(path, "column 2").payoffs) == [1.5, 2, 4, 3, 7]


@pytest.mark.parametrize("header", ["crew,2019", "0,1"])
def test_a_header_with_numbers_is_still_a_header(tmp_path, header):
    (path := tmp_path / "log.csv").write_text(f"{header}\na+b,1\na,2\nb+c,4\nc,3\n")
    assert list(read_log(path, header.split(",")[1]).payoffs) == [1, 2, 4, 3]


@pytest.mark.parametrize(
    "text",
    [
        *(f"coalition,value\n{empty},0\na,4\nb,3\na+b,9\n" for empty in ("{}", "∅", "", "none")),
        "a,b,value\n0,0,0\n1,0,4\n0,1,3\n1,1,9\n",
        json.dumps([[[], 0], [["a"], 4], [["b"], 3], [["a", "b"], 9]]),
        "4,a\n3,b\n9,a+b\n",
        "{},0\na,4\nb,3\na+b,9\n",
    ],
)
def test_games_with_the_empty_coalition_or_no_header(tmp_path, text):
    (path := tmp_path / "game").write_text(text)
    game = read_game(path)
    values = dict(zip(game.library, game.values, strict=True))
    assert (values, game.library.agents) == ({("a",): 4, ("b",): 3, ("a", "b"): 9}, ("a", "b"))
