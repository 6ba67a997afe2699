"""One log, written in every layout; and readings that must be doubted."""

import numpy as np
import pandas as pd
import pytest

from pcsg_jax import InputError
from pcsg_jax.io.log import read_alike, read_log
from pcsg_jax.io.tables.table import ReadOptions

NAMES = ["Ann Lee", "Bo-Yi", "Cy", "Di", "Ed", "Flo"]
PRESENT = np.random.default_rng(0).random((60, 6)) < 0.45
PRESENT[~PRESENT.any(axis=1), 3] = True
GROUPS = [[name for name, here in zip(NAMES, row, strict=True) if here] for row in PRESENT]
PAYOFFS = np.arange(60) * 7 % 61 + 0.5
BITS = ["".join("01"[int(here)] for here in row) for row in PRESENT]
LONG = pd.DataFrame({"run": range(60), "who": GROUPS, "y": PAYOFFS}).explode("who")


def read(frame, payoff="y", *, tmp_path=None, **keywords):
    if isinstance(frame, str):
        (tmp_path / "log").write_text(frame)
        frame = tmp_path / "log"
    options = {key: keywords.pop(key) for key in ("separator", "layout") if key in keywords}
    return read_log(frame, payoff, ReadOptions(**options), **keywords)


def is_the_log(log):
    return np.array_equal(log.membership.matrix.toarray(), PRESENT) and all(log.payoffs == PAYOFFS)


def with_cells(cells):
    return pd.DataFrame({"cells": list(cells), "y": PAYOFFS})


@pytest.mark.parametrize(
    "mark", [" > ", ">", " -> ", "→", " => ", ">>", ":", "::", " * ", " and ", " x "]
)
def test_paths_and_lists(mark):
    log = read(with_cells(mark.join([*group, group[0]]) for group in GROUPS))
    assert is_the_log(log)
    assert list(log.membership.agents) == NAMES


def test_a_mark_within_names_does_not_part_them():
    for suffix, mark in ((">30", "+"), (":on", "; "), (" / cpc", " > ")):
        log = read(with_cells(mark.join(name + suffix for name in group) for group in GROUPS))
        assert is_the_log(log)


def test_a_mark_is_never_an_agent():
    assert is_the_log(read(with_cells(", ".join([*group, "?", "..."]) for group in GROUPS)))


@pytest.mark.parametrize(
    "write",
    [
        str,
        int,
        "'{}'".format,
        '="{}"'.format,
        "0b{}".format,
        " ".join,
        lambda bits: list(map(int, bits)),
        lambda bits: bits.replace("0", "-").replace("1", "+"),
    ],
)
def test_bit_strings(write):
    log = read(with_cells(map(write, BITS)))
    assert is_the_log(log)
    assert log.membership.agents == tuple("123456")
    few = read_alike(
        with_cells(map(write, BITS)).iloc[np.flatnonzero(~PRESENT[:, 0])[:1]], log.reading
    )
    assert np.array_equal(few.membership.matrix.toarray(), PRESENT[~PRESENT[:, 0]][:1])


def test_a_ragged_bit_string_is_named():
    with pytest.raises(InputError, match="Row 60, column 'cells': '0101' is not 6 characters"):
        read(with_cells([*BITS[:-1], "0101"]))


def test_a_row_per_episode_and_member():
    assert is_the_log(read(LONG, episode="run"))
    assert is_the_log(
        read(
            LONG.mask(LONG.duplicated("run").to_numpy()[:, None] & [True, False, True]),
            episode="run",
        )
    )
    assert is_the_log(
        read(LONG.assign(day=LONG["run"] // 7, run=LONG["run"] % 7), episode=["day", "run"])
    )
    with pytest.raises(InputError, match=r"differs from .* of the same episode"):
        read(LONG.assign(run=LONG["run"] % 7), episode="run")


def test_a_header_of_two_rows(tmp_path):
    frame = pd.DataFrame(PRESENT * 1, columns=pd.MultiIndex.from_product([["crew"], NAMES]))
    frame["early", "y"], frame["late", "y"] = PAYOFFS, -PAYOFFS
    merged = frame.to_csv(index=False).replace(",crew", ",")
    for source in (frame, frame.to_csv(index=False), merged, "Title\n" + merged):
        log = read(source, "Early/Y", tmp_path=tmp_path)
        assert is_the_log(log)
        assert list(log.membership.agents) == NAMES
        with pytest.raises(InputError, match="'early/y', 'late/y'"):
            read(source, tmp_path=tmp_path)


def test_two_sides_in_any_layout():
    against = np.roll(PRESENT, 1, axis=0) & ~PRESENT
    away = ["+".join(np.array(NAMES)[row]) for row in against]
    flags = [pd.DataFrame(side * 1, columns=NAMES) for side in (PRESENT, against)]
    wide = pd.concat([flags[0].add_prefix("home_"), flags[1].add_prefix("away_")], axis=1)
    for log in (
        read(with_cells(map("+".join, GROUPS)).assign(away=away), versus="away"),
        read((flags[0] - flags[1]).assign(y=PAYOFFS)),
        read(wide.assign(y=PAYOFFS), versus=wide.columns[6:]),
    ):
        assert is_the_log(log)
        assert np.array_equal(log.membership.against.toarray(), against)


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (LONG, {}, "--episode 'run'"),
        (LONG.sample(frac=1, random_state=0), {"members": "who"}, "--episode 'run'"),
        (LONG.assign(starter=np.arange(len(LONG)) % 2), {}, "--episode 'run'"),
        (LONG.drop(columns="run"), {}, "repeats in runs.*--episode"),
        (with_cells("_".join(n[0] * 2 for n in group) for group in GROUPS), {}, "--separator '_'"),
        (with_cells("".join(n[0] for n in group) for group in GROUPS), {}, "--separator ''"),
        (with_cells(f"id{n}x" for n in range(60)), {}, "nearly every agent is in one episode"),
    ],
)
def test_a_doubtful_reading_stops_and_can_be_confirmed(frame, keywords, message):
    with pytest.raises(InputError, match=message):
        read(frame, **keywords)
    members = "who" if "who" in frame else "cells"
    assert len(read(frame, members=members, layout="members")) == len(frame)


def test_letters_are_parted_on_request():
    assert is_the_log(read(with_cells("".join(n[0] for n in g) for g in GROUPS), separator=""))


def test_one_member_to_an_episode_is_no_cause_for_doubt():
    frame = pd.DataFrame({"who": np.resize(["p1", "p2", "p3"], 60), "y": PAYOFFS % 3}).sort_values(
        "y"
    )
    assert read(frame).membership.agents == ("p1", "p2", "p3")


@pytest.mark.parametrize("column", ["y", "a", "who"])
def test_an_error_echoes_a_line_at_most(column):
    frame = pd.DataFrame({"a": list("0101"), "who": ["p;q", "q", "p", "q;p"], "y": list("1239")})
    frame.loc[2, column] = "x, y" * 500 + "\nsecond line"
    with pytest.raises(InputError) as error:
        read(
            frame.drop(columns="who" if column == "a" else "a"),
            members="who" if column == "who" else (),
        )
    assert len(str(error.value)) < 400
    assert "second" not in str(error.value)


def test_spellings_of_members_and_categories_are_merged():
    frame = pd.DataFrame({"who": ["a+b", "a.", "B", "b"], "rota": ["Day", "day", "day.", "day"]})
    log = read(frame.assign(y=[1, 2, 3, 9]), members="who", control="rota")
    assert (log.membership.agents, set(log.controls["rota"])) == (("a", "b"), {"day"})
