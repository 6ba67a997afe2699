"""The rules that a log obeys, and advice that keeps them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import pcsg_jax as pcsg
from pcsg_jax.io.log import read_log
from pcsg_jax.learning.advice.log_rules import find_rules
from pcsg_jax.learning.advice.structure import best_structure
from pcsg_jax.learning.advice.teams import TeamRules
from tests.conftest import CASES, needs_data
from tests.learning.test_teams import of_groups

AGENTS = "abcdefghi"
SUBSETS = [set(each) for size in range(1, 10) for each in itertools.combinations(AGENTS, size)]
KINDS = {
    "two of five": lambda g: len(g & set("abcde")) == 2,
    "positions": lambda g: len(g & set("abc")) == 1 and len(g) == 3,
    "a bundle": lambda g: len(g & set("abc")) in (0, 3),
    "a bundle and a size": lambda g: ("a" in g) == ("b" in g) and len(g) == 4,
    "as many": lambda g: len(g & set("abc")) == len(g & set("def")) and not g >= set("gh"),
    "twice as many": lambda g: len(g & set("abcd")) == 2 * len(g & set("ef")),
}


def possible(kind):
    return [tuple(sorted(group)) for group in SUBSETS if KINDS[kind](group)]


def logged(groups, seed=0):
    """Each agent is worth its place in the alphabet, less 4.5."""
    worth = [sum(AGENTS.find(agent[0]) - 3.5 for agent in group) for group in groups]
    noise = np.random.default_rng(seed).normal(0, 0.1, len(groups))
    return pd.DataFrame({"crew": list(map("+".join, groups)), "y": worth + noise})


@pytest.mark.parametrize("kind", KINDS)
def test_the_rules_span_the_null_space(kind):
    groups = possible(kind)
    matrix = np.array([[*(agent in group for agent in AGENTS), 1] for group in groups])
    rules = [rule for rule in find_rules(of_groups(groups)).rules if rule.is_exact]
    vectors = np.array([[*np.bincount(r.agents, r.weights, 9), -r.total] for r in rules])
    assert not (matrix @ vectors.T).any()
    assert len(rules) == np.linalg.matrix_rank(vectors) == null_space(matrix).shape[1]


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_the_teams_are_the_best_that_keep_the_rules(seed, kind, is_listed, monkeypatch):
    if not is_listed:
        monkeypatch.setattr("pcsg_jax.csg.contained.constrained._MOST_LISTED", 0)
    random, library = np.random.default_rng(seed), pcsg.Library.up_to_size(list(AGENTS), 2)
    values = random.normal(0.3, 1, 45) * (random.random(45) < 0.4)
    inside = list(zip(map(set, library), values, strict=True))
    worth = {g: sum(value for c, value in inside if c <= set(g)) for g in possible(kind)}
    pairs = (worth[g] + worth[h] for g in worth for h in worth if set(g).isdisjoint(h))
    for teams, most in enumerate([max(worth.values()), max([*worth.values(), *pairs])], 1):
        rules = TeamRules.of(of_groups(worth), None, teams, False)
        best = best_structure(rules, library, values, 10)
        assert best.values == pytest.approx([worth[team] for team in best.structure])
        assert (best.welfare, best.optimal) == (pytest.approx(most), True)


def test_stray_rows_break_no_rule_and_are_named():
    groups = possible("two of five")
    groups[7], groups[40], groups[41] = ("a", "f"), ("b",), tuple("abcg")
    learned = pcsg.learn(logged(groups), "y", bootstrap=0)
    (rule,) = learned.to_dict()["rules"]
    assert rule["text"] == "Every episode has exactly 2 of a, b, c, d, e, except rows 8, 41, 42."
    assert (rule["weights"], rule["total"]) == (dict.fromkeys("abcde", 1), 2)
    assert "rows 8, 41, 42" in learned.notes[0]
    assert learned.best_team.members == tuple("defghi")


def test_a_short_log_seldom_gets_a_rule_or_clubs_by_chance():
    random, alarms = np.random.default_rng(0), 0
    for (agents, rows), _ in itertools.product([(14, 10), (14, 18), (40, 30)], range(10)):
        chances = random.random((rows, agents))
        for present in (chances < 0.5, chances.argsort() < 2):
            found = find_rules(read_log(pd.DataFrame(present * 1).add_prefix("p")).membership)
            alarms += bool(found.clubs or any(rule is not found.size for rule in found.rules))
    assert alarms <= 2  # at a rate of 2%, 60 logs have no more in 88% of such trials


def test_small_clubs_are_the_parts_of_who_has_met():
    duos = [(f"{club}{a}", f"{club}{b}") for club in AGENTS for a, b in ("12", "23", "34", "41")]
    rules = TeamRules.of(of_groups(duos), None, None, False)
    assert [club.tolist() for club in rules.clubs] == np.arange(36).reshape(9, 4).tolist()


def test_one_stray_episode_joins_no_clubs_and_is_named():
    ties = "12", "23", "34", "41", "13"
    duos = [(f"{club}{a}", f"{club}{b}") for club in AGENTS for a, b in ties] * 2
    learned = pcsg.learn(logged([*duos, ("h1", "i1")]), "y", bootstrap=0)
    assert learned.clubs == [[f"{club}{n}" for n in "1234"] for club in AGENTS]
    assert any("row 91," in note for note in learned.notes)


def test_a_club_has_rules_of_its_own():
    groups = [tuple(agent + club for agent in g) for club in "12" for g in possible("positions")]
    rules = TeamRules.of(of_groups(groups), None, None, False)
    best = best_structure(rules, pcsg.Library.up_to_size(rules.agents, 1), np.ones(18), 5)
    assert (len(best.structure), set(best.structure) - set(groups)) == (6, set())


@pytest.mark.parametrize("is_listed", [True, False])
def test_advice_and_proposals_keep_the_rules_with_who_is_always_there(is_listed, monkeypatch):
    if not is_listed:
        monkeypatch.setattr("pcsg_jax.csg.contained.constrained._MOST_LISTED", 0)
        monkeypatch.setattr("pcsg_jax.learning.advice.offers._MOST_MENDED", 8)
    groups = [(*group, "z") for group in possible("a bundle and a size")]
    learned = pcsg.learn(logged(groups), "y", team_size=5, bootstrap=0)
    assert learned.structure == [learned.best_team.members] == [tuple("fghiz")]
    assert "Every episode has 5 members." in repr(learned)
    assert {tuple(crew.split("+")) for crew in learned.next(30)["crew"]} <= set(groups)


def test_a_team_size_against_the_rules_is_said():
    with pytest.raises(
        pcsg.InputError, match="No team can keep the log's rules with --team-size 2"
    ):
        TeamRules.of(of_groups(possible("positions")), 2, None, False)
    (note,) = TeamRules.of(of_groups(itertools.combinations(AGENTS, 3)), 2, None, False).notes
    assert "breaks that rule" in note


@needs_data
@pytest.mark.slow
def test_the_shared_cases_get_teams_that_can_be_fielded():
    parts = pcsg.learn(CASES / "advice" / "two_of_three.csv", "score")
    wanted = {"base", "oak", "elm", "red", "tan", "p_nut", "p_bolt", "q_nut", "q_bolt"}
    assert (set(parts.best_team.members), len(parts.log_rules)) == (wanted, 7)
    assert parts.best_team.predicted == pytest.approx(9.4, abs=0.1)
    crews = pcsg.learn(CASES / "advice" / "one_short_crew.csv", "output")
    assert ({len(team) for team in crews.structure}, crews.log_rules[0].strays) == ({4}, [79])
    duos = pcsg.learn(CASES / "advice" / "small_clubs.csv", "rate", bootstrap=0)
    assert len(duos.clubs) == 25
    assert all(first[:3] == second[:3] for first, second in duos.structure)
