import json

import pytest

import pcsg_jax as pcsg
from pcsg_jax.io.coalitions import read_library
from pcsg_jax.io.games.read import read_game
from tests.conftest import CASES, SHARED, needs_data

GAME = {("a", "b"): 2.5, ("b", "c"): 3, ("d",): -1}
PAIRS = {"workers": 964, "micro": 966, "uno": 798, "sponge": 25677, "companies": 81802}
KNOWN = {
    "sppnw08": -35894,
    "sppnw12": -14118,
    "sppnw20": -16812,
    "sppnw23": -12534,
    "sppnw32": -14877,
    "sppnw41": -11307,
    "sppnw18": -340160,
    "sppaa06": -27040,
    "meteor": -60,
    "2atom-100-500-0000": 41878349,
    "2atom-1000-2000-0000": 318588297,
    "3atom-100-100-0000": 15202.288,
    "arbitrary-100-100-0000": 4812.372,
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "game").write_text(text)
        return tmp_path / "game"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "members,value\na+b,2.5\nb+c,3\nd,-1\n",
        'My game\nid;Coalition;Worth\n1;"a,b";2,5\n2;b, c;3\n3;d;-1\n',
        "members,value\na+b,2.5\nb+c,3\nd,-1\nTotal,4.5\n",
        "a b,2.5\nb c,3\nd,-1\n",
        "a,b,c,d,v\n1,1,0,0,2.5\n0,1,1,0,3\n0,0,0,1,-1\n",
        "\n".join(json.dumps({"members": c, "value": v}) for c, v in GAME.items()),
        json.dumps([{"members": c, "value": v} for c, v in GAME.items()], indent=1),
        json.dumps({"coalitions": list(GAME), "values": list(GAME.values())}),
        json.dumps(list(GAME.items())),
    ],
)
def test_tables_and_json_are_told_by_content(saved, text):
    game = read_game(saved(text))
    assert dict(zip(game.library, game.values, strict=True)) == GAME


def test_or_library_and_cats(saved):
    game = read_game(saved("3 2\n5 2 1\n3 4 1 2"))
    assert (list(game.library), game.values.tolist(), game.rules) == (
        [(1, 3), (2,)],
        [-5, -4],
        {"cover": "partition"},
    )
    game = read_game(saved("% note\ngoods 2\nbids 2\ndummy 1\n\n0\t1.5\t0 2\t#\n1 2 1 2 #\n"))
    assert (list(game.library), game.values.tolist()) == ([(0, 2), (1, 2)], [1.5, 2])
    assert read_game(saved("[0, 1, 1, 3]")).library is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 2\n5 2 1 3\n4 2 1", "fits none of the formats: table, .*cplib, packing"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nd,1,1,0\n", "Row 4 of the matrix, 'd', has no column"),
        ("Dear all,\nno game here\nbye\n", "fits none of the formats"),
        ("[" * 100_000 + "]" * 100_000, "nested too deeply"),
        ('{"members": ' + "[" * 900 + "]" * 900 + "}", "nested too deeply"),
        (",a,b\na,0,1\nb,2,0\n", "'a' and 'b' has the values 1 and 2"),
        ("goods 2\nbids 2\n0 1 0 #\n", "truncated"),
        ("goods 2\nbids 1\n0 1 0", "truncated"),
        ('{"coalitions": [[1], [2', "truncated"),
        ('{"coalition": []}', "Did you mean 'coalitions'"),
        ('[{"members": [1], "value": null}]', "not a number"),
        ("members,value\na,1\nb,NaN\n", "Row 3, column 'value'.*NaN"),
        ("members,value\na,1\n,2\n", "Row 3: the coalition is empty"),
        ("members,cost\na,1\n", "--value"),
    ],
    ids=range(14),
)
def test_broken_games_are_refused_with_the_cause(saved, text, message):
    with pytest.raises(pcsg.InputError, match=message):
        read_game(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "members\na+b\nc\n",
        "coalition\na,b\nc\n",
        "a+b\nc\n",
        "a,b\nc\n",
        "a;b\nc",
        "a b\nc\n",
        "a,b,c\n1,1,0\n0,0,1\n",
    ],
)
def test_libraries(saved, text):
    assert list(read_library(saved(text))) == [("a", "b"), ("c",)]


