"""What counts as evidence, and which order and coding the log chooses."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import circulant
from sklearn.linear_model import LinearRegression, Ridge

import pcsg_jax as pcsg
from pcsg_jax.io.log import read_log
from pcsg_jax.learning.fit import coding
from pcsg_jax.learning.fit.data import Data, Effects
from pcsg_jax.learning.fit.equations import NONE, residuals
from pcsg_jax.learning.fit.fitter import Fitter
from tests.conftest import CASES, SHARED, needs_data
from tests.learning.test_learn import features, found, simulated

CUBE = pd.DataFrame(itertools.product((0, 1), repeat=6), columns=list("abcdef"))


def signs(frame, coalitions):
    return np.column_stack([(2 * frame[list(c)] - 1).prod(axis=1) for c in coalitions])


def plackett_burman():
    rows = np.vstack([circulant([1, 1, 0, 1, 1, 1, 0, 0, 0, 1, 0]), np.zeros(11, int)])
    return pd.DataFrame(rows[:, :7], columns=list("abcdefg"))


def test_repeats_of_a_group_are_one_group():
    random = np.random.default_rng(0)
    groups = CUBE.sample(50, random_state=0)
    groups["y"] = 6 * groups["a"] + random.normal(size=50)
    frame = groups.loc[groups.index.repeat(60)]
    learned = pcsg.learn(frame.assign(y=frame["y"] + 2 * random.normal(size=len(frame))), "y")
    assert list(found(learned)) == [("a",)]
    assert not learned.near_misses
    # A difference of two means, each over about 25 groups.
    assert learned.coalitions["se"][0] == pytest.approx(2 * np.sqrt((1 + 4 / 60) / 50), rel=0.25)


def in_lots(groups, means, lots):
    """Each group once in each lot, whose effects dwarf the groups' own."""
    random = np.random.default_rng(0)
    return pd.concat(
        groups.assign(lot=f"lot {lot}", y=means + effect + random.normal(0, 0.3, len(groups)))
        for lot, effect in enumerate(random.normal(0, 8, lots))
    )


def test_groups_repeated_across_the_levels_of_a_control_are_not_repeats():
    groups = CUBE[list("abcd")].drop_duplicates()
    frame = in_lots(groups, groups.eval("1.4 * b * c - 3.9 * a"), 14)
    learned = pcsg.learn(frame, "y", control="lot", bootstrap=0)
    assert found(learned) == pytest.approx({("a",): -3.9, ("b", "c"): 1.4}, abs=0.15)
    assert not learned.notes
    assert "--control 'lot'" in pcsg.learn(frame, "y", bootstrap=0).notes[-1]


def test_offsets_that_last_across_the_levels_of_a_control_make_no_pairs():
    offsets = np.random.default_rng(1).normal(0, 0.7, 64)
    frame = in_lots(CUBE, 4 * CUBE["a"] + offsets, 14)
    assert list(found(pcsg.learn(frame, "y", control="lot", bootstrap=0))) == [("a",)]
    labelled = frame.assign(name=frame.index.map("mix {}".format), hue=["red", "tan"] * 448)
    notes = pcsg.learn(labelled.sample(frac=1, random_state=0), "y", control="lot").notes
    assert not any("explains" in note for note in notes)


def test_an_ablation_with_repeats_is_learned_from():
    present = np.repeat(1 - np.eye(15, 14, dtype=int), 4, axis=0)
    y = 3 * present[:, 2] + 0.1 * np.cos(np.arange(60))
    learned = pcsg.learn(pd.DataFrame(present).assign(y=y), "y", max_size=1, bootstrap=0)
    assert learned.reliable
    assert found(learned) == pytest.approx({("2",): 3}, abs=0.1)
    assert "not of new ones" in learned.notes[0]


@pytest.mark.parametrize("meetings", [1, 3])
def test_one_outlying_row_is_no_finding(meetings):
    frame = simulated({("d",): 2})
    both = np.flatnonzero(frame["a"] & frame["b"])
    frame = frame.drop(both[meetings:]).reset_index(drop=True)
    frame.loc[both[0], "y"] += 12
    learned = pcsg.learn(frame, "y")
    assert (list(found(learned)), learned.outliers) == ([("d",)], [both[0] + 1])


def test_a_rare_pair_that_pays_each_time_is_a_finding():
    frame = simulated({("a", "b"): 8})
    frame = frame.drop(np.flatnonzero(frame["a"] & frame["b"])[3:])
    learned = pcsg.learn(frame, "y", bootstrap=0)
    assert (list(found(learned)), learned.outliers) == ([("a", "b")], [])


def test_nothing_is_called_selected_against_the_verdict():
    noise = pcsg.learn(simulated({}), "y", method="ols", bootstrap=5)
    assert (noise.reliable, len(noise.coalitions)) == (False, 21)
    assert noise.coalitions["selected"].isna().all()
    assert "best group seen" in repr(noise)
    additive = pcsg.learn(simulated({("a",): 3}), "y", method="ols", bootstrap=5)
    is_single = additive.coalitions["members"].map(len) == 1
    assert "read them as leads" in repr(additive)
    assert additive.coalitions["selected"].notna().equals(is_single)


