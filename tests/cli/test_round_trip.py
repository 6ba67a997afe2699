"""What `next` writes, filled in and appended to its log, reads back as the groups it proposed."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pcsg_jax.cli.main import app
from pcsg_jax.io.log import read_log
from pcsg_jax.io.tables.table import ReadOptions

NAMES = {
    "utf-8": ["-O2", "=sum", "@home", "+plus", "Ann Lee", "007", 'a"b', "NA", "木", "x,y", "'-q"],
    "cp1252": ["frêne", "björk", "cèdre", "-érable", "föhre", "oak", "=elm"],
    "cp932": ["トネリコ", "シラカバ", "スギ", "ニレ", "モミ", "ソテツ", "-g"],
}
NAMES |= dict.fromkeys(["utf-8-sig", "utf-16"], NAMES["utf-8"])
ROWS = 40


def lists(names, present):
    return [[name for name, here in zip(names, row, strict=True) if here] for row in present]


def flags(names, present, marks):
    return {name: np.where(present[:, j], *marks[j % len(marks)]) for j, name in enumerate(names)}


def slots(names, present):
    rows = [([*row, "", ""] if row else [names[0], "", ""])[:3] for row in lists(names, present)]
    return dict(zip("pqr", zip(*rows, strict=True), strict=True))


def levels(names, present):
    return {"f": np.take(names, present[:, :2].sum(axis=1)), "g": np.take(names, present[:, 3] * 1)}


def bits(present, signs):
    return ["".join(signs[int(here)] for here in row) for row in present]


# Each makes the columns from the names and who was present, and has its keywords.
LAYOUTS = {
    "flags": (lambda n, p: flags(n, p, [("1", "0")]), {}),
    "mixed flags": (lambda n, p: flags(n, p, [("x", ""), ("yes", "no"), ("1", "-1")]), {}),
    "sides": (
        lambda n, p: (
            flags(n, p, [("1", "0")])
            | {
                n[0]: 1 * p[:, 0] - p[:, 1],
                n[1]: 1 * p[:, 2] - p[:, 0],
                n[2]: 1 * p[:, 3] - p[:, 4],
            }
        ),
        {},
    ),
    "lists": (lambda n, p: {"crew": list(map(";".join, lists(n, p)))}, {"separator": ";"}),
    "literals": (
        lambda n, p: {"crew": [json.dumps(g, ensure_ascii=False) for g in lists(n, p)]},
        {},
    ),
    "versus": (
        lambda n, p: {
            "us": list(map("|".join, lists(n, p))),
            "them": list(map("|".join, lists(n, ~p & p[::-1]))),
        },
        {"members": "us", "versus": "them", "separator": "|"},
    ),
    "active": (
        lambda n, p: {
            "on": [json.dumps([[a, "z"] for a in g], ensure_ascii=False) for g in lists(n, p)]
        },
        {},
    ),
    "slots": (slots, {"members": ["p", "q", "r"]}),
    "bits": (lambda n, p: {"bits": bits(p, "-+")}, {}),
    "bits as numbers": (lambda n, p: {"bits": list(map(int, bits(p, "01")))}, {}),
    "long": (
        lambda n, p: {"run": [f"next-{30 + i}" for i in range(ROWS)], "who": lists(n, p)},
        {"episode": "run"},
    ),
    "factors": (
        lambda n, p: levels([x for x in n if x != "NA"], p) | {"h": 1 * p[:, 4]},
        {"factors": ["f", "g"]},
    ),
    "switches": (
        lambda n, p: (
            {f"s{j}": np.where(p[:, j], f"-f{x}", "X") for j, x in enumerate(n)} | {"state": "ok"}
        ),
        {},
    ),
}


def episodes(log):
    rows = log.membership
    items = rows.coalitions or rows.agents
    return [[{items[j] for j in side[[i]].indices} for side in rows.sides] for i in range(len(log))]


def as_set(members):
    return {tuple(each) if isinstance(each, list) else each for each in members}


@pytest.mark.parametrize(("seed", "layout"), list(enumerate([*LAYOUTS] * 2)))
def test_proposed_rows_read_back(tmp_path, monkeypatch, seed, layout):
    if layout != "switches":  # the fit takes most of the time, and no part in the writing
        monkeypatch.setattr("pcsg_jax.learning.fit.data.FEWEST_EPISODES", ROWS + 1)
    random, (columns, keywords) = np.random.default_rng(seed), LAYOUTS[layout]
    encoding, delimiter = list(NAMES)[seed % len(NAMES)], str(random.choice(list(",;\t")))
    names = random.choice(NAMES[encoding], 6, replace=False).tolist()
    present = random.random((ROWS, 6)) < 0.45
    frame = pd.DataFrame(columns(names, present)).assign(y=random.integers(1, 99, ROWS))
    frame = frame.explode("who") if layout == "long" else frame
    text = frame.to_csv(sep=delimiter, index=seed % 3 == 1 and layout != "long")
    text = text.removeprefix(delimiter)  # as R writes row names
    if layout == "lists":
        text += delimiter.join(["total", *[""] * (seed % 3 == 1), str(frame["y"].sum())]) + "\n"
    (log := tmp_path / "log.csv").write_bytes(text.encode(encoding))

    def read():
        options = ReadOptions(separator=keywords.get("separator"))
        return read_log(
            log, "y", options, **{k: v for k, v in keywords.items() if k != "separator"}
        )

    before, out = read(), tmp_path / "next.csv"
    flags = [f"--{k}={v if isinstance(v, str) else ','.join(v)}" for k, v in keywords.items()]
    arguments = ["next", str(log), "--payoff=y", "--count=6", "--max-size=2", f"--out={out}"]
    done = CliRunner().invoke(app, [*arguments, *flags, "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    header, *rows = csv.reader(io.StringIO(out.read_bytes().decode(encoding)), delimiter=delimiter)
    cells = {cell for row in (header, *rows) for cell in row} - {"+", "-", "-1"}
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)

    filled = io.StringIO()
    rows = [[*row[:-1], "5"] for row in rows]
    csv.writer(filled, delimiter=delimiter).writerows([header] * (seed % 2) + rows)
    # The rows may also come from standard output, which is always UTF-8.
    appended = "utf-8" if encoding.startswith("cp") and seed % 2 else encoding
    log.write_bytes(log.read_bytes() + filled.getvalue().encode(appended))
    after, proposed = read(), json.loads(done.stdout)["episodes"]
    assert after.membership.agents == before.membership.agents
    sides = "members", "versus"
    expected = [[as_set(each[side]) for side in sides if side in each] for each in proposed]
    assert episodes(after) == episodes(before) + expected
