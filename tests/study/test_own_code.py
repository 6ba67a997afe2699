"""A user's functions are taken as they are, told what they ask for, and known by their code."""

import importlib
import json
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from typer.testing import CliRunner

import pcsg_jax as pcsg
from experiments.benchmarks.own_copy import copy_of_bgcp
from pcsg_jax import toolkit
from pcsg_jax.cli.main import app
from pcsg_jax.common import processes
from pcsg_jax.study.spec import stamps
from pcsg_jax.study.store.manifest import Manifest
from tests.conftest import SPEC, run_cli, small_study

FEW = {"replicates": 20, "design": {"episodes": 48}}


def run(out=None, **changes):
    return pcsg.run_study(small_study(**FEW | changes), out)


def test_an_option_means_nothing_to_the_engine_by_its_name():
    def halved(X, y, k_max=1, working_set=1, draws=1):
        return pcsg.epc(X, y).theta

    rows = run(methods=["epc", halved], options={"halved": {"k_max": 2, "working_set": 2}}).summary
    assert rows["gap_mean"][0] == pytest.approx(rows["gap_mean"][1])


def told(X, y, k, sigma, key):
    assert type(k) is int
    return jnp.zeros(X.shape[1]).at[:3].set(jnp.array([k, sigma, jax.random.uniform(key)]))


def told_on_host(X, y, k, sigma, key):
    assert type(k) is int
    return np.pad([k, sigma, np.random.default_rng(key).random()], (0, X.shape[1] - 3))


@pytest.mark.slow
def test_a_method_is_told_each_replicates_k_sigma_and_key():
    truth, noise = {"kind": "spike_slab", "k": 1}, {"sigma": None, "snr": 2}
    result = run(methods=[told, pcsg.on_host(told_on_host)], truth=truth, noise=noise, replicates=6)
    replays = [result.replay(number) for number in range(6)]
    expected = [(np.count_nonzero(each.theta), each.sigma) for each in replays]
    assert len({k for k, _ in expected}) > 1
    for name in "told", "told_on_host":
        found = np.array([each.methods[name].theta[:3] for each in replays])
        np.testing.assert_allclose(found[:, :2], expected, rtol=1e-6)
        assert len(set(found[:, 2])) == 6
        assert all(each.methods[name].as_recorded for each in replays)


def screen(X, y, floor):
    theta = X.T @ y / len(y)
    return theta * (abs(theta) > floor)


@pytest.mark.slow
def test_a_method_is_tuned_alike_on_the_device_and_on_the_host():
    record = pcsg.Estimator(screen, tuning=pcsg.Tuning("floor", [5.0, 0.75, 0.01]))
    options = {name: {"tune": "validation"} for name in ("screen", "hosted")}
    options["fixed"] = {"method": screen, "floor": 0.75}
    design = {"kind": "gaussian", "episodes": 400}
    rows = run(
        methods=[record, pcsg.on_host(record, "hosted")], options=options, design=design
    ).summary
    assert rows["p_support"].tolist() == [1, 1, 1]
    assert rows["error_l2_mean"].tolist() == pytest.approx([rows["error_l2_mean"][2]] * 3, rel=1e-4)


def test_a_bound_on_the_non_zeros_that_is_wrong_is_a_status():
    record = pcsg.Estimator(screen, max_nonzeros=lambda _: 2)
    with pytest.warns(UserWarning, match="capacity_reached"):
        rows = run(methods=[record], options={"screen": {"floor": 0.0}}).summary
    assert rows["capacity_reached"].item() == 20


@pytest.mark.slow
def test_a_copy_of_bgcp_needs_only_public_names_and_gives_its_results():
    rows = run(methods=["bgcp", copy_of_bgcp()]).replicates.drop(columns="method")
    pd.testing.assert_frame_equal(rows[:20], rows[20:].reset_index(drop=True))


MODULE = """
import dataclasses
SCALE = {scale}
def helper(y): return y * SCALE + {shift}
@dataclasses.dataclass
class Gain:
    gain: float
    def __call__(self, y): return self.gain * y
GAIN = Gain({gain})
def mine(X, y, floor={floor}): return GAIN(helper(y)) @ X + floor
"""
USUAL = {"scale": 1, "shift": 0, "gain": 1, "floor": 0}


def module_with(**changes):
    module = types.ModuleType(__name__)
    exec(MODULE.format(**USUAL | changes), vars(module))
    return module


def stamp_of(method):
    (cell,) = Manifest.of(small_study(**FEW, methods=[method]), "float32").cells
    return next(iter(cell["stamps"].values()))


