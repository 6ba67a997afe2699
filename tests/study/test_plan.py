"""Plans on the engine and its store."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import pcsg_jax as pcsg
from pcsg_jax.cli.main import app
from pcsg_jax.device.simulated import simulated_accelerator
from pcsg_jax.study.engine.worker import Worker
from pcsg_jax.study.plan.key import SearchedKey
from tests.conftest import small_study

OVER_SIGMA = {"over": "sigma", "precision": 0.1}


def two_sizes(**changes):
    return small_study(**{"methods": ["bgcp"], "truth": {"k": [1, 2]}} | changes)


def identity(key, episodes, coalitions):
    return jnp.eye(episodes, coalitions)


def denoise(X, y, cut=0.5):
    return jnp.where(y > cut, y, 0)


def denoising(**changes):
    """One value of 1 among four, each seen once: exact unless some noise crosses the cut."""
    spec = {
        "methods": [denoise],
        "library": {"size": 4},
        "design": {"kind": identity, "episodes": 4},
        "truth": {"k": 1, "low": 1, "high": 1},
        "noise": {"sigma": 0.25},
    }
    return pcsg.Study(**spec | changes)


@pytest.fixture
def computed(monkeypatch):
    """The fits of each task that runs."""
    fits, call = [], Worker.__call__
    monkeypatch.setattr(Worker, "__call__", lambda w, task: fits.append(task.fits) or call(w, task))
    return fits


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return pcsg.plan(two_sizes(), 0.5, **OVER_SIGMA, out=tmp_path_factory.mktemp("plan"))


def test_a_plan_has_a_row_for_each_setting_to_the_precision(whole):
    rows = whole.summary
    assert list(rows) == [
        "method", "episodes", "k", "threshold", "threshold_low", "threshold_high", "fits", "status"
    ]  # fmt: skip
    assert (len(rows), set(rows["status"]), whole.finished) == (4, {"ok"}, True)
    assert (rows["threshold_high"] - rows["threshold_low"] <= 0.2 * rows["threshold"]).all()
    assert whole.measurements["replicates"].sum() == rows["fits"].sum()
    assert len(pd.read_parquet(whole.folder / "replicates")) == rows["fits"].sum()
    pd.testing.assert_frame_equal(pd.read_csv(whole.folder / "plan.csv"), rows)
    pd.testing.assert_frame_equal(pcsg.load(whole.folder).summary, rows)


def test_a_users_function_meets_its_closed_form_over_the_noise_and_over_its_option():
    row = pcsg.plan(denoising(), 0.9, over="sigma", precision=0.02).summary.iloc[0]
    assert row["threshold_low"] <= 0.5 / norm.ppf(0.9**0.25) <= row["threshold_high"]

    def share(cut):
        return norm.cdf(4 * cut) ** 3 * norm.cdf(4 * (1 - cut))

    with pytest.warns(UserWarning, match="denoise is not monotone in cut"):
        hump = pcsg.plan(denoising(options={"denoise": {"cut": 0.5}}), 0.5, over="cut")
    upper = pcsg.plan(denoising(), 0.5, over="cut", between=(0.6, 2), precision=0.03)
    first, second = hump.summary.iloc[0], upper.summary.iloc[0]
    assert (first["status"], second["status"]) == ("not_monotone", "ok")
    assert share(first["threshold_low"]) <= 0.5 <= share(first["threshold_high"])
    assert share(second["threshold_low"]) >= 0.5 >= share(second["threshold_high"])


def test_a_plan_resumes_and_extends_without_fitting_anything_twice(whole, tmp_path, computed):
    coarse = pcsg.plan(two_sizes(), 0.5, over="sigma", precision=0.3, out=tmp_path)
    assert sum(computed) == coarse.summary["fits"].sum() < whole.summary["fits"].sum()
    for _ in range(2):
        again = pcsg.plan(two_sizes(), 0.5, **OVER_SIGMA, out=tmp_path)
        pd.testing.assert_frame_equal(again.summary, whole.summary)
        assert sum(computed) == whole.summary["fits"].sum()


def test_shards_and_a_time_limit_change_nothing(whole, tmp_path):
    with pytest.warns(UserWarning, match="Stopped at the time limit"):
        cut = pcsg.plan(two_sizes(), 0.5, **OVER_SIGMA, out=tmp_path, time_limit=1e-9)
    assert not cut.finished and set(cut.summary["status"]) == {"unfinished"}
    first = pcsg.plan(two_sizes(), 0.5, **OVER_SIGMA, out=tmp_path, shard=(2, 3))
    assert (first.finished, first.missing_shards) == (False, [1, 3])
    with pytest.warns(UserWarning, match="unfinished"):
        pcsg.load(tmp_path)
    for number in (1, 3):
        pcsg.plan(two_sizes(), 0.5, **OVER_SIGMA, out=tmp_path, shard=(number, 3))
    pd.testing.assert_frame_equal(pcsg.load(tmp_path).summary, whole.summary)


@pytest.mark.slow
def test_workers_and_the_block_size_change_nothing(whole):
    found = pcsg.plan(two_sizes(), 0.5, **OVER_SIGMA, workers=1, block_size=300)
    pd.testing.assert_frame_equal(found.summary, whole.summary)


@pytest.mark.slow
def test_an_accelerator_gets_few_lengths_and_little_padding():
    on_cpu = pcsg.plan(denoising(), 0.5, over="sigma", precision=0.05)
    with simulated_accelerator(memory_gib=16) as calls:
        found = pcsg.plan(denoising(), 0.5, over="sigma", precision=0.05)
    pd.testing.assert_frame_equal(found.summary, on_cpu.summary)
    lengths = [call.ran for call in calls if call.label == "denoise"]
    assert set(lengths) <= {8, 32, 128, 512}
    assert found.summary["fits"].sum() <= sum(lengths) <= 1.3 * found.summary["fits"].sum()


def test_a_plan_replays_and_has_a_studys_draws(whole):
    loaded, setting = pcsg.load(whole.folder), {"episodes": 48, "k": 2}
    number = loaded.first_miss("bgcp", **setting)
    rebuilt = loaded.replay(number, **setting)
    assert rebuilt.methods["bgcp"].as_recorded
    assert not np.array_equal(rebuilt.methods["bgcp"].theta != 0, rebuilt.theta != 0)
    study = two_sizes(noise={"sigma": rebuilt.axes["sigma"]}, replicates=number + 1)
    np.testing.assert_array_equal(pcsg.run_study(study).replay(number, **setting).Y, rebuilt.Y)
    with pytest.raises(pcsg.InputError, match="and not 999,999"):
        loaded.replay(999_999, **setting)


@pytest.mark.parametrize(
    ("over", "number", "changes"),
    [
        ("episodes", 30, {"design": {"kind": "gaussian", "episodes": 30}}),
        ("undersampling", 30, {"design": {"kind": "gaussian", "undersampling": 0.3}}),
        ("rho", 0.4, {"design": {"kind": "gaussian", "episodes": 20, "rho": 0.4}}),
        ("k", 5, {"truth": {"k": 5}}),
        ("sparsity", 5, {"truth": {"sparsity": 0.25}}),
        ("snr", 2.5, {"noise": {"snr": 2.5}}),
        ("library.size", 70, {"library": {"size": 70}}),
        ("lam", 0.2, {"options": {"fista": {"lam": 0.2}}}),
        ("max_iter", 9, {"options": {"fista": {"max_iter": 9}}}),
    ],
)
def test_each_key_gives_the_cell_and_method_that_a_study_would_have(over, number, changes):
    design = {"kind": "gaussian", "episodes": 20}
    spec = {"methods": ["fista"], "library": {"size": 100}, "design": design, "truth": {"k": 3}}
    study, same = pcsg.Study(**spec), pcsg.Study(**spec | changes)
    (setting,) = SearchedKey.of(study, over).settings(study)
    assert setting.domain(None, 8192)[0].is_whole == isinstance(number, int)
    cell, method = setting.at(number)
    assert cell.id == same.cells[0].id
    assert method.id(study.recorded) == same.methods[0].id(study.recorded)


def test_a_folder_refuses_another_spec_other_code_and_a_study(whole, tmp_path):
    with pytest.raises(pcsg.InputError, match="seed: the folder has 0"):
        pcsg.plan(two_sizes(seed=1), 0.5, **OVER_SIGMA, out=whole.folder)
    with pytest.raises(pcsg.InputError, match="holds a plan"):
        pcsg.run_study(two_sizes(), whole.folder)
    cuts = {"now": 0.5}

    def cut_now():
        return cuts["now"]

    def changing(X, y):
        return denoise(X, y, cut_now())

    pcsg.plan(denoising(methods=[changing]), 0.5, **OVER_SIGMA, out=tmp_path)
    cuts["now"] = 0.7
    with pytest.raises(pcsg.InputError, match="code of changing has changed"):
        pcsg.plan(denoising(methods=[changing]), 0.5, **OVER_SIGMA, out=tmp_path)


def test_whole_episodes_are_borne_out_by_a_study():
    changes = {"truth": {"k": 1}, "noise": {"sigma": 0.7}}
    with pytest.warns(UserWarning, match="epc does not reach 0.9"):
        plan = pcsg.plan(small_study(**changes), 0.9, max_episodes=64)
    found = plan.to_dict()["methods"]
    assert (found["epc"]["episodes"], found["epc"]["level"]) == (None, 0)
    assert found["epc"]["levels_off"] and plan.max_episodes == found["epc"]["level_episodes"] == 64
    assert found["bgcp"]["episodes"] == math.ceil(plan.summary["threshold"][0])
    episodes = [found["bgcp"]["low"] - 2, found["bgcp"]["high"] + 1]
    study = small_study(
        replicates=20_000, methods=["bgcp"], design={"episodes": episodes}, **changes
    )
    below, above = pcsg.run_study(study).summary["p_support"]
    assert below < 0.9 < above


@pytest.mark.slow
def test_a_plan_says_where_a_method_stops_applying():
    design, noise = {"kind": "gaussian", "episodes": 24}, {"sigma": 0}
    study = small_study(methods=["ols"], design=design, noise=noise, tolerance=0.01)
    with pytest.warns(UserWarning, match="ols stops applying before"):
        plan = pcsg.plan(study, 0.5, "recovered", replicates=64)
    row = plan.summary.iloc[0]
    assert (row["status"], row["threshold_high"]) == ("not_applicable", 21)
    assert math.isnan(row["threshold"]) and plan.methods["ols"].episodes == 21


def test_a_plan_draws_its_bands_and_the_theory_where_that_applies(whole):
    assert [len(panel.collections) > 0 for panel in whole.plot().axes] == [True, True]
    assert "\\toprule" in whole.to_latex(labels={"bgcp": "Greedy"})
    study = pcsg.Study(
        methods=["bgcp"],
        library={"size": 21},
        design={"kind": "gaussian", "undersampling": [0.5, 0.8]},
        truth={"sparsity": 0.2},
        noise={"sigma": 0},
    )
    (panel,) = pcsg.plan(study, 0.5, over="sparsity", precision=0.3).plot().axes
    (theory,) = (line for line in panel.lines if "Donoho" in line.get_label())
    assert theory.get_xydata()[0] == pytest.approx([0.5, 0.3857], abs=1e-3)


def test_the_command_writes_a_folder_that_replays_and_reports(spec_file, tmp_path):
    def run(*arguments, code=0):
        done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
        assert done.exit_code == code, done.output
        return json.loads(done.stdout)

    out = tmp_path / "plan"
    flags = (
        "--over",
        "sigma",
        "--between",
        0.1,
        4,
        "--target",
        0.3,
        "--precision",
        0.3,
        "--out",
        out,
    )
    assert not run("plan", spec_file, *flags, "--time-limit", 1e-9, code=75)["finished"]
    statuses = [row["status"] for row in run("plan", spec_file, *flags)["summary"]]
    assert statuses == ["ok", "out_of_reach"] * 2 and (out / "plan.png").exists()
    replayed = run("replay", out, "--failed", "epc", "--cell", "episodes=48")
    assert replayed["methods"]["epc"]["as_recorded"]
    assert run("report", out, "--out", tmp_path / "table.tex")["finished"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": 95}, r"such as 0\.95"),
        ({"over": "sigm"}, "Did you mean 'sigma'"),
        ({"over": "signs"}, "searches over a number"),
        ({"precision": 2}, r"such as 0\.02"),
        ({"between": (3, 2)}, "two rising numbers"),
        ({"between": (2.2, 2.8)}, "No value of design.episodes"),
        ({"over": "k", "between": (30, 40)}, "more than the library's 21"),
        ({"over": "k", "max_episodes": 9}, "max_episodes ends a search over episodes"),
        ({"replicates": 0}, "replicates must be"),
        ({"shard": (1, 2)}, "give out"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(pcsg.InputError, match=message):
        pcsg.plan(small_study(), **arguments)
