import itertools

import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from pcsg_jax.csg.contained.pairs import merge_inseparables
from tests.csg import oracle


def random_matrix(random, agents):
    """Negative, zero and tied values, and values of very different sizes."""
    shape = agents, agents
    upper = [
        random.integers(-2, 3, shape),
        random.normal(size=shape) * (random.random(shape) < 0.6),
        random.normal(size=shape) * 10.0 ** random.integers(-6, 7, shape),
        random.choice([-1, 1], shape) + 1e-9 * random.normal(size=shape),
    ][random.integers(4)] * random.choice([1, 1e-9, 1e9])
    return np.triu(upper, random.integers(2))


@pytest.mark.parametrize("cover", ["packing", "partition"])
def test_cuts_match_brute_force(cover):
    random = np.random.default_rng(0)
    for _ in range(80):
        agents = int(random.integers(3, 8))
        matrix = random_matrix(random, agents)
        caps = {
            key: int(random.integers(1, 5))
            for key in ("team_size", "teams")
            if random.random() < 0.4
        }
        places = list(zip(*np.triu_indices(agents), strict=True))
        game = (
            [tuple({int(a), int(b)}) for a, b in places],
            [matrix[each] for each in places],
            agents,
            cover,
        )
        if expected := oracle.all_welfares(*game, "contained", **caps):
            best = pcsg.solve(matrix, cover=cover, method="highs", **caps)
            earned = oracle.check_structure(best.structure, *game, "contained", **caps)
            assert best.optimal
            assert [best.welfare, earned] == pytest.approx(
                [expected[0]] * 2, **oracle.close(matrix)
            )


def test_branching_matches_the_subset_programme():
    random = np.random.default_rng(1)
    for caps in [{}, {"team_size": 4}, {"teams": 2}] * 4:
        matrix = np.triu(random.integers(-9, 10, (12, 12)), random.integers(2))
        by_cuts = pcsg.solve(matrix, method="highs", **caps)
        assert (by_cuts.optimal, by_cuts.method) == (True, "cuts")
        assert by_cuts.welfare == pcsg.solve(matrix, method="search", **caps).welfare


def test_merging_keeps_the_optimum():
    random, merged = np.random.default_rng(2), 0
    for _ in range(60):
        traits = random.integers(2, size=(7, 4))
        pairs = 2.0 * np.sum(traits[:, None] == traits, axis=2) - 4
        np.fill_diagonal(pairs, 0)
        smaller, group_of = merge_inseparables(pairs)
        inside = pairs[group_of[:, None] == group_of].sum() / 2
        assert pcsg.solve(smaller).welfare + inside == pcsg.solve(pairs).welfare
        merged += len(smaller) < 7
    assert merged > 30


def test_a_frame_names_its_agents():
    frame = pd.DataFrame([[0, 2, -9], [2, 0, 3], [-9, 3, 0]], list("abc"), list("abc"))
    assert pcsg.solve(frame.loc[::-1]).structure == [("b", "c")]
    with pytest.raises(pcsg.InputError, match="square, not 2 × 3"):
        pcsg.solve(np.ones((2, 3)))


def test_a_bound_is_true_whenever_time_runs_out():
    matrix = np.triu(np.random.default_rng(3).integers(-9, 10, (20, 20)), 1)
    optimum = pcsg.solve(matrix).welfare
    for limit, method in itertools.product((1e-6, 0.003, 0.03), ("auto", "highs")):
        best = pcsg.solve(matrix, time_limit=limit, method=method)
        assert 0 < best.welfare <= optimum <= best.bound
        assert not best.optimal or best.welfare == optimum
