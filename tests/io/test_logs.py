import json

import numpy as np
import pandas as pd
import pytest

from pcsg_jax import InputError
from pcsg_jax.io.log import read_log
from pcsg_jax.io.tables.table import ReadOptions

EPISODES = [({"NA", "T"}, 1.5), ({"007"}, -2.25), (set(), 0.0), ({"NA", "T", "007"}, 1200.5)]
PLAIN = "NA,T,007,y\n1,1,0,1.5\n0,0,1,-2.25\n0,0,0,0\n1,1,1,1200.5\n"
LISTS = "who,y\nNA-T,1.5\n007,-2.25\n-,0\nNA-T-007,1200.5\n"
FRAME = pd.DataFrame(
    {"NA": [1, 0, 0, 1], "T": [1, 0, 0, 1], "007": [0, 1, 0, 1], "y": [1.5, -2.25, 0, 1200.5]}
)


@pytest.fixture
def read(tmp_path):
    def read(content, members=(), ignore=(), weight=None, **options):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(
            path, "y", members=members, ignore=ignore, weight=weight, options=ReadOptions(**options)
        )

    return read


def episodes(log):
    return list(zip(map(set, log.membership.groups()), log.payoffs, strict=True))


def with_flags(present, absent):
    rows = [
        [present if agent in who else absent for agent in ("NA", "T", "007")] + [str(y)]
        for who, y in EPISODES
    ]
    return "NA,T,007,y\n" + "".join(",".join(row) + "\n" for row in rows)


SAME_LOG = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf16_unmarked": PLAIN.encode("utf-16-be"),
    "windows_lines": PLAIN.replace("\n", "\r\n"),
    "old_mac_lines": PLAIN.replace("\n", "\r"),
    "decimal_comma": PLAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands": PLAIN.replace("1200.5", '"1,200.50"').replace("-2", "−2"),
    "declared": "sep=|\n" + PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",", " ,\xa0").replace("y", "Y"),
    "title": "Run 3, y, final\n\n" + PLAIN,
    "empty_rows": PLAIN.replace("\n", ",\n,,,,\n\n"),
    "header_again": PLAIN.replace("0,0,0,0", "NA,T,007,y\n0,0,0,0"),
    "pandas_index": FRAME.to_csv(),
    "reread_index": FRAME.to_csv(index_label="Unnamed: 0"),
    "r_row_names": FRAME.to_csv().removeprefix(","),
    "floats": FRAME.astype(float).to_csv(index=False),
    "other_columns": FRAME.assign(
        day=[f"2024-01-0{d}" for d in range(1, 5)], run=[11, 12, 13, 14]
    ).to_csv(index=False),
    "no_payoff": PLAIN + "1,0,0,NA\n1,0,0,\n",
    "true_false": with_flags("TRUE", "false"),
    "yes_no": with_flags("Yes", "no"),
    "marks": with_flags("x", ""),
    "signs": with_flags("+1", "-1"),
    "parquet": FRAME.to_parquet(),
    "json_lines": FRAME.to_json(orient="records", lines=True),
    "json_array": FRAME.to_json(orient="records", indent=1),
    "full_width": LISTS.replace("1200", "１２００").replace("-T-", "-Ｔ-"),
    "lists": LISTS,
    "lists_semicolon": LISTS.replace("-T", ";T").replace("-0", "; 0"),
    "lists_plus": LISTS.replace("-T", " + T").replace("-0", "+0"),
    "lists_case": LISTS.replace("NA-T-", "na-T-"),
    "lists_python": pd.DataFrame(
        {"who": [sorted(w) for w, _ in EPISODES], "y": FRAME["y"]}
    ).to_csv(),
    "lists_json": "\n".join(json.dumps({"who": sorted(who), "y": y}) for who, y in EPISODES),
    "lists_parquet": pd.DataFrame(
        {"who": [sorted(w) for w, _ in EPISODES], "y": FRAME["y"]}
    ).to_parquet(),
}


@pytest.mark.parametrize("form", SAME_LOG)
def test_every_way_of_saving_gives_the_same_log(read, form):
    assert episodes(read(SAME_LOG[form])) == EPISODES


def test_workbooks_and_frames(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"read me": ["notes"]}).to_excel(book, sheet_name="about")
        FRAME.to_excel(book, sheet_name="runs", startrow=2, startcol=1)
    assert episodes(read((tmp_path / "book.xlsx").read_bytes())) == EPISODES
    assert episodes(read_log(FRAME.astype({"T": bool}), "y")) == EPISODES


def test_member_columns(read):
    text = "p1,p2,p3,y\nNA,T,,1.5\n007,,,-2.25\n,,,0\nT,007,NA,1200.5\n"
    assert episodes(read(text, members=["P1", "p2", "p3"])) == EPISODES
    with pytest.raises(InputError, match="--members"):
        read(text)
    assert read(text, members=["p1", "p2", "p3"], missing="absent").membership.agents == (
        "007",
        "T",
    )