@pytest.mark.parametrize("change", USUAL)
def test_a_stamp_notices_globals_helpers_state_and_defaults(change):
    usual, again, changed = module_with(), module_with(), module_with(**{change: 2})
    assert stamp_of(usual.mine) == stamp_of(again.mine) != stamp_of(changed.mine)


def test_a_stamp_notices_whatever_changes_the_trace(monkeypatch):
    outer, inner = types.ModuleType("outer"), types.ModuleType("late")
    outer.inner, inner.SHIFT, inner.TABLE = inner, 0.0, np.zeros(5000)
    outer.optimiser = optax.sgd(0.1)
    monkeypatch.setitem(sys.modules, "late", inner)

    def mine(X, y):
        import late

        step = outer.optimiser.update(y @ X, outer.optimiser.init(y @ X))[0]
        return jax.nn.relu(step) + outer.inner.SHIFT + jnp.asarray(late.TABLE).sum()

    seen = [stamp_of(mine), stamp_of(mine)]
    outer.optimiser = optax.sgd(0.2)
    seen.append(stamp_of(mine))
    inner.SHIFT = 1.0
    seen.append(stamp_of(mine))
    inner.TABLE[2500] = 1e-3
    assert seen[0] == seen[1] and len({*seen, stamp_of(mine)}) == 4


def test_a_function_that_computes_the_same_is_not_compiled_again(compilations):
    run(methods=[module_with().mine])
    count = len(compilations)
    run(methods=[module_with().mine])
    assert len(compilations) == count > 0


def test_under_another_jax_a_folder_is_continued_only_if_its_replicates_repeat(
    tmp_path, monkeypatch
):
    module = module_with()
    run(tmp_path, methods=[module.mine])
    monkeypatch.setattr(stamps, "tracer_version", lambda: "later")
    module.GAIN.gain = 2
    with pytest.raises(pcsg.StoreError, match="the code of mine has changed"):
        run(tmp_path, methods=[module.mine], replicates=30)
    module.GAIN.gain = 1
    assert run(tmp_path, methods=[module.mine], replicates=30).summary["replicates"].item() == 30
    assert not (tmp_path / "superseded").exists()


HOSTED = """
import settings
def hosted(X, y):
    import late_import
    return X[0] * 0 + settings.VALUE + late_import.VALUE
"""


@pytest.mark.slow
def test_a_host_method_runs_as_it_is_now_and_an_edit_is_noticed(tmp_path, monkeypatch):
    files = {"hosted": HOSTED, "settings": "VALUE = 1", "late_import": "VALUE = 10"}
    for name, text in files.items():
        (tmp_path / f"{name}.py").write_text(text)
        monkeypatch.setitem(sys.modules, name, None)
        del sys.modules[name]
    monkeypatch.syspath_prepend(tmp_path)
    processes.end_all()  # new ones get the path
    module = importlib.import_module("hosted")

    def value(out=None):
        return run(out, methods=[pcsg.on_host(module.hosted)]).summary["null_estimate_mean"].item()

    assert value(tmp_path / "out") == value(tmp_path / "out") == pytest.approx(11)
    module.settings.VALUE = 2
    with pytest.raises(pcsg.StoreError, match="the code of hosted has changed"):
        value(tmp_path / "out")
    (tmp_path / "late_import.py").write_text("VALUE = 200")
    assert value() == pytest.approx(202)


@pytest.mark.slow
def test_a_host_method_that_draws_at_will_can_be_resumed(tmp_path):
    method = pcsg.on_host(lambda X, y: np.random.default_rng().normal(size=21), "dice")
    run(tmp_path, methods=[method])
    with pytest.warns(UserWarning, match="dice gives other results each time"):
        assert run(tmp_path, methods=[method], replicates=30).finished


def filled(X, y, lam, slots=1):
    return (X[0] * 0 + lam) * (np.arange(X.shape[1]) < slots)


@pytest.mark.slow
def test_the_host_keeps_factors_stages_and_bounds_as_the_device_does():
    def stages(arguments, setting):
        return [toolkit.Stage({**arguments, "slots": n}, max_support=1) for n in (2, 21)]

    record = pcsg.Estimator(
        filled, options=lambda setting: {"lam": toolkit.Told("sigma", factor=0.1)}, stages=stages
    )
    with pytest.warns(UserWarning, match="capacity_reached"):
        rows = run(methods=[record, pcsg.on_host(record, "hosted")]).summary
    assert rows["null_estimate_mean"].tolist() == pytest.approx([0.05, 0.05])
    assert rows["capacity_reached"].tolist() == [20, 20]


