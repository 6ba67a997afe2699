"""Cells and rows that are not what they seem: errors, booleans, totals, code pages and JSON."""

import json

import numpy as np
import pandas as pd
import pytest

from pcsg_jax import InputError
from pcsg_jax.io.log import read_log
from pcsg_jax.io.tables.table import ReadOptions

FRAME = pd.DataFrame({"a": [1, 0, 1, 0, 1], "b": [1, 1, 0, 0, 1], "y": [2.5, 0, 1, -3, 7]})
CREWS = ["a+b", "b", "a", "-", "a+b"]


def content(log):
    return list(zip(map(set, log.membership.groups()), log.payoffs, strict=True))


EXPECTED = list(zip([{"a", "b"}, {"b"}, {"a"}, set(), {"a", "b"}], FRAME["y"], strict=True))


@pytest.mark.parametrize("cell", ["#REF!", "#DIV/0!", "#N/A", "=Z9"])
@pytest.mark.parametrize("layout", ["lists", "marks", "slots"])
def test_an_error_cell_is_no_absence(tmp_path, cell, layout):
    columns = {
        "lists": {"a": CREWS},
        "marks": {"a": ["x", "", "x", "", "x"], "b": ["x", "x", "", "", "x"]},
        "slots": {"a": ["a", "b", "a", "", "b"], "b": ["b", "", "", "", "a"]},
    }[layout]
    frame = pd.DataFrame(columns | {"y": FRAME["y"]})
    frame.loc[2, "a"] = cell
    frame.to_excel(path := tmp_path / "log.xlsx", index=False)
    members = ["a", "b"] if layout == "slots" else ()
    with pytest.raises(InputError, match=r"Row 4, column 'a': '#.*--missing"):
        read_log(path, "y", members=members)
    skipped, absent = (
        content(read_log(path, "y", ReadOptions(missing=missing), members=members))
        for missing in ("skip", "absent")
    )
    assert skipped == EXPECTED[:2] + EXPECTED[3:]
    assert absent[2] == (set(), 1)


def test_true_is_not_1(tmp_path):
    flagged = FRAME.astype({"a": bool, "b": bool})
    flagged.to_excel(tmp_path / "log.xlsx", index=False)
    flagged.astype({"y": object}).to_json(tmp_path / "log", orient="records", lines=True)
    for name in ("log", "log.xlsx"):
        assert content(read_log(tmp_path / name, "y")) == EXPECTED
    with pytest.raises(InputError, match="Row 5, column 'y': 'True' is not"):
        read_log(FRAME.assign(y=[2.5, 0, 1, -3, True]), "y")


def test_small_whole_payoffs_are_never_a_total():
    random = np.random.default_rng(0)
    for values in [(-1, 1), (-1, 0, 1), (0, 0, 0, 1), (-3, -2, -1, 1, 2, 3)] * 15:
        payoffs = random.choice(values, random.integers(5, 12))
        assert len(read_log(pd.DataFrame({"a": 1, "y": payoffs}), "y")) == len(payoffs)


@pytest.mark.parametrize(("label", "place"), [("Total", 0), ("Sum:", 3), ("", 5), ("Mean", 5)])
def test_a_total_is_left_out_wherever_it_stands(label, place):
    rows = list(zip(CREWS, FRAME["y"], strict=True))
    rows.insert(place, (label, {0: 7.5, 3: 3.5, 5: 1.5 if label else 7.5}[place]))
    assert content(read_log(pd.DataFrame(rows, columns=["crew", "y"]), "y")) == EXPECTED


def test_a_level_called_sum_is_no_total():
    frame = pd.DataFrame({"pool": ["max", "max", "sum", "sum", "sum"], "y": [1, 2, 3, 9, 4]})
    assert len(read_log(frame, "y", factors="pool")) == 5


@pytest.mark.parametrize("cell", ["2.33E+05", "1e+03", "2,5E+05", "+1.5e-07", "12.5%"])
def test_a_sparse_column_of_numbers_lists_no_members(cell):
    frame = FRAME.assign(mean=[cell, "", cell.replace("5", "7"), "", ""])
    assert content(read_log(frame, "y")) == EXPECTED


JSON = {
    orient: FRAME.to_json(orient=orient, indent=1)
    for orient in ("columns", "index", "split", "records", "table")
} | {
    "lists": json.dumps(FRAME.to_dict("list"), indent=2),
    "wrapped": json.dumps({"name": "trial", "rows": FRAME.to_dict("records")}),
    "rows": json.dumps([list(FRAME), *FRAME.to_numpy().tolist()]),
}


@pytest.mark.parametrize("shape", JSON)
def test_plain_json(tmp_path, shape):
    (tmp_path / "log").write_text(JSON[shape])
    assert content(read_log(tmp_path / "log", "y")) == EXPECTED


def test_json_columns_of_unequal_length_are_refused(tmp_path):
    (tmp_path / "log").write_text('{"a": [0, 1], "y": [1, 2, 3]}')
    with pytest.raises(InputError, match="'a' has 2 values, but 'y' has 3"):
        read_log(tmp_path / "log", "y")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("shift_jis", "サクラ ケヤキ ヒノキ カエデ イチョウ"),
        ("shift_jis", "佐藤 鈴木 高橋 田中 渡辺 伊藤"),
        ("euc_jp", "さくら けやき ひのき かえで 田中"),
        ("gbk", "王伟 李娜 张敏 刘洋 陈静 杨军"),
        ("big5", "陳志明 林美玲 黃俊傑 張雅婷 李建宏"),
        ("euc_kr", "김민준 이서연 박지훈 최수빈 정하은"),
        ("cp1251", "Иван Ольга Пётр Мария Сергей"),
        ("cp1253", "Γιώργος Μαρία Νίκος Ελένη Κώστας"),
        ("cp1252", "Zoë René Björk Søren José Müller"),
        ("cp1252", "Æsa Þór Çelik Éloïse Größe"),
    ],
)
def test_an_encoding_is_told_from_whole_characters(tmp_path, encoding, names):
    names = names.split()
    rows = "".join(f"{a}+{b},{len(a + b)}.5\n" for a in names for b in names if a < b)
    (tmp_path / "log").write_bytes(f"crew,y\n{rows}".encode(encoding))
    assert set(read_log(tmp_path / "log", "y").membership.agents) == set(names)