def test_the_controls_alone_get_their_r2():
    frame = CUBE.assign(heat=np.cos(CUBE.index))
    frame["y"] = 3 * frame["heat"] + frame["a"] + 0.1 * np.sin(3 * frame.index)
    learned = pcsg.learn(frame, "y", control="heat", folds=64, max_size=1, bootstrap=0)
    X, y = frame[["heat"]].to_numpy(), frame["y"].to_numpy()
    errors = [
        y[i] - LinearRegression().fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])
        for i in range(64)
    ]
    assert learned.r2_controls == pytest.approx(1 - np.mean(np.square(errors)) / y.var())


def test_as_many_agents_as_rows_give_a_sane_baseline():
    present = np.random.default_rng(0).integers(2, size=(36, 28))
    frame = pd.DataFrame(present).assign(y=np.cos(np.arange(36)))
    assert pcsg.learn(frame, "y", max_size=1, bootstrap=0).r2_singles > -0.3


def test_rounding_makes_no_team():
    exact = CUBE.assign(y=0.1 + 0.7 * CUBE["a"] * CUBE["b"])
    learned = pcsg.learn(exact, "y", method="ols", bootstrap=0)
    assert (list(found(learned)), learned.structure) == ([("a", "b")], [("a", "b")])


def test_a_screening_design_is_read_in_signs():
    frame, terms = plackett_burman(), [("b",), ("b", "e")]
    frame["y"] = signs(frame, terms) @ [1.75, -1.75] + np.random.default_rng(1).normal(size=12)
    learned = pcsg.learn(frame, "y")
    assert (learned.coding, learned.best_team.members) == ("±1", ("b",))
    X = np.column_stack([np.ones(12), signs(frame, terms)])
    beta, squares = np.linalg.lstsq(X, frame["y"])[:2]
    assert learned.predict(frame) == pytest.approx(X @ beta)
    assert found(learned) == pytest.approx(
        {("b",): 2 * beta[1] - 2 * beta[2], ("e",): -2 * beta[2], ("b", "e"): 4 * beta[2]}
    )
    errors = dict(zip(found(learned), learned.coalitions["se"], strict=True))
    assert errors["b", "e"] == pytest.approx(4 * np.sqrt(squares[0] / 9 / 12))


def test_a_triple_is_found_unasked_and_not_beyond_max_size():
    frame = simulated({("a", "b", "c"): 3, ("d",): 2})
    assert list(found(pcsg.learn(frame, "y", bootstrap=0))) == [("a", "b", "c"), ("d",)]
    assert max(map(len, found(pcsg.learn(frame, "y", max_size=2, bootstrap=0)))) == 2


def test_many_small_interactions_are_ridge_on_signs():
    random, library = np.random.default_rng(0), pcsg.Library.up_to_size(CUBE.columns, 3)
    y = signs(CUBE, library) @ random.normal(0, 0.5**library.sizes)
    frame = CUBE.assign(y=y + 0.1 * random.normal(size=64))
    learned = pcsg.learn(frame, "y")
    assert learned.hierarchical
    assert learned.coalitions["selected"].isna().all()
    # A parity is half a product of signs, up to its sign and a constant.
    scales = 0.5 / np.sqrt(learned.basis.fitted.hierarchy.penalties)
    X = signs(CUBE, library) * scales
    expected = Ridge(1).fit(X, frame["y"]).predict(X)
    listed = learned.intercept + features(CUBE, found(learned)) @ learned.coalitions["value"]
    assert listed == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_any_fit_in_signs_converts_exactly(seed):
    data, random = Data.of(read_log(simulated(), "y"), 4, None), np.random.default_rng(seed)
    signed, terms = coding.in_signs(data), np.sort(random.choice(56, 9, replace=False))
    effects = Effects(terms, random.normal(size=9), np.ones(1))
    converted = coding.as_coalitions(signed, effects)
    assert residuals(data, converted) == pytest.approx(residuals(signed, effects))


@pytest.mark.parametrize("seed", range(3))
def test_the_pursuit_by_size_reaches_the_best_of_all_supports(seed):
    frame = simulated({("a", "b", "c"): 1, ("b",): -0.5}, seed)[["a", "b", "c", "d", "y"]][:60]
    data, every = Data.of(read_log(frame, "y"), 3, None), np.arange(14)
    fitter = Fitter.among(data, every, np.ones(60))
    supports = (np.array(s, int) for k in range(5) for s in itertools.combinations(every, k))
    best = max(map(fitter.log_evidence, supports))
    assert fitter.log_evidence(fitter.pursue(NONE, np.inf).support) == pytest.approx(best)


@needs_data
@pytest.mark.long
def test_the_landscapes_meet_their_targets():
    from experiments.benchmarks.learning import best_team_coverage, landscapes

    for table in (landscapes, best_team_coverage):
        _, *rows = table(SHARED / "landscapes")
        assert rows
        assert all(row.endswith("| yes |") for row in rows), rows


@needs_data
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "payoff", "outliers"),
    [("repeats", "mass", []), ("outlier", "rate", [102]), ("pools", "positive", [5, 62])],
)
def test_the_shared_cases_have_no_false_pairs(name, payoff, outliers):
    learned = pcsg.learn(CASES / "logs" / f"{name}.csv", payoff)
    assert (max(map(len, found(learned))), learned.outliers) == (1, outliers)
    assert learned.r2_singles > -1
    assert name != "pools" or set(found(learned)) == {("u14",), ("u58",)}
