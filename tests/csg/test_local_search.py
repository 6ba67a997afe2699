"""A fixed number of steps, so that nothing here depends on the time."""

import json
import subprocess
import sys
import threading
from functools import partial
from itertools import islice

import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.complete import small
from pcsg_jax.csg.contained import local as contained
from pcsg_jax.csg.contained.teams import teams_of, welfare_of
from pcsg_jax.csg.game import Game
from pcsg_jax.csg.listed import local as listed
from pcsg_jax.csg.record import Record
from pcsg_jax.io.games.read import read_game
from tests.conftest import ROOT, SHARED, needs_data
from tests.csg import oracle
from tests.csg.test_solve import COVERS, RULES, random_case


def searched(game, rule, team_size, steps):
    if rule == "listed":
        record = Record(game.welfare, game.values, np.inf, Clock())
        list(islice(listed.improve(game, record), steps))
        return [] if record.best is None else list(game.library.take(record.best)), record.welfare
    record = Record(partial(welfare_of, game), game.values, np.inf, Clock())
    record.offer(contained.greedy_teams(game, team_size), "greedy")
    list(islice(contained.improve(game, team_size, record), steps))
    return list(teams_of(game.library.agents, record.best)), record.welfare


@pytest.mark.slow
@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize("rule", RULES)
def test_it_keeps_the_rules_and_finds_small_optima(rule, cover):
    random, hits = np.random.default_rng(0), []
    for trial in range(60):
        coalitions, values, rules = random_case(random, cover, rule, trial % 2)
        size = rules.pop("team_size", 9) if rule == "listed" else rules.get("team_size", 9)
        if expected := oracle.all_welfares(coalitions, values, **rules):
            library = pcsg.Library.of(coalitions, rules["agents"])
            game = Game(library, values, cover == "partition", rules.get("teams"))
            structure, welfare = searched(game, rule, size, 30)
            is_found = welfare > -np.inf
            earned = (
                oracle.check_structure(structure, coalitions, values, **rules)
                if is_found
                else welfare
            )
            assert welfare <= earned + oracle.close(values)["abs"]
            hits.append(earned == pytest.approx(expected[0], **oracle.close(values)))
    assert np.mean(hits) > 0.95


def test_a_large_game_is_improved_in_neighbourhoods(monkeypatch):
    monkeypatch.setattr(contained, "_MOST_AT_ONCE", 100)
    random = np.random.default_rng(0)
    pairs = [(a, (a + step) % 300) for a in range(300) for step in (1, 2)]
    game = Game(pcsg.Library.of(pairs), random.normal(0.5, 1, 600), False)
    structure, welfare = searched(game, "contained", 4, 40)
    assert max(map(len, structure)) <= 4
    assert welfare > searched(game, "contained", 4, 0)[1]


def test_complete_games_without_kernels():
    for name in ("ndcs", "normal"):
        table = pcsg.random_game(name, 9)
        optimum = pcsg.solve(table, method="dp").welfare
        record = Record(lambda masks, t=table: t[masks].sum(), table, np.inf, Clock())
        list(islice(small.improve(table, record), 150))
        assert table[small.best_partition(table)].sum() == pytest.approx(optimum)
        assert 0.97 * optimum <= record.welfare <= optimum + 1e-9 <= small.simple_bound(table)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("path", "known", "steps"),
    [("pairs/rand100-100", 24296, 150), ("csg/arbitrary-100-500-0000", 7257.6108, 450)],
)
def test_hard_instances_come_within_a_hundredth(path, known, steps):
    file = read_game(SHARED / f"{path}.txt")
    game = Game(file.library, file.values, file.rules["cover"] == "partition")
    assert searched(game, file.rules.get("rule", "listed"), 999, steps)[1] > 0.99 * known


def test_a_solver_that_ignores_the_limit_is_left_behind(monkeypatch):
    release = threading.Event()
    monkeypatch.setattr("pcsg_jax.csg.listed.solve._prove", lambda *_: release.wait())
    best = pcsg.solve([(0, 1), (1, 2), (2, 3)], [2, 3, 2], time_limit=0.2)
    release.set()
    assert (best.welfare, best.optimal, best.bound) == (4, False, 5)


@pytest.mark.slow
def test_small_games_need_no_compiled_kernel():
    script = """
import sys, numpy as np, pcsg_jax as pcsg
library = pcsg.Library.up_to_size(10, 3)
games = [(library, np.cos(np.arange(175)), rule) for rule in ("listed", "contained")]
found = [pcsg.solve(*game[:2], rule=game[2]) for game in games]
found.append(pcsg.solve(pcsg.random_game("ndcs", 12)))
print([best.welfare for best in found if best.optimal and "numba" not in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    game = pcsg.Library.up_to_size(10, 3), np.cos(np.arange(175))
    expected = [pcsg.solve(*game, rule=rule, method="search").welfare for rule in RULES]
    expected.append(pcsg.solve(pcsg.random_game("ndcs", 12), method="search").welfare)
    assert json.loads(done.stdout) == pytest.approx(expected), done.stderr


def test_ties_do_not_depend_on_what_was_solved_before():
    script = """
import numpy as np, pcsg_jax as pcsg
def tied():
    libraries = [pcsg.Library.up_to_size(agents, 2) for agents in (9, 12)]
    return [pcsg.solve(each, each.sizes - 1.0, rule=rule, team_size=2).structure
            for each in libraries for rule in ("listed", "contained")]
first = tied()
pcsg.solve(pcsg.Library.up_to_size(14, 2), np.cos(np.arange(105)), method="search")
print(first == tied())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("True", "")