@pytest.mark.parametrize(
    ("format", "text", "message"),
    [
        ("orlib", "3 2\n5 2 1 3\n4 2 1", "truncated"),
        ("orlib", "3 1\n5 1 4", "numbered from 1 to 3"),
        ("orlib", "3 1\n5 0", "empty"),
        ("orlib", "3 1\n5 1 1 9", "numbers follow"),
        ("orlib", "9" * 20 + " 1\n5 1 1", "too large to count"),
        ("cats", "goods " + "9" * 20 + "\nbids 1\ndummy 0\n0 2 0 #", "too large to count"),
        ("cplib", "9" * 20 + "\n1 2 3", "too large to count"),
        ("packing", "2 " + "9" * 20 + "\n1 1", "too large to count"),
        ("cplib", "3\n1 2", "3 pairs, but there are 2"),
        ("packing", "2 2\n1 1\n1 3\n1 1", "Agent 1 is in coalition 3"),
        ("packing", "2 2\n1 1\n2 1 2\n2 1", "truncated"),
    ],
)
def test_a_named_format_says_where_it_fails(saved, format, text, message):
    with pytest.raises(pcsg.InputError, match=message):
        read_game(saved(text), format)


def test_cp_lib_and_packing_are_told_by_content(saved):
    game = read_game(saved("3 5\r\n-2 0"))
    assert (game.format, list(game.library), list(game.values)) == (
        "cplib",
        [(1, 2), (1, 3)],
        [5, -2],
    )
    game = read_game(saved("2 3\n6 5 4\n2 1 2\n2 2 3\n"))
    assert (game.format, list(game.library)) == ("packing", [(1,), (1, 2), (2,)])


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,1,2.5,-1\nb,2.5,0,3\nc,-1,3,0\n",
        "Pairs\nname;a;b;c\nb;;;3\na;1;2,5;-1\nc;;;\n",
        "a\tb\tc\na\t1\t0\t0\nb\t2.5\t-\t0\nc\t-1\t3\t0\n",
        "Title\n,,\na,b,c,,note\n1,2.5,-1,A,x\n2.5,0,3,B,\n-1,3,0,C,\n",
        "a,b,c\n1,2.5,-1\n2.5,0,3\n-1,3,0\n",
    ],
)
def test_a_square_matrix_is_a_game_of_pairs(saved, text):
    game = read_game(saved(text))
    expected = {("a",): 1, ("a", "b"): 2.5, ("a", "c"): -1, ("b", "c"): 3}
    assert dict(zip(game.library, game.values, strict=True)) == expected
    assert game.rules == {"rule": "contained"}


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("path", "optimum"),
    [
        *((SHARED / "pairs" / f"{name}.txt", value) for name, value in PAIRS.items()),
        (CASES / "pairs_8.txt", 46),
        (CASES / "pairs_110.txt", 17642),
        (CASES / "packing_rows.dat", 10),
    ],
    ids=lambda each: getattr(each, "stem", ""),
)
def test_published_optima_of_pair_games(path, optimum):
    """CP-Lib, by Sørensen and Letchford (2024)."""
    game = read_game(path)
    best = pcsg.solve(game.library, game.values, **game.rules)
    assert (best.optimal, best.welfare) == (True, optimum)


@needs_data
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n == "sppaa06")) for n in KNOWN]
)
def test_published_optima(name):
    game = read_game(SHARED / "csg" / f"{name}.txt")
    best = pcsg.solve(game.library, game.values, **game.rules)
    assert (best.optimal, best.welfare) == (True, pytest.approx(KNOWN[name], rel=1e-12))


@needs_data
def test_the_hard_auction_has_a_true_bound():
    game = read_game(SHARED / "csg" / "arbitrary-100-500-0000.txt")
    best = pcsg.solve(game.library, game.values, time_limit=1)
    assert 0 < best.welfare < best.bound
    assert best.bound >= 7257.6108