def test_active_coalitions(read):
    membership = read("active,y\nA+B; C+D,1\nB + A,2\nC,3\n,0\n").membership
    assert list(membership.coalitions) == [("C",), ("A", "B"), ("C", "D")]
    assert membership.matrix.toarray().tolist() == [[0, 1, 1], [0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert len(read("active,y\nA+B,1\nC,2\n", layout="coalitions").membership.coalitions) == 2


@pytest.mark.parametrize(
    ("names", "encoding"), [(("Zoë", "René"), "cp1252"), (("Владимир", "Екатерина"), "cp1251")]
)
def test_code_pages_are_named(read, names, encoding):
    content = "{},{},y\n1,0,2\n0,1,3\n".format(*names).encode(encoding)
    assert "--encoding" in read(content).notes[0]
    assert set(read(content, encoding=encoding).membership.agents) == set(names)
    assert encoding != "cp1252" or set(read(content).membership.agents) == set(names)


def test_what_is_left_out_is_said(read):
    rows = "".join(f"{n},1,{n % 2},ok,{n + 1}\n" for n in range(5))
    log = read(f"Title\n,a,b,note,y\n{rows}\n7,1,0,ok,n/a\n8,,,ok,15\n")
    assert log.notes == [
        "Left out column 1: an unnamed index.",
        "Left out row 1: above the header.",
        "Left out row 8: empty.",
        "Left out row 9: no payoff in column 'y'.",
        "Left out row 10: the total of the rows above.",
        "Left out column 'note': it says nothing of who was there (it holds 'ok').",
    ]


@pytest.mark.parametrize(
    ("content", "message", "settled", "expected"),
    [
        ("a;b;y\n1;0;1.234\n", r"Row 2, column 'y'.*--decimal", {"decimal": ","}, [({"a"}, 1234)]),
        ("a,b,y\n1,0,1\n1,,2\n", "Row 3, column 'b'.*--missing", {"missing": "skip"}, [({"a"}, 1)]),
        (
            "a,y\n0,1\nNA,2\n",
            "Row 3, column 'a'.*--missing",
            {"missing": "absent"},
            [(set(), 1), (set(), 2)],
        ),
        (
            "a,b,y\n1,0,1\n1,1,2\n1,2,3\n",
            "Row 4, column 'b'.*--ignore",
            {"ignore": ["b"]},
            [({"a"}, y) for y in (1, 2, 3)],
        ),
        (
            'team,y\n"Li, A; Wu, B",1\n',
            "Row 2, column 'team'.*--separator",
            {"separator": ";"},
            [({"Li, A", "Wu, B"}, 1)],
        ),
        (
            "won,who,y\n1,ann+bo,1\n0,bo+ann,2\n",
            "'who'.*--members",
            {"members": ["who"]},
            [({"ann", "bo"}, y) for y in (1, 2)],
        ),
    ],
)
def test_an_ambiguity_names_its_place_and_the_flag_that_settles_it(
    read, content, message, settled, expected
):
    with pytest.raises(InputError, match=message):
        read(content)
    assert episodes(read(content, **settled)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("who,y\nZoë,1\nRené,2\n".encode() + b"\xff,3\n", "line 4: the text is not valid utf-8"),
        ("day,y\n2024-01-05,1\n2024-01-06,2\n", "not clear which columns"),
        ('who,y\na+b,1\n"c, d",2\n', "Row 3, column 'who'.*--layout"),
        ("a,b,y\n", "no rows"),
        ("a,b,yy\n1,0,1\n", "Did you mean 'yy'"),
        ("a,a,y\n1,0,1\n", "2 columns 'a'"),
        ("a,b,y\n1,0,1,5\n1,1,2,5\n", "Row 2 has 4 fields"),
        ("a,b,y\n1,0,1\n1,1,high\n", "Row 3, column 'y': 'high' is not a finite number"),
        ("a,b,y\n1,0,inf\n", "not a finite number"),
        ("a;b;y\n1;0;1.5\n1;1;2,5\n", "decimal mark"),
        ('a,y\n"p,1\nq,2\n', "row 2: a quotation mark"),
        ('{"a": 1, "y": 2}\n{"a": 1, "y"', "line 2"),
        (FRAME.to_parquet()[:-20], "truncated"),
        (b"PK\x03\x04broken", "workbook"),
        (bytes(range(256)), "neither text|not valid"),
    ],
    ids=range(16),
)
def test_broken_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_weights(read):
    log = read("a,w,y\n1,2,1\n0,0,2\n0,0.5,3\n", weight="w")
    np.testing.assert_array_equal([log.weights, log.payoffs], [[2, 0.5], [1, 3]])
    with pytest.raises(InputError, match=r"Row 2.*negative"):
        read("a,w,y\n1,-2,1\n", weight="w")
