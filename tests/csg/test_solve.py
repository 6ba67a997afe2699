import itertools
import signal
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import pcsg_jax as pcsg
from tests.csg import oracle

COVERS = ["packing", "partition"]
RULES = ["listed", "contained"]


def random_case(random, cover, rule, capped):
    agents = int(random.integers(1, 8 if rule == "listed" else 7))
    coalitions, values = oracle.random_game(random, agents, int(random.integers(1, 16)))
    rules = {"agents": agents, "cover": cover, "rule": rule}
    if random.random() < 0.5:
        rules["team_size"] = int(random.integers(1, 5))
    if capped:
        rules["teams"] = int(random.integers(1, 4))
    return coalitions, values, rules


@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("method", ["auto", "search", "dp", "highs"])
def test_every_method_matches_brute_force(method, rule, cover):
    random = np.random.default_rng(0)
    for trial in range(120):
        coalitions, values, rules = random_case(random, cover, rule, method != "dp" and trial % 2)
        expected = oracle.all_welfares(coalitions, values, **rules)
        if not expected:
            with pytest.raises(pcsg.NoPartitionError):
                pcsg.solve(coalitions, values, method=method, **rules)
            continue
        best = pcsg.solve(coalitions, values, method=method, **rules)
        earned = oracle.check_structure(best.structure, coalitions, values, **rules)
        assert best.optimal
        assert best.bound == best.welfare == pytest.approx(earned, **oracle.close(values))
        assert best.welfare == pytest.approx(expected[0], **oracle.close(values))


@pytest.mark.slow
@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("method", ["auto", "highs"])
def test_k_best_match_brute_force(method, rule, cover):
    random = np.random.default_rng(1)
    for trial in range(30):
        coalitions, values, rules = random_case(random, cover, rule, trial % 2)
        if expected := oracle.all_welfares(coalitions, values, **rules)[:4]:
            best = pcsg.solve(coalitions, values, method=method, k_best=4, **rules)
            ranked = [best, *best.runners_up]
            assert [s.welfare for s in ranked] == pytest.approx(expected, **oracle.close(values))
            assert len({tuple(s.structure) for s in ranked}) == len(expected)


@pytest.mark.slow
@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize("rule", RULES)
def test_batches_match_brute_force(rule, cover):
    random = np.random.default_rng(2)
    for trial in range(24):
        coalitions, _, rules = random_case(random, cover, rule, trial % 2)
        library = pcsg.Library.of(coalitions, rules["agents"])
        rows = random.integers(-2, 4, (6, len(coalitions))) * (random.random((6, 1)) + 0.5)
        if not oracle.all_welfares(coalitions, rows[0], **rules):
            continue
        best = pcsg.solve_many(library, rows, **{k: v for k, v in rules.items() if k != "agents"})
        for row, values in enumerate(rows):
            earned = oracle.check_structure(best.structure(row), coalitions, values, **rules)
            assert best.welfare[row] == pytest.approx(earned)
            assert earned == pytest.approx(oracle.all_welfares(coalitions, values, **rules)[0])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.frozensets(st.integers(0, 5), min_size=1), st.integers(-3, 5), min_size=1)
)
def test_any_small_packing_is_solved(game):
    expected = oracle.all_welfares(list(game), list(game.values()), 6, "packing")[0]
    assert pcsg.solve(game).welfare == expected


def milp_welfare(library, values, cover):
    matrix = np.zeros((len(library.agents), len(library)))
    matrix[library.members, library.owners] = 1
    rows = LinearConstraint(matrix, int(cover == "partition"), 1)
    options = {"mip_rel_gap": 0}
    return -milp(-values, constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options).fun


@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize("agents", [63, 64, 65])
def test_games_around_the_width_of_a_mask(agents, cover):
    random = np.random.default_rng(agents)
    ring = [(a, (a + 1) % agents) for a in range(agents)] + [(a,) for a in range(agents)]
    library = pcsg.Library.of(ring + oracle.random_game(random, agents, 80)[0])
    rows = random.uniform(0.5, 1, (3, len(library))) * library.sizes**1.5
    expected = [milp_welfare(library, values, cover) for values in rows]
    assert [pcsg.solve(library, values, cover).welfare for values in rows] == pytest.approx(
        expected
    )
    assert pcsg.solve_many(library, rows, cover).welfare == pytest.approx(expected)


