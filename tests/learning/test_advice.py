import itertools

import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.io.log import read_log
from pcsg_jax.learning.advice.log_rules import find_rules
from tests.conftest import CASES, needs_data
from tests.learning.test_learn import TRUTH, found, simulated

pytestmark = pytest.mark.slow

POOLS = ["large", "medium", "small"]


def settings():
    rows = list(itertools.product((0, 1), (0, 1), (0, 1), POOLS, range(2)))
    frame = pd.DataFrame(rows, columns=["cache", "zip", "log", "pool", "noise"])
    pools, noise = pd.get_dummies(frame.pop("pool")) * 1, 0.4 * frame.pop("noise") - 0.2
    cost = frame.eval("100 - 20 * cache + 6 * zip - 15 * cache * zip + 9 * log")
    return frame.join(pools).assign(y=cost - 10 * pools["medium"] - 14 * pools["large"] + noise)


@pytest.mark.parametrize("method", ["bayes", "posterior"])
def test_minimising_takes_one_of_each_exclusive_group(method):
    learned = pcsg.learn(settings(), "y", minimize=True, method=method)
    best = learned.best_team
    assert learned.exclusive == learned.one_of_each == [POOLS]
    assert (best.members, best.far) == (("cache", "large", "zip"), False)
    assert best.low < 57 < best.high < best.low + 1
    assert [len(set(team) & set(POOLS)) for team in learned.structure] == [1, 1]
    assert learned.welfare == pytest.approx(-53, abs=0.5)


def test_rivals_stay_apart_even_if_each_adds_much():
    frame = settings().drop(columns="small")
    learned = pcsg.learn(frame.assign(y=-frame["y"]), "y")
    assert (learned.exclusive, learned.one_of_each) == ([POOLS[:2]], [])
    assert learned.best_team.members == ("cache", "large", "zip")


def test_exclusion_is_found_where_it_is_and_seldom_by_chance():
    random, alarms = np.random.default_rng(0), 0

    def groups(present):
        frame = pd.DataFrame(present * 1).add_prefix("p")
        found = find_rules(read_log(frame).membership)
        return [list(rule.agents) for rule in found.rules if rule is not found.size]

    for _ in range(40):
        agents, rows = random.integers(4, 40), random.integers(10, 200)
        alarms += bool(groups(random.random((rows, agents)) < random.uniform(0.05, 0.5, agents)))
        alarms += bool(groups(random.random((rows, agents)).argsort() < 3))
    assert alarms <= 2
    keepers = np.eye(25, dtype=bool)[np.resize(np.arange(25), 120)]
    assert groups(np.hstack([keepers, random.random((120, 10)) < 0.3])) == [list(range(25))]


def test_a_team_unlike_any_seen_is_called_far():
    random = np.random.default_rng(0)
    present = random.random((150, 7)).argsort() < random.integers(1, 3, (150, 1))
    frame = pd.DataFrame(present * 1, columns=list("abcdefg"))
    learned = pcsg.learn(
        frame.assign(y=present.sum(axis=1) + 0.1 * np.cos(frame.index)), "y", team_size=7
    )
    assert (len(learned.best_team.members), learned.best_team.distance) == (7, 5)
    assert "far from anything seen" in repr(learned)


def test_noise_with_heavy_tails_gets_no_advice():
    random = np.random.default_rng(0)
    results = [
        pcsg.learn(simulated().assign(y=np.exp(2 * random.normal(size=200))), "y") for _ in range(8)
    ]
    assert not any(each.reliable or each.structure or each.best_team for each in results)
    assert repr(results[0]).startswith("No predictive power")


def test_a_replicated_factorial_of_two_agents_is_reliable():
    frame = simulated({("a", "b"): 3})[["a", "b", "y"]]
    assert pcsg.learn(frame, "y").structure == [("a", "b")]


def test_the_posterior_gives_probabilities_and_intervals():
    learned = pcsg.learn(simulated(), "y", method="posterior")
    table = learned.coalitions.head(3)
    assert list(found(learned))[:3] == list(TRUTH)
    assert (table["probability"] > 0.99).all()
    assert (table["low"] < list(TRUTH.values())).all()
    assert (table["high"] > list(TRUTH.values())).all()
    assert min(learned.team_probabilities) > 0.9
    assert 0 <= learned.expected_loss < 0.05


@needs_data
def test_the_shared_cases_get_the_right_advice():
    assert not pcsg.learn(CASES / "noise_only.csv", "output").reliable
    best = pcsg.learn(CASES / "settings.csv", "seconds", minimize=True).best_team
    assert best[:2] == (("cache", "compress", "pool_large"), pytest.approx(57, abs=0.3))
