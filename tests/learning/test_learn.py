import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import pcsg_jax as pcsg
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.io.log import read_log
from pcsg_jax.learning.check import check_log
from pcsg_jax.learning.fit import candidates
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.validation import assign_folds
from tests.conftest import CASES, SHARED, needs_data

TRUTH = {("a", "b"): 4, ("b", "c"): -3, ("d",): 2}


def simulated(truth=TRUTH, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.integers(2, size=(200, 6)), columns=list("abcdef"))
    signal = sum(value * frame[list(members)].all(axis=1) for members, value in truth.items())
    return frame.assign(y=1000 + signal + 0.5 * random.normal(size=200))


def found(learned):
    return dict(zip(learned.coalitions["members"], learned.coalitions["value"], strict=True))


def features(frame, coalitions):
    return np.column_stack([frame[list(members)].all(axis=1) for members in coalitions]) * 1.0


@pytest.fixture(scope="module")
def learned():
    return pcsg.learn(simulated(), "y")


def test_finds_the_planted_coalitions_and_their_teams(learned):
    assert list(found(learned)) == list(TRUTH)
    assert (learned.structure, learned.welfare) == ([("a", "b"), ("d",)], pytest.approx(6, abs=0.3))
    assert learned.coalitions["selected"].min() > 0.95
    assert learned.stays_best > 0.7
    assert learned.r2 > learned.r2_singles + 0.1


@pytest.mark.parametrize("weighted", [False, True])
def test_values_and_standard_errors_are_least_squares(weighted):
    frame = simulated().assign(w=np.linspace(1, 3, 200) if weighted else 7)
    learned = pcsg.learn(frame, "y", weight="w", bootstrap=0)
    roots = np.sqrt(frame["w"].to_numpy())
    X = np.column_stack([features(frame, TRUTH), np.ones(200)])
    solution, squares = np.linalg.lstsq(X * roots[:, None], frame["y"] * roots)[:2]
    errors = np.sqrt(squares / 196 * np.diag(np.linalg.inv(X.T * roots**2 @ X)))
    assert [*learned.coalitions["value"], learned.intercept] == pytest.approx(solution)
    assert learned.coalitions["se"].tolist() == pytest.approx(errors[:3])
    assert learned.predict(frame.drop(columns="w")) == pytest.approx(X @ solution)


def test_folds_keep_repeats_together_and_the_baseline_matches_scikit_learn(learned):
    data = Data.of(read_log(simulated(), "y"), None, None)
    frame = pd.DataFrame(data.log.membership.matrix.toarray(), columns=list("abcdef"))
    frame, folds = frame.assign(y=data.payoffs), assign_folds(data, 5, 0)
    assert frame.assign(fold=folds).groupby(list("abcdef"))["fold"].nunique().max() == 1
    predicted = cross_val_predict(
        LinearRegression(), frame[list("abcdef")], frame["y"], cv=PredefinedSplit(folds)
    )
    assert learned.r2_singles == pytest.approx(r2_score(frame["y"], predicted))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bgcp", "fista", "ols", "ridge"])
def test_other_methods_rank_the_truth_first(method):
    learned = pcsg.learn(simulated(), "y", method=method, bootstrap=10)
    assert list(found(learned))[:3] == list(TRUTH)
    assert learned.coalitions["se"].between(0.01, 0.5).all()
    assert (
        list(learned.setting)
        == {"bgcp": ["k"], "fista": ["lam"], "ols": [], "ridge": ["alpha"]}[method]
    )


def test_a_users_estimator_gets_the_centred_rows():
    def ridge(X, y):
        return jnp.linalg.solve(X.T @ X + 5 * jnp.eye(X.shape[1]), X.T @ y)

    frame, library = simulated(), list(pcsg.Library.up_to_size(list("abcdef"), 2))
    learned = pcsg.learn(frame, "y", method=pcsg.Estimator(ridge), bootstrap=0)
    expected = Ridge(5).fit(features(frame, library), frame["y"])
    assert found(learned) == pytest.approx(
        dict(zip(library, expected.coef_, strict=True)), abs=1e-4
    )
    assert learned.intercept == pytest.approx(expected.intercept_)
    with pytest.raises(pcsg.InputError, match="needs k, which a log does not tell"):
        pcsg.learn(frame, "y", method=lambda X, y, k: y @ X)