@pytest.mark.parametrize("agents", [63, 64, 65])
def test_contained_chain_around_the_width_of_a_mask(agents):
    chain = [(a, a + 1) for a in range(agents - 1)]
    best = pcsg.solve(chain, np.ones(agents - 1), rule="contained", team_size=3)
    assert best.optimal
    assert best.welfare == agents - -(-agents // 3)


@pytest.mark.parametrize("active", [8, 16, 40, 469])
def test_batches_match_highs_from_small_supports_to_dense(active):
    library, random = pcsg.Library.up_to_size(14, 3), np.random.default_rng(active)
    rows = random.normal(1, 1, (8, 469)) * (random.random((8, 469)).argsort() < active)
    expected = [milp_welfare(library, values, "packing") for values in rows]
    assert pcsg.solve_many(library, rows).welfare == pytest.approx(expected)


def test_thousands_of_named_agents():
    chain = [(f"a{i}", f"a{i + 1}") for i in range(3000)]
    best = pcsg.solve(chain, np.ones(3000))
    assert (best.welfare, best.optimal) == (1500, True)


def test_contained_teams_hold_no_idlers():
    game = {("a", "b"): 2, ("c", "d"): 1, ("e",): -1, ("a", "f"): 0}
    assert pcsg.solve(game, rule="contained").structure == [("a", "b"), ("c", "d")]
    assert pcsg.solve(game, rule="contained", teams=1).structure == [("a", "b", "c", "d")]


def hard_game(agents):
    random = np.random.default_rng(0)
    coalitions = [tuple(random.choice(agents, 5, replace=False)) for _ in range(40 * agents)]
    return coalitions, random.uniform(0.99, 1, len(coalitions))


@pytest.mark.parametrize(
    ("agents", "options"),
    [(64, {"method": "search"}), (120, {}), (40, {"rule": "contained", "team_size": 10})],
)
def test_time_limit_gives_a_structure_and_a_bound(agents, options):
    best = pcsg.solve(*hard_game(agents), time_limit=0.5, **options)
    placed = list(itertools.chain(*best.structure))
    assert not best.optimal
    assert len(placed) == len(set(placed))
    assert 0 < best.welfare < best.bound < np.inf


@pytest.mark.parametrize(("agents", "method"), [(64, "search"), (120, "highs")])
def test_an_interrupt_ends_a_long_solve_and_its_threads(agents, method):
    import threading

    before = threading.active_count()
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    pcsg.solve([(0, 1), (1, 2)], [1, 2], method=method)
    signal.setitimer(signal.ITIMER_REAL, 1.0)
    try:
        with pytest.raises(KeyboardInterrupt):
            pcsg.solve(*hard_game(agents), method=method)
    finally:
        signal.signal(signal.SIGALRM, previous)
    for _ in range(600):
        if threading.active_count() <= before:
            break
        time.sleep(0.1)
    assert threading.active_count() <= before


def packing_programme(agents):
    from pcsg_jax.csg.game import Game
    from pcsg_jax.csg.listed.mip import _programme

    coalitions, values = hard_game(agents)
    return _programme(Game(pcsg.Library.of(coalitions), values, False))


def test_a_stop_reaches_highs_inside_a_linear_programme():
    from pcsg_jax.csg.clock import Clock
    from pcsg_jax.csg.highs import Solver

    solver, clock = Solver(packing_programme(40), False), Clock()
    clock.run = lambda job: (clock.stop.fill(1), job())
    assert not solver.run(clock).proved
    assert solver.highs.getModelStatus().name == "kInterrupt"
    assert solver.run(Clock()).proved


@pytest.mark.slow
def test_a_large_integer_programme_is_solved_alike_in_a_process_that_a_stop_kills(monkeypatch):
    import psutil

    from pcsg_jax.common import processes
    from pcsg_jax.csg import highs
    from pcsg_jax.csg.clock import Clock

    small = packing_programme(11)
    here = highs.solve_integral(small, Clock())
    monkeypatch.setattr(highs, "_MOST_WORK_IN_PROCESS", 0)
    there = highs.solve_integral(small, Clock())
    assert there.proved and there.bound == here.bound and np.array_equal(there.point, here.point)

    (child,), clock = map(psutil.Process, processes._idle[-1][0]._processes), Clock()
    stopped = highs.solve_integral(
        packing_programme(120), clock, None, lambda _: clock.stop.fill(1)
    )
    assert not stopped.proved and 20 < stopped.bound <= 24
    assert not psutil.wait_procs([child], 60)[1]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([("a",)], [1], "partition"), {"agents": "ab"}, "agent 'b' is in no coalition"),
        (([(0, 1), (1, 2)], [1, 1], "partition"), {}, "No partition exists"),
        (([(0,), (1,)], [1, np.nan]), {}, r"\(1,\) has the value nan"),
        (([(0,), ()], [1, 1]), {}, "Coalition 1 is empty"),
        (([(0, 0)], [1]), {}, "twice"),
        ((["ab"], [1]), {}, "tuple of agents"),
        (([(0,)], [1, 2]), {}, "1 coalitions"),
        (([(0,)], [1], "partiton"), {}, "Did you mean 'partition'"),
        (([(0,)], [1]), {"teams": 0}, "teams must be"),
        (([(0,)], [1]), {"time_limit": -1}, "time limit"),
        (([0, 1, 2],), {}, "2, 4, 8"),
        ((len,), {"agents": 40}, "40 agents needs .* the limit"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(pcsg.InputError, match=message):
        pcsg.solve(*arguments, **options)


def test_no_coalitions_is_an_empty_structure():
    assert pcsg.solve([], []).structure == []
