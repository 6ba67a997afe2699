"""Controls, exposure, sides and dense singles, against least squares and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge, RidgeCV

import pcsg_jax as pcsg
from pcsg_jax.learning.check import check_log
from tests.learning.test_learn import TRUTH, features, found, simulated

pytestmark = pytest.mark.slow


def with_controls():
    frame, random = simulated(), np.random.default_rng(1)
    heat, rota = 1e4 + 3 * frame["e"] + random.normal(size=200), random.choice(list("xyz"), 200)
    return frame.assign(heat=heat, rota=rota, y=frame["y"] + 2 * heat - 4 * (rota == "z"))


def test_controls_are_least_squares_and_in_no_team():
    frame = with_controls()
    learned = pcsg.learn(frame, "y", control=["rota", "heat"])
    dummies = pd.get_dummies(frame["rota"], drop_first=True)
    X = np.column_stack([features(frame, TRUTH), frame["heat"], dummies, np.ones(200)]).astype(
        float
    )
    solution, squares = np.linalg.lstsq(X, frame["y"])[:2]
    errors = np.sqrt(squares / 193 * np.sum(np.linalg.pinv(X) ** 2, axis=1))
    table = pd.concat([learned.coalitions, learned.controls])
    assert list(learned.controls["name"]) == ["heat", "rota=y", "rota=z"]
    assert [*table["value"], learned.intercept] == pytest.approx(solution)
    assert list(table["se"]) == pytest.approx(errors[:-1])
    assert learned.predict(frame.drop(columns="y")) == pytest.approx(X @ solution)
    assert check_log(frame, "y", control=["rota", "heat"])[0].k == 3
    with pytest.warns(UserWarning, match="new values: 'w'"):
        assert np.isfinite(learned.predict(frame.assign(rota="w"))).all()
    with pytest.raises(pcsg.InputError, match="no column 'heat' for --control"):
        learned.predict(frame.drop(columns="heat"))


@pytest.mark.parametrize("method", ["bgcp", "ridge", "epc", "posterior"])
def test_every_kind_of_method_fits_the_controls(method):
    learned = pcsg.learn(with_controls(), "y", control=["rota", "heat"], method=method, bootstrap=0)
    assert list(learned.controls["value"]) == pytest.approx([2, 0, -4], abs=0.45)


def test_an_overlooked_column_is_suggested():
    hours = np.arange(200) % 9 + 1.0
    assert any("--control 'heat'" in note for note in pcsg.learn(with_controls(), "y").notes)
    totals = simulated().assign(hours=hours, y=lambda frame: frame["y"] * hours)
    assert any("--exposure 'hours'" in note for note in pcsg.learn(totals, "y").notes)
    assert not any("explains" in n for n in pcsg.learn(simulated().assign(n=hours), "y").notes)


def test_exposure_gives_rates_weighted_by_time():
    rates = simulated().assign(hours=np.arange(200) % 9)
    totals = rates.assign(y=rates["y"] * rates["hours"])
    learned = pcsg.learn(totals, "y", exposure="hours")
    weighted = pcsg.learn(rates, "y", weight="hours")
    assert found(learned) == pytest.approx(found(weighted))
    assert "an exposure of 0" in learned.notes[0]
    assert learned.predict(totals) == pytest.approx(weighted.predict(rates) * rates["hours"])


def test_the_other_side_counts_against_even_with_agents_on_both():
    home, away = simulated(), simulated(seed=1)
    cells = [
        f[list("abcdef")].apply(lambda row: "+".join(row.index[row == 1]), axis=1)
        for f in (home, away)
    ]
    frame = pd.DataFrame({"home": cells[0], "away": cells[1], "y": home["y"] - away["y"] + 1})
    learned = pcsg.learn(frame, "y", versus="away")
    X = np.column_stack([features(home, TRUTH) - features(away, TRUTH), np.ones(200)])
    assert list(found(learned)) == list(TRUTH)
    assert learned.predict(frame) == pytest.approx(X @ np.linalg.lstsq(X, frame["y"])[0])
    assert check_log(frame, "y", versus="away")[0].k == 3


def test_many_small_effects_are_ridge_beside_a_sparse_synergy():
    random, names = np.random.default_rng(0), [f"p{n:02}" for n in range(30)]
    X = random.random((1400, 30)) < 0.4
    y = X @ random.normal(0, 0.15, 30) + 2 * X[:, 3] * X[:, 8] + random.normal(size=1400)
    frame = pd.DataFrame(X, columns=names).assign(y=y)
    library = [(name,) for name in names] + [("p03", "p08")]
    learned = pcsg.learn(frame[:400], "y", library=library)
    # An unpenalised column is a penalised one of huge scale.
    wide = np.column_stack([X, 1e4 * X[:, 3] * X[:, 8]])
    oracle = Ridge(learned.singles_alpha).fit(wide[:400], y[:400])
    assert learned.predict(frame) == pytest.approx(oracle.predict(wide), abs=1e-5)
    rival = RidgeCV().fit(X[:400], y[:400]).predict(X[400:])
    assert np.mean((learned.predict(frame[400:]) - y[400:]) ** 2) < np.mean((rival - y[400:]) ** 2)


@pytest.mark.parametrize("options", [{}, {"bootstrap": 20}])
def test_order_and_constant_columns_change_no_figure(options):
    frame = with_controls()[:60]
    shuffled = frame.assign(A=1, on=1, off=0).sample(frac=1, random_state=0).iloc[:, ::-1]
    first = pcsg.learn(frame, "y", control=["heat", "rota"], **options).to_dict()
    second = pcsg.learn(shuffled, "y", control=["rota", "heat"], **options).to_dict()
    assert {key for key in first if first[key] != second[key]} == {"agents", "constant_agents"}
