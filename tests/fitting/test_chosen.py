from dataclasses import replace

import jax
import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.fitting.chosen import Chosen, PredictiveCovariance
from pcsg_jax.model.sampling import subkey
from pcsg_jax.study.engine.steps import DrawStep
from tests.conftest import small_study

CHOSEN = {"kind": "chosen", "first": 6, "batch": 4, "episodes": 14}


@pytest.mark.slow
def test_the_chooser_knows_the_truth_only_by_its_payoffs():
    """Truths that differ in a coalition not yet seen get the same batch; then they part ways."""
    pairs = [[a, b] for a in range(6) for b in range(a)]

    def model_of(pair, episodes):
        truth = {"kind": "fixed", "coalitions": [[0], pair], "values": [2.0, 9.0]}
        spec = small_study(design=CHOSEN).spec | {"truth": truth}
        return replace(pcsg.Study(**spec).cells[0].data_model(), episodes=np.int32(episodes))

    draw, key = (
        jax.jit(lambda model: model.draw(0).design.to_matrix()),
        model_of([0, 1], 6).key_data,
    )

    def rows(pair, episodes):
        return np.asarray(draw(replace(model_of(pair, episodes), key_data=key)))[:episodes]

    start = rows([0, 1], 6)
    unseen = [pair for pair in pairs if not start[:, pair].all(axis=1).any()][:2]
    first, second = (rows(pair, 30) for pair in unseen)
    assert np.array_equal(first[:6], start)
    assert np.array_equal(first[:10], second[:10])
    assert not np.array_equal(first, second)


def test_a_pick_conditions_the_covariance():
    predictions = np.random.default_rng(0).normal(size=(50, 7)) * np.arange(1, 8)
    predictions = predictions.astype(np.float32)
    covariance = np.cov(predictions.T, ddof=0)
    after, best = PredictiveCovariance.of(predictions, np.arange(7) < 6).pick(2.0)
    expected = covariance - np.outer(covariance[5], covariance[5]) / (covariance[5, 5] + 2)
    assert best == 5
    assert np.asarray(after.deviations.T @ after.deviations) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_posterior_in_a_study_loses_less_than_pursuit_and_replays():
    study = small_study(methods=["posterior", "bayes"], replicates=150, design={"episodes": 12})
    result = pcsg.run_study(study)
    assert result.differences["gap_diff_high"].item() < 0
    assert list(result.summary["scored"]) == [150, 150]
    assert "chains_disagree" in result.summary
    assert result.replay(3).methods["posterior"].as_recorded


@pytest.mark.slow
def test_every_reader_gets_the_episodes_of_the_studys_draw(compilations, monkeypatch):
    """Here any other program that chose them would get other episodes, as rounding can make it."""
    choose, draw, is_drawing = Chosen.draw_adaptively, DrawStep.__call__, []

    def drawn(step, number):
        is_drawing.append(True)
        try:
            return draw(step, number)
        finally:
            is_drawing.pop()

    def chosen(self, key, *others):
        return choose(self, key if is_drawing else subkey(key, 1), *others)

    monkeypatch.setattr(DrawStep, "__call__", drawn)
    monkeypatch.setattr(Chosen, "draw_adaptively", chosen)
    spec = {"methods": ["epc"], "replicates": 2, "diagnostics": ["coherence"], "design": CHOSEN}
    result = pcsg.run_study(small_study(**spec))
    record, replay = result.replicates.iloc[1], result.replay(1)
    error = np.linalg.norm(pcsg.epc(replay.X, replay.Y).theta - replay.theta)
    assert error == pytest.approx(record["error_l2"], rel=1e-4)
    coherence = pcsg.theory.coherence(replay.X, intercept=True)
    assert coherence == pytest.approx(record["coherence"], rel=1e-4)
    assert set(result.audit().replicates["verdict"]) == {"agrees"}


@pytest.mark.parametrize("change", [{"redraw": False}, {"episodes": 2000}, {"batch": 0}])
def test_impossible_designs_are_refused(change):
    with pytest.raises(pcsg.InputError, match=next(iter(change))):
        small_study(design=CHOSEN | change)
