"""Teams that can be fielded, and what the best one is said to pay."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.io.log import read_log
from pcsg_jax.learning.advice.log_rules import find_rules
from pcsg_jax.learning.advice.structure import best_structure
from pcsg_jax.learning.advice.teams import TeamRules
from tests.conftest import CASES, needs_data
from tests.io.test_factors import design
from tests.learning.test_evidence import CUBE
from tests.learning.test_learn import simulated


def of_groups(groups):
    return read_log(pd.DataFrame({"crew": ["+".join(group) for group in groups]})).membership


def league(random, clubs=4, players=9, rows=60):
    """Each club's first player has also played a few times for the next club."""
    rosters = [[f"c{club}p{n}" for n in range(players)] for club in range(clubs)]
    return [
        random.choice(roster + rosters[club - 1][: row < 10], 3, replace=False).tolist()
        for club, roster in enumerate(rosters)
        for row in range(rows)
    ]


def test_a_team_has_one_level_of_each_factor():
    frame = design(wood=["oak", "elm"], load=["2kg", "4kg", "6kg"], hue=["red", "tan", "grey"])
    worth = frame.replace({"2kg": 5, "4kg": 4, "6kg": 0, "red": 2, "tan": 0, "grey": -1})
    frame["y"] = worth["load"] + worth["hue"] + 0.1 * np.cos(frame.index)
    learned = pcsg.learn(frame, "y", max_size=1)
    assert learned.structure == [learned.best_team.members]
    assert learned.best_team.members[:2] == ("hue=red", "load=2kg")
    assert [agent[:4] for agent in learned.best_team.members] == ["hue=", "load", "wood"]
    # That of a level's mean over 6 rows, about the mean of all 18.
    errors = learned.coalitions.set_index("members")["se"]
    assert errors[[("hue=red",)]].item() == pytest.approx(learned.sigma / 3, rel=0.01)
    chances = learned.coalitions.set_index("members")["selected"]
    assert chances[[("wood=oak",)]].item() < 0.2 < 0.99 < chances[[("hue=red",)]].item()
    rows = learned.next(8)
    assert all(set(rows[column]) <= set(frame[column]) for column in ("wood", "load", "hue"))


@pytest.mark.parametrize("seed", range(12))
def test_teams_of_the_one_size_seen_are_the_best_of_that_size(seed):
    random, size, sign = np.random.default_rng(seed), 2 + seed % 2, (-1) ** (seed % 3)
    groups, cap = list(itertools.combinations("abcdefg", size)), [None, 1, 2, None][seed % 4]
    library = pcsg.Library.up_to_size(list("abcdefg"), 1 + (seed > 3))
    values = random.normal(size=len(library)) * (random.random(len(library)) < 0.6)
    best = best_structure(TeamRules.of(of_groups(groups), None, cap, sign < 0), library, values, 5)
    worth = {
        g: sum(v for c, v in zip(library, values, strict=True) if {*c} <= {*g}) for g in groups
    }
    options = [
        sign * sum(map(worth.get, teams))
        for count in range(1, (cap or 3) + 1)
        for teams in itertools.combinations(groups, count)
        if len(set().union(*teams)) == count * size
    ]
    assert {len(team) for team in best.structure} == {size}
    assert (sign * best.welfare, best.optimal) == (pytest.approx(max(options)), True)
    assert best.values == pytest.approx([worth[team] for team in best.structure])


def test_a_repeated_fraction_of_a_design_forbids_no_combination():
    frame = design(wood=["oak", "elm", "ash"], hue=["red", "tan", "grey"])[1:]
    found = find_rules(read_log(pd.concat([frame] * 40), "y").membership)
    assert [rule.agents.tolist() for rule in found.rules] == [[0, 1, 2], [3, 4, 5]]


def test_another_size_is_advised_on_request():
    rules = TeamRules.of(of_groups(itertools.combinations("abcde", 2)), 3, None, False)
    library = pcsg.Library.of([("a",), ("b", "c", "d")], list("abcde"))
    assert best_structure(rules, library, np.ones(2), 5).structure == [("a",), ("b", "c", "d")]