@pytest.mark.slow
def test_a_method_is_known_by_its_record():
    methods = "bgcp", "omp", dataclasses.replace(ESTIMATORS["bgcp"], name="bayes")
    first, *others = (pcsg.learn(simulated(), "y", method=m, bootstrap=0) for m in methods)
    assert list(found(first))[:3] == list(TRUTH)
    assert first.setting == {"k": len(first.coalitions)}
    for each in others:
        assert (found(each), each.setting) == (found(first), first.setting)


def test_check_judges_what_learn_lists():
    frame = simulated({("a", "b", "c"): 3, ("d",): 2})
    assert check_log(frame, "y")[0].k == len(pcsg.learn(frame, "y", bootstrap=0).coalitions) == 2


def test_epc_is_the_mean_payoff_where_active():
    frame = simulated()
    assert found(pcsg.learn(frame, "y", method="epc", bootstrap=0))["d",] == pytest.approx(
        frame.query("d == 1")["y"].mean()
    )


@pytest.mark.parametrize("payoffs", [simulated({})["y"], 3.0])
def test_says_so_when_nothing_is_found(payoffs):
    learned = pcsg.learn(simulated().assign(y=payoffs), "y", bootstrap=10)
    assert (learned.structure, learned.welfare) == ([], 0)
    assert "Nothing found" in repr(learned)
    assert learned.plot().png().startswith(b"\x89PNG")


def test_names_look_alikes_and_agents_who_never_vary():
    frame = simulated({("a",): 3})
    learned = pcsg.learn(
        frame.assign(twin=frame["a"], rival=1 - frame["a"], on=1, off=0), "y", bootstrap=0
    )
    assert {("a",), ("twin",), ("a", "twin")} <= set(learned.indistinguishable[0])
    assert ["a", "rival"] in learned.one_of_each
    assert learned.constant_agents == {"off": "never", "on": "always"}


def test_caps_on_teams():
    assert pcsg.learn(simulated(), "y", teams=1, bootstrap=0).structure == [("a", "b", "d")]
    assert pcsg.learn(simulated(), "y", team_size=1, bootstrap=0).structure == [("d",)]


def test_active_coalitions_use_the_listed_rule():
    random, values = np.random.default_rng(0), {"A+B": 3, "B+C": 4, "C+D+E": 2, "A": 0, "D+E": 0}
    active = [[name for name in values if random.random() < 0.4] for _ in range(200)]
    payoffs = [sum(map(values.get, row)) + 0.1 * random.normal() for row in active]
    frame = pd.DataFrame({"active": map("; ".join, active), "y": payoffs})
    learned = pcsg.learn(frame, "y", bootstrap=20)
    assert (learned.rules.rule, learned.structure, learned.stays_best) == (
        "listed",
        [("A", "B"), ("C", "D", "E")],
        1,
    )
    assert learned.predict(frame) == pytest.approx(payoffs, abs=0.5)


def test_a_library_limits_the_candidates():
    learned = pcsg.learn(simulated(), "y", library=[("B", "A"), ("e",)], bootstrap=0)
    assert (learned.candidates, list(found(learned))) == (2, [("a", "b")])
    with pytest.raises(pcsg.InputError, match="names 'z'"):
        pcsg.learn(simulated(), "y", library=[("z",)])


def sparse_log(rows=3000, agents=60):
    random = np.random.default_rng(0)
    teams = [tuple(sorted(random.choice(agents, 3, replace=False).tolist())) for _ in range(rows)]
    payoffs = [5 * (7 in team) + 9 * ({1, 2} <= set(team)) + random.normal() for team in teams]
    return pd.DataFrame({"team": teams, "y": payoffs})


