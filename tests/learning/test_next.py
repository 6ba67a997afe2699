import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.io.log import read_log
from tests.learning.test_advice import POOLS, settings
from tests.learning.test_learn import simulated

WIDE = simulated()[:40]
GROUPS = WIDE[list("abcdef")].apply(lambda row: list(row.index[row == 1]), axis=1)
LOGS = {
    "flags": (WIDE.replace({0: "no", 1: "yes"}), {}),
    "paths": (pd.DataFrame({"path": GROUPS.map(" > ".join), "y": WIDE["y"]}), {}),
    "lists": (pd.DataFrame({"who": GROUPS, "y": WIDE["y"]}), {}),
    "bits": (pd.DataFrame({"bits": WIDE.iloc[:, :6].astype(str).sum(axis=1), "y": WIDE["y"]}), {}),
    "long": (
        pd.DataFrame({"run": WIDE.index, "who": GROUPS, "y": WIDE["y"]}).explode("who"),
        {"episode": "run"},
    ),
    "signs": (
        WIDE.assign(**(WIDE.iloc[:, :6] * np.where(np.arange(240).reshape(40, 6) % 7 < 3, -1, 1))),
        {},
    ),
    "active": (
        pd.DataFrame(
            {"on": GROUPS.map(lambda g: "; ".join(f"{a}+{a}2" for a in g)), "y": WIDE["y"]}
        ),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LOGS)
def test_proposals_are_rows_of_the_log(layout):
    frame, keywords = LOGS[layout]
    learned = pcsg.learn(frame, "y", **keywords)
    rows = learned.next(6)
    assert list(rows.columns) == [*frame.columns, "predicted", "sd"]
    assert rows["y"].isna().all()
    assert (rows["sd"] > 0).all()
    longer = read_log(pd.concat([frame, rows[frame.columns].assign(y=1.5)]), "y", **keywords)
    assert (len(longer), longer.membership.agents) == (46, learned.agents)
    assert str(longer.reading.layout) == learned.layout
    each = rows[~rows.index.duplicated()]
    assert (abs(each["predicted"] - learned.predict(rows)) < 3 * each["sd"] + 0.3).all()


def test_it_parts_those_whom_the_log_cannot_tell_apart():
    frame = simulated({("a",): 3})
    frame = frame.drop(np.flatnonzero(frame["a"])[3:])  # too few to make them a bundle
    rows = pcsg.learn(frame.assign(b=frame["a"]), "y").next(4)
    assert rows["a"].iloc[0] != rows["b"].iloc[0]
    assert not rows.duplicated(list("abcdef")).any()


def test_it_keeps_to_sizes_groups_and_offers():
    learned = pcsg.learn(settings().assign(always=1), "y", team_size=3)
    rows = learned.next(12)
    assert (rows[POOLS].sum(axis=1) == 1).all()
    assert (rows.iloc[:, :6].sum(axis=1) <= 3).all()
    assert rows["always"].all()

    offers = settings().assign(always=1).drop(columns="y").iloc[[0, 2, 4, 46]]
    with pytest.warns(UserWarning, match="Left out 1 group|only 3 different"):
        rows = learned.next(5, among=offers)
    assert sorted(rows.index) == [0, 1, 2]
    assert np.array_equal(rows[offers.columns], offers.iloc[rows.index])


def test_a_first_batch_is_varied_and_tries_everyone():
    rows = pcsg.first_episodes(list("abcdefgh"), 10, team_size=3)
    present = rows.drop(columns="payoff")
    assert present.sum(axis=1).between(1, 3).all()
    assert present.any().all()
    assert not present.duplicated().any()
