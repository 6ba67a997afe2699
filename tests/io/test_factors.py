"""Columns of levels, and switches."""

import itertools

import numpy as np
import pandas as pd
import pytest

from pcsg_jax import InputError
from pcsg_jax.io.log import read_alike, read_log
from pcsg_jax.io.tables.table import ReadOptions


def design(**levels):
    frame = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    return frame.assign(y=np.arange(len(frame)) * 7 % 11 + np.arange(len(frame)) / 100)


def groups(log):
    return list(map(set, log.membership.groups()))


def as_levels(frame, columns):
    return [{f"{c}={row[c]}" for c in columns} for row in frame.to_dict("records")]


WOODS = design(wood=["oak", "elm", "ash"], load=["2kg", "4kg"], finish=["no", "matt", "gloss"])
SHARED = design(**dict.fromkeys(["heat", "salt", "stir"], ("low", "mid", "high")))
WORDS = design(milk=["low fat", "high fat", "low salt", "high salt"], cup=["s", "m"], lid="pq")
NUMBERS = design(heat=[150, 160, 170], time=[0.5, 1.5], pan=["tin", "clay"])


@pytest.mark.parametrize("frame", [WOODS, SHARED, WORDS])
def test_levels_in_words_are_recognised(frame):
    with_others = frame.assign(run=range(len(frame)), block=np.resize([1, 2, 3], len(frame)))
    assert groups(read_log(with_others, "y")) == as_levels(frame, frame.columns[:-1])


def test_numbers_are_levels_only_on_request():
    with pytest.raises(InputError, match="--factors 'heat,time,pan'") as error:
        read_log(NUMBERS, "y")
    assert "--members" not in str(error.value)
    log = read_log(NUMBERS, "y", factors=["heat", "time", "pan"])
    assert groups(log) == as_levels(NUMBERS, ["heat", "time", "pan"])


def test_slots_are_not_taken_for_factors_nor_factors_for_slots():
    pairs = pd.DataFrame(
        itertools.combinations(["d1", "d2", "d3", "d4", "d5"], 2), columns=["a", "b"]
    )
    with pytest.raises(InputError, match="--members 'a,b'"):
        read_log(pairs.assign(y=range(10)), "y")
    with pytest.raises(InputError, match="--factors 'heat,salt,stir'"):
        read_log(SHARED, "y", members=["heat", "salt", "stir"])


def test_factors_stand_beside_flags_or_member_lists():
    frame = design(wifi=[0, 1], cord=["yes", "no"], brand=["acme", "zeta"])
    assert groups(read_log(frame, "y", factors="brand"))[4] == {"wifi", "cord", "brand=acme"}
    assert "--factors" in read_log(frame, "y").notes[0]
    crews = design(crew=["a+b", "b+c", "a"], oven=["gas", "coal"])
    assert groups(read_log(crews, "y", members="crew", factors="oven"))[3] == {
        "b",
        "c",
        "oven=coal",
    }


@pytest.mark.parametrize("off", ["X", "-", "", "none", "off", "default"])
@pytest.mark.parametrize("members", [(), ("a", "b", "c")])
def test_one_name_or_an_off_mark_is_a_switch(off, members):
    frame = design(a=[off, "-fast"], b=[off, "-lto"], c=[off, "-g3"])
    expected = [set(row) - {off} for row in frame[["a", "b", "c"]].to_numpy()]
    assert groups(read_log(frame, "y", members=members)) == expected


def test_levels_are_spelt_once_and_never_guessed():
    frame = pd.DataFrame({"dose": ["2", "2.0", "4", "4"], "gene": ["aa", "Aa", "AA", ""]})
    frame = frame.assign(hue=["red", "Red.", "ｒｅｄ", "blue"], y=[1.5, 2, 4, 3])
    with pytest.raises(InputError, match=r"Row 4, column 'gene'.*--missing"):
        read_log(frame, "y", factors=["dose", "gene", "hue"])
    log = read_log(frame, "y", ReadOptions(missing="skip"), factors=["dose", "gene", "hue"])
    assert [len(factor.levels) for factor in log.reading.layout.factors] == [2, 3, 2]
    assert len(log) == 3


def test_a_few_rows_are_read_as_their_log_was():
    reading = read_log(WOODS, "y").reading
    assert groups(read_alike(WOODS[:1], reading)) == as_levels(WOODS[:1], WOODS.columns[:-1])
    with pytest.warns(UserWarning, match="new levels: 'fir'"):
        read_alike(WOODS[:1].assign(wood="fir"), reading)
