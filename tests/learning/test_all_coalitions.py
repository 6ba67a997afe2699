"""`max_size="all"`, against planted truths, least squares and the listed library."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pcsg_jax as pcsg
from experiments.benchmarks.searched_logs import NOISES, on_noise, planted, tally
from pcsg_jax.cli.main import app
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.io.log import read_log
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.learning.fit import candidates, unlisted
from pcsg_jax.learning.fit.choice import choose_model
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.equations import NONE
from tests.learning.test_learn import features, found

# One shape, so that the tests share their programs.
LOG, TRUTH = planted(14, 400, sizes=(1, 2, 3, 5), sigma=0.3)
AGENTS = list(LOG.columns[:-1])


def searched(log, **options):
    return pcsg.learn(log, "y", max_size="all", **options)


def opened(log):
    return unlisted.opened(Data.of(read_log(log, "y", ReadOptions()), "all", None))


@pytest.fixture(scope="module")
def learned():
    return searched(LOG)


def test_found_coalitions_join_the_library_once_and_move_no_other():
    data = opened(LOG)
    teams = [AGENTS[2:6], AGENTS[:2], AGENTS[2:6], AGENTS[7:10]]
    wider, indices = unlisted.joined(data, np.array([np.isin(AGENTS, team) for team in teams]))
    assert list(wider.library) == [*data.library, tuple(teams[0]), tuple(teams[3])]
    assert list(wider.library.take(indices)) == list(map(tuple, teams))
    assert list(wider.counts) == list(features(LOG, wider.library).sum(axis=0))


def test_the_prior_of_each_size_is_half_that_of_the_last():
    every = np.array(list(itertools.product([False, True], repeat=6))[1:])
    data, indices = unlisted.joined(opened(LOG[[*AGENTS[:6], "y"]]), every)
    by_size = np.bincount(every.sum(axis=1), unlisted.prior_of(data, indices))
    assert by_size[1:] == pytest.approx(0.5 ** np.arange(1, 7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fista"}, "'fista' needs a listed library.*bayes, bgcp"),
        ({"library": [("a000",)]}, "--library lists the candidates"),
        ({"max_size": "every"}, "a number or 'all', not 'every'"),
    ],
)
def test_what_cannot_search_is_refused_by_name(options, message):
    with pytest.raises(pcsg.InputError, match=message):
        pcsg.learn(LOG, "y", **{"max_size": "all"} | options)


def test_each_limit_is_refused_before_any_fit(monkeypatch, compilations):
    crews = ["+".join(f"p{n}" for n in range(row % 5, 1025, 5)) for row in range(20)]
    with pytest.raises(pcsg.InputError, match="among 1,024 agents, not 1,025"):
        searched(pd.DataFrame({"crew": crews, "y": np.arange(20) / 3}))
    monkeypatch.setattr(candidates, "MAX_SEARCHED_ENTRIES", 14 * 399)
    with pytest.raises(pcsg.InputError, match="up to 399 episodes, not 400"):
        searched(LOG)
    monkeypatch.setattr(candidates, "MAX_CANDIDATES", 200)
    with pytest.raises(pcsg.InputError, match=r"the limit is 200.*--max-size all"):
        pcsg.learn(LOG, "y", max_size=4)
    assert not compilations


@pytest.mark.parametrize("max_size", [2, "all"])
@pytest.mark.parametrize("scale", [1e-45, 1e45])
def test_payoffs_beyond_float32_are_refused(scale, max_size):
    with pytest.raises(pcsg.InputError, match="Rescale 'y'"):
        pcsg.learn(LOG.assign(y=LOG["y"] * scale), "y", max_size=max_size)


@pytest.mark.slow
def test_finds_the_planted_coalitions_with_least_squares_values(learned):
    assert found(learned).keys() == TRUTH.keys()
    X = np.column_stack([features(LOG, found(learned)), np.ones(400)])
    solution, squares = np.linalg.lstsq(X, LOG["y"])[:2]
    errors = np.sqrt(squares / 395 * np.diag(np.linalg.inv(X.T @ X)))
    assert [*learned.coalitions["value"], learned.intercept] == pytest.approx(solution)
    assert list(learned.coalitions["se"]) == pytest.approx(errors[:-1])
    assert learned.predict(LOG) == pytest.approx(X @ solution)
    assert learned.coalitions["selected"].min() > 0.9
    assert learned.welfare == pytest.approx(solution[:-1].sum())  # one team can hold them all
    assert any("heuristic" in note for note in learned.notes)


@pytest.mark.slow
def test_agrees_with_the_listed_library(learned):
    assert found(pcsg.learn(LOG, "y", max_size=5)) == pytest.approx(found(learned))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_payoffs_unit_changes_nothing(learned, scale):
    values = found(searched(LOG.assign(y=LOG["y"] * scale)))
    assert {team: value / scale for team, value in values.items()} == pytest.approx(found(learned))


@pytest.mark.slow
def test_without_noise_the_values_are_exact():
    log, truth = planted(14, 400, sizes=(1, 2, 3, 5), sigma=0)
    assert found(searched(log)) == pytest.approx(truth)


@pytest.mark.slow
def test_noise_gets_no_coalition_and_no_team():
    learned = searched(planted(14, 400, sizes=())[0])
    assert (found(learned), learned.structure, learned.reliable) == ({}, [], False)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bgcp", "posterior"])
def test_the_other_methods_search_too(method):
    values = found(searched(LOG, method=method, bootstrap=10 * (method == "bgcp")))
    assert {team: v for team, v in values.items() if abs(v) > 0.2} == pytest.approx(TRUTH, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bayes", "bgcp"])
def test_a_coalition_shown_only_by_held_out_rows_does_not_predict_them(method):
    data, options = opened(LOG), (ESTIMATORS[method], True, None, 0, NONE)
    is_held_out = choose_model(data, *options).folds.uses(0) == 0
    rows = data.log.membership.matrix.toarray()
    extra = 3.0 * (is_held_out & rows[:, :3].all(axis=1))
    log = pd.DataFrame(rows * 1, columns=AGENTS).assign(y=data.log.payoffs + extra)
    errors = choose_model(opened(log), *options).held_out
    assert errors[extra > 0].mean() == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_controls_and_weights_are_weighted_least_squares():
    random = np.random.default_rng(1)
    heat, weight = LOG["a000"] + random.normal(size=400), random.uniform(0.5, 2, 400)
    log = LOG.assign(heat=heat, w=weight, y=LOG["y"] + 2 * heat)
    log = log.drop_duplicates(AGENTS)  # repeats of a group may count for less
    learned = searched(log, control="heat", weight="w")
    X = np.column_stack([features(log, TRUTH), log["heat"], np.ones(len(log))])
    root = np.sqrt(log["w"].to_numpy())
    *values, slope, _ = np.linalg.lstsq(X * root[:, None], log["y"] * root)[0]
    assert found(learned) == pytest.approx(dict(zip(TRUTH, values, strict=True)))
    assert list(learned.controls["value"]) == pytest.approx([slope])


@pytest.mark.slow
def test_the_other_side_counts_against():
    away = planted(14, 400, seed=1)[0]
    home, visitors = (
        side[AGENTS].apply(lambda row: "+".join(row.index[row == 1]), axis=1)
        for side in (LOG, away)
    )
    margin = LOG["y"] - features(away, TRUTH) @ list(TRUTH.values())
    log = pd.DataFrame({"home": home, "away": visitors, "y": margin})
    assert found(searched(log, versus="away")) == pytest.approx(TRUTH, abs=0.3)


@pytest.mark.slow
def test_levels_of_four_factors_work_together():
    random = np.random.default_rng(0)
    log = pd.DataFrame(random.choice(list("pqr"), (800, 8)), columns=list("abcdefgh"))
    y = 3 * (log[list("abcd")] == "q").all(axis=1) + 0.3 * random.normal(size=800)
    learned, team = searched(log.assign(y=y), factors=list(log)), ("a=q", "b=q", "c=q", "d=q")
    assert found(learned)[team] == pytest.approx(3, abs=0.3)
    assert learned.structure[0][:4] == team


@pytest.mark.slow
def test_next_predicts_with_the_coalitions_found(learned):
    batch = learned.next(5)
    expected = 10 + features(batch, TRUTH) @ list(TRUTH.values())
    assert list(batch["predicted"]) == pytest.approx(expected, abs=0.3)


@pytest.mark.slow
def test_the_command_writes_json_a_table_and_a_plot(learned, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)
    command = "learn log.csv --payoff y --max-size all --json --out all.csv --plot all.png"
    printed = json.loads(CliRunner().invoke(app, command).stdout)
    values = {tuple(row["members"]): row["value"] for row in printed["coalitions"]}
    assert (values, printed["searched"]) == (pytest.approx(found(learned)), True)
    assert list(pd.read_csv("all.csv")["value"]) == pytest.approx(list(values.values()))
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 6])
def test_a_few_noisy_rows_make_no_rare_coalition(seed):
    """By the evidence alone, each of these logs would get one."""
    _, heavy = NOISES
    log, truth = planted(60, 300, seed, sizes=(1, 2), noise=heavy)
    assert found(searched(log, bootstrap=0)).keys() == truth.keys()


@pytest.mark.slow
def test_searches_256_agents():
    log, truth = planted(256, 1000)
    assert found(searched(log)) == pytest.approx(truth, abs=0.25)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_noise_seldom_gets_a_coalition():
    listed, advised = on_noise(14, 200, "normal", 60)
    assert advised <= listed <= 6  # at a rate of 5%, more come in 3% of such runs


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_intervals_cover():
    cases = (planted(14, 400, seed) for seed in range(20))
    total = pd.DataFrame([tally(searched(log), truth) for log, truth in cases]).sum()
    assert total["covered"] >= 0.9 * total["true"]