def test_candidates_are_the_coalitions_seen_and_few_per_row_are_stored_sparsely():
    frame = sparse_log()
    seen = candidates.Candidates.of(read_log(frame, "y").membership, 3, None)
    expected = {
        c
        for team in frame["team"]
        for k in (1, 2, 3)
        for c in itertools.combinations(map(str, team), k)
    }
    assert set(seen.library) == expected
    design = seen.design(seen.census()[0])
    assert isinstance(design, pcsg.RowSparse)
    assert np.array_equal(
        design.column(100), [set(seen.library[100]) <= set(map(str, t)) for t in frame["team"]]
    )


def test_a_large_log_is_fitted_among_contenders(monkeypatch):
    monkeypatch.setattr("pcsg_jax.learning.fit.screening.MOST_IN_POOL", 31)
    monkeypatch.setattr("pcsg_jax.learning.fit.selectors.MAX_SELECTED", 32)
    learned = pcsg.learn(sparse_log(), "y", bootstrap=4)
    assert list(found(learned)) == [("1", "2"), ("7",)]
    assert learned.coalitions["selected"].tolist() == [1, 1]
    assert "contenders" in learned.notes[-1]


def test_limits_and_hopeless_logs_are_refused(monkeypatch):
    with pytest.raises(pcsg.InputError, match="same members"):
        pcsg.learn(pd.DataFrame({"a": 1, "y": [1.5, 2, 3, 9]}), "y")
    monkeypatch.setattr(candidates, "MAX_CANDIDATES", 10)
    with pytest.raises(pcsg.InputError, match=r"the limit is 10\. Lower --max-size"):
        pcsg.learn(simulated(), "y")


def test_check_names_the_confusable_and_the_unseen():
    frame = simulated()
    assessment, _ = check_log(frame.assign(e=frame["a"], f=1 - frame["b"]), "y")
    assert assessment.never_seen == [("b", "f")]
    assert assessment.confusable[0]["correlation"] == pytest.approx(1)
    assert assessment.conditions[0].verdict == "fails"
    assert any("always come together" in line for line in assessment.advice)


@pytest.mark.slow
@needs_data
def test_butyrate_has_the_published_effects():
    """Stadler et al., on the data of Clark et al. (2021)."""
    values = found(pcsg.learn(SHARED / "logs" / "butyrate_Clark2021.csv", "function", bootstrap=0))
    assert next(iter(values.items())) == (("AC",), pytest.approx(28, abs=1))
    assert next(members for members in values if len(members) == 2) == ("AC", "DP")
    assert values["AC", "DP"] < 0 < min(values["CC",], values["ER",])


@needs_data
def test_the_two_starch_files_agree():
    columns = pcsg.learn(
        SHARED / "logs" / "amyl_Sanchez-Gorostiaga2019.csv", "function", bootstrap=0
    )
    lists = pcsg.learn(SHARED / "logs" / "measured_starch_dataframe.csv", "F", bootstrap=0)
    assert found(columns) == pytest.approx(found(lists))
    assert found(columns)["P", "S"] > 10
    assert len(columns.coalitions) < 10


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("name", "payoff", "keywords"),
    [
        *((name, "output", {}) for name in ("clean.csv", "arrows.csv", "colons.tsv")),
        ("long.csv", "output", {"episode": "shift"}),
        ("two_header_rows.csv", "morning/output", {}),
        ("constant_columns.csv", "output", {}),
        ("totals.csv", "output", {"exposure": "hours"}),
        ("controls.csv", "output", {"control": ["temperature", "rota"]}),
        ("sides.csv", "margin", {"members": "home", "versus": "away"}),
        ("sides_signed.csv", "margin", {}),
    ],
)
def test_the_shared_cases_have_their_right_answers(name, payoff, keywords):
    learned = pcsg.learn(CASES / name, payoff, **keywords)
    assert found(learned) == pytest.approx({("ash", "birch"): 3, ("cedar",): 2}, abs=0.15)
    assert learned.stays_best > 0.85