def test_clubs_are_found_despite_transfers_and_keep_their_players():
    random = np.random.default_rng(0)
    rules = TeamRules.of(of_groups(league(random)), None, None, False)
    assert [club.tolist() for club in rules.clubs] == np.arange(36).reshape(4, 9).tolist()
    values = random.normal(size=36)
    best = best_structure(rules, pcsg.Library.up_to_size(rules.agents, 1), values, 5)
    assert all(len(team) == 3 and len({p[:2] for p in team}) == 1 for team in best.structure)
    lines = np.sort(values.reshape(4, 9)).reshape(12, 3).sum(axis=1)
    assert best.welfare == pytest.approx(lines.clip(0).sum())


def test_agents_who_mix_freely_form_no_clubs():
    random = np.random.default_rng(0)
    for agents, size, rows in itertools.product((8, 30, 80), (2, 5), (40, 200)):
        groups = (
            map("p{}".format, random.choice(agents, size, replace=False)) for _ in range(rows)
        )
        assert not find_rules(of_groups(groups)).clubs


@pytest.mark.parametrize("is_measured", [True, False])
def test_no_payoff_is_promised_beyond_the_end_of_the_scale(is_measured):
    frame = CUBE.assign(y=np.minimum(CUBE.sum(axis=1) / 3, 1))[: 63 + is_measured]
    learned = pcsg.learn(frame, "y", max_size=1, team_size=6, teams=1, bootstrap=0)
    best = learned.best_team
    assert learned.predict(CUBE).max() > 1.2
    assert best.low < 1 == best.high
    assert best.predicted == pytest.approx(1, abs=0.05)
    assert best.measured == (1 if is_measured else None)
    assert "beyond any payoff seen" in repr(learned)


def test_a_team_that_was_measured_and_failed_is_not_advised():
    frame = CUBE.loc[CUBE.index.repeat(3)]
    y = frame @ [1, 2, 3, 4, 5, 6] - 9 * frame.all(axis=1) + 0.1 * np.cos(np.arange(192))
    learned = pcsg.learn(frame.assign(y=y), "y", max_size=1, bootstrap=0)
    best, mean = learned.best_team, y[31].mean()
    assert (best.members, best.measured, best.episodes) == (tuple("bcdef"), pytest.approx(mean), 3)
    assert best.low < 20 < best.high < best.low + 0.5


def test_the_best_group_seen_is_that_of_a_group_by():
    frame = simulated().assign(w=np.linspace(1, 2, 200))
    seen = pcsg.learn(frame, "y", weight="w", minimize=True, bootstrap=0).to_dict()["best_seen"]
    sums = frame.assign(y=frame["y"] * frame["w"]).groupby(list("abcdef")).sum()
    means = sums["y"] / sums["w"]
    assert seen["members"] == tuple(itertools.compress("abcdef", means.idxmin()))
    assert seen["measured"] == pytest.approx(means.min())


@needs_data
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "payoff", "keywords", "members", "predicted"),
    [
        ("levels", "rating", {}, {"load=2kg", "colour=red", "finish=matt"}, 17.7),
        ("shared_levels", "yield", {}, {"heat=high", "salt=low", "stir=high"}, 32),
        ("off_marker", "ms", {"minimize": True, "control": "program"}, {"-beta"}, 1562),
        ("ceiling", "score", {}, set(), 1),
        ("always_two", "score", {"members": ["first", "second"]}, {"d6", "d7"}, 2.66),
        ("screening", "life", {}, {"Q"}, 37.5),
    ],
)
def test_the_shared_cases_get_their_best_teams(name, payoff, keywords, members, predicted):
    best = pcsg.learn(CASES / "logs" / f"{name}.csv", payoff, **keywords).best_team
    assert members <= set(best.members)
    assert best.predicted == pytest.approx(predicted, rel=0.02)