def test_tuning_goes_on_along_a_path_that_starts_flat():
    record = pcsg.Estimator(screen, tuning=pcsg.Tuning("floor", [*np.linspace(99, 9, 40), 0.75, 0]))
    design = {"kind": "gaussian", "episodes": 400}
    rows = run(methods=[record], options={"screen": {"tune": "validation"}}, design=design).summary
    assert rows["p_support"].item() == 1


def test_the_snr_of_a_design_that_is_scaled_by_its_episodes():
    def scaled(key, episodes, columns):
        return jax.random.normal(key, (episodes, columns)) / episodes**0.5

    def realised(truth, X, sigma):
        return jnp.mean((X @ truth) ** 2) / sigma**2

    spec = {"design": {"kind": scaled, "episodes": 48}, "noise": {"sigma": None, "snr": 10}}
    rows = run(methods=["epc"], metrics=[realised], **spec).summary
    assert rows["realised_mean"].item() == pytest.approx(10, rel=0.15)


def test_changed_code_gets_neither_old_results_nor_an_old_program(tmp_path):
    module = module_with()
    study = small_study(**FEW, methods=[module.mine])
    before = pcsg.run_study(study, tmp_path).summary
    assert pcsg.run_study(study, tmp_path).summary.equals(before)
    module.GAIN.gain = 2
    with pytest.raises(pcsg.StoreError, match="the code of mine has changed"):
        pcsg.run_study(study, tmp_path)
    doubled = pcsg.run_study(study).summary["null_estimate_mean"]
    assert doubled.item() == pytest.approx(2 * before["null_estimate_mean"].item())


def flat(height):
    def truth(key, coalitions, *, count=1, height=height):
        return height * (jnp.arange(coalitions) < count)

    return truth


@pytest.mark.slow
def test_truths_from_one_factory_stay_apart_and_take_parameters():
    result = run(
        methods=["epc"], truth={"kind": [flat(1.0), flat(3.0)], "k": None, "count": [1, 2]}
    )
    assert result.summary["kind"].tolist() == ["truth#1"] * 2 + ["truth#2"] * 2
    assert result.to_xarray()["best_welfare_mean"].squeeze().values.tolist() == [[1, 2], [3, 6]]
    assert result.replay(0, kind="truth#2", count=2).theta.sum() == 6
    assert len(result.threshold(0.5, over="count", metric="p_support")) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": {"kind": flat(1.0), "k": None, "cuont": 1}}, "Unknown key 'truth.cuont'"),
        ({"truth": {"kind": lambda key, m, size: 0, "k": None}}, "truth.size is missing"),
        ({"methods": [screen]}, "options.screen.floor is missing"),
        ({"methods": [screen], "options": {"screen": {"flor": 1}}}, "Did you mean 'floor'"),
        ({"methods": ["mine"]}, "--code FILE.py"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(pcsg.InputError, match=message):
        small_study(**changes)


CODE = """
import jax, jax.numpy as jnp
from pathlib import Path
Path(__file__).with_name("ran").touch()

def top(X, y, k):
    scores = y @ X
    return jnp.where(scores >= jnp.sort(scores)[-k], scores / len(y), 0)

def shifted(key, episodes, coalitions, mean):
    return mean + jax.random.normal(key, (episodes, coalitions))

def laplace(key, episodes, width=1.0):
    return width * jax.random.laplace(key, (episodes,))

def small_error(estimate, truth):
    return jnp.abs(estimate - truth).max() < 1
"""


@pytest.mark.slow
def test_a_code_file_serves_the_command_line_and_workers(tmp_path):
    spec = SPEC.replace('["bgcp", "epc"]', '["top"]\nmetrics = ["small_error"]')
    spec = spec.replace('"attendance"', '"shifted"\nmean = [0.0, 0.5]').replace("[24, 48]", "48")
    (tmp_path / "spec.toml").write_text(spec + 'kind = "laplace"\nwidth = 0.5\n')
    (tmp_path / "mine.py").write_text(CODE)
    code, out = ("--code", tmp_path / "mine.py"), tmp_path / "out"
    done = run_cli("study", tmp_path / "spec.toml", *code, "--out", out, "--workers", 1, "--json")
    rows = json.loads(done.stdout)["summary"]
    assert rows[0]["p_small_error"] > rows[1]["p_small_error"]

    def replay(*more):
        arguments = "replay", out, "--replicate", 3, "--cell", "mean=0.5", "--json", *more
        return json.loads(CliRunner().invoke(app, list(map(str, arguments))).stdout)

    (tmp_path / "ran").unlink()
    assert "--code" in replay()["error"]
    assert not (tmp_path / "ran").exists()
    assert replay(*code)["methods"]["top"]["as_recorded"]
