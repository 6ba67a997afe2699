import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.csg.complete.distributions import DISTRIBUTIONS
from tests.csg import oracle


def as_listed(table):
    agents = len(table).bit_length() - 1
    sets = [tuple(a for a in range(agents) if mask >> a & 1) for mask in range(1, len(table))]
    return sets, table[1:], agents


@pytest.mark.parametrize("method", ["auto", "search", "dp"])
def test_small_games_match_brute_force(method):
    random = np.random.default_rng(0)
    for agents in [1, 2, 3, 4, 5, 6, 7] * 6:
        sizes = np.bitwise_count(np.arange(1 << agents))
        table = [
            random.normal(size=1 << agents),
            random.integers(-2, 3, 1 << agents) + 1.0 * sizes,
            sizes + 1e-9 * random.normal(size=1 << agents),
        ][random.integers(3)] * random.choice([1, 1e-9, 1e9])
        expected = oracle.all_welfares(*as_listed(table), "partition")[: 1 if method == "dp" else 3]
        best = pcsg.solve_complete(table, method=method, k_best=1 if method == "dp" else 3)
        assert best.optimal
        assert sorted(agent for team in best.structure for agent in team) == list(range(agents))
        welfares = [each.welfare for each in (best, *best.runners_up)]
        assert welfares == pytest.approx(expected, **oracle.close(table))


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_methods_agree_on_every_distribution(distribution):
    table = pcsg.random_game(distribution, 9)
    by_highs = pcsg.solve(*as_listed(table)[:2], "partition", method="highs")
    assert pcsg.solve(table).welfare == pytest.approx(by_highs.welfare, rel=1e-12)
    table = pcsg.random_game(distribution, 15)
    by_dp = pcsg.solve_complete(table, method="dp")
    assert pcsg.solve(table).welfare == pytest.approx(by_dp.welfare, rel=1e-12)


def test_a_game_that_defeats_the_prices_falls_to_the_subset_programme():
    sizes = np.bitwise_count(np.arange(1 << 17))
    noise = np.random.default_rng(0).uniform(0, 1e-3, len(sizes))
    best = pcsg.solve(np.where(sizes % 2 == 0, sizes + noise, 0))
    assert best.optimal
    assert 16 < best.welfare < 16.01


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        ("uniform", 4, 64 / 12),
        ("normal", 80, 0.01),
        ("ndcs", 8, 8),
        ("modified_uniform", 45, 6400 / 12 + 0.2 * 2500 / 3 - 25),
    ],
)
def test_distributions_have_their_moments(distribution, mean, variance):
    values = pcsg.random_game(distribution, 16)[np.bitwise_count(np.arange(1 << 16)) == 8]
    assert values.mean() == pytest.approx(mean, rel=0.02)
    assert values.var() == pytest.approx(variance, rel=0.05)


def test_agent_based_values_are_additive_in_the_mean():
    table = pcsg.random_game("agent_based", 14)
    members = np.arange(1 << 14)[:, None] >> np.arange(14) & 1
    powers, residual = np.linalg.lstsq(members, table)[:2]
    assert np.all((powers > -0.3) & (powers < 10.3))
    assert residual[0] / len(table) == pytest.approx(np.sum(powers**2) / 6, rel=0.05)


def test_a_function_sees_names():
    best = pcsg.solve(lambda team: 5 * (set(team) == {"x", "z"}) + (team == ("y",)), agents="xyz")
    assert (best.structure, best.welfare) == ([("x", "z"), ("y",)], 6)


def test_time_limit_stops_the_subset_programme():
    sizes = np.bitwise_count(np.arange(1 << 23))
    best = pcsg.solve_complete(np.where(sizes % 2, 0.0, sizes), time_limit=1, method="dp")
    assert not best.optimal
    assert best.welfare <= 22 <= best.bound
