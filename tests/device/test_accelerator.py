"""An accelerator's code, run on whatever device there is, against the CPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import pcsg_jax as pcsg
from experiments.gpu_work import counting_steps
from pcsg_jax import toolkit
from pcsg_jax.device import programs
from pcsg_jax.device.inspection import equations_of
from pcsg_jax.device.simulated import simulated_accelerator
from pcsg_jax.device.single_function import can_hold
from pcsg_jax.fitting import batch
from pcsg_jax.study.engine.simulator import Simulator
from tests.conftest import small_study

pytestmark = pytest.mark.slow

METHODS = ["bgcp", "bayes", "fista", "ols", "ridge", "epc"]


@pytest.mark.parametrize(
    "changes",
    [
        {"methods": ["bgcp", "bayes", "fista"], "design": {"episodes": 48, "p": 0.4}},
        {"methods": ["ols"], "design": {"kind": "gaussian", "episodes": 48}},
        {"methods": ["epc"], "design": {"kind": "allocation", "q": 2, "episodes": 48}},
        {"methods": ["bgcp"], "design": {"kind": "gaussian"}, "coupled": True},
    ],
    ids=lambda changes: "-".join(changes["methods"]),
)
def test_results_agree(changes):
    def replicates():
        return pcsg.run_study(small_study(replicates=64, **changes), block_size=64).replicates

    usual = replicates()
    with simulated_accelerator():
        masked = replicates()
    np.testing.assert_allclose(masked["best_welfare"], usual["best_welfare"], rtol=1e-6)
    # The Lasso takes other steps to its tolerance, and rounding may settle a tie otherwise.
    assert np.isclose(masked["error_l2"], usual["error_l2"], atol=0.01).mean() > 0.97
    assert np.isclose(masked["gap"], usual["gap"]).mean() > 0.97


def fits_in(calls, method, dtype="float32"):
    return [
        (call.ran, call.wanted) for call in calls if (call.label, call.dtype) == (method, dtype)
    ]


def test_stragglers_get_small_batches_of_their_own(monkeypatch):
    map_batch, stages = batch.map_batch, []

    def noted(label, function, shared, items, rows, *rest):
        stages.append((shared[1].max_nonzeros, len(rows)))
        return map_batch(label, function, shared, items, rows, *rest)

    monkeypatch.setattr(batch, "map_batch", noted)
    X = np.random.default_rng(0).normal(size=(60, 50))
    Y = np.array([X[:, : 45 if row % 9 == 0 else 2].sum(axis=1) for row in range(64)])
    with simulated_accelerator() as calls:
        fits = pcsg.fit_many(pcsg.fista, X, Y, lam=0.01, tol=1e-6)
    assert sorted(fits_in(calls, "fista")) == [(8, 4), (8, 4), (32, 32), (32, 32)]
    assert sorted(stages) == [(32, 32), (32, 32), (50, 4), (50, 4)]
    assert not fits.status.any()
    np.testing.assert_allclose(
        fits.theta, Lasso(0.01, fit_intercept=False, tol=1e-8).fit(X, Y.T).coef_, atol=0.02
    )


def test_a_study_runs_what_it_keeps_on_both_devices_and_replays_its_records():
    study = small_study(replicates=1000, methods=["bgcp"], design={"episodes": 48})
    with simulated_accelerator(memory_gib=16) as calls:
        result = pcsg.run_study(study)
        assert sorted(fits_in(calls, "bgcp")) == [(512, 488), (512, 512)]
        assert {call.device for call in calls} == {0, 1}
        calls.clear()
        replay = result.replay(700)
    assert fits_in(calls, "bgcp") == [(512, 488)]
    assert replay.methods["bgcp"].as_recorded
    assert not result.warnings


def test_float64_runs_only_the_doubtful_replicates():
    truth = {"kind": "normal", "k": 3}
    study = small_study(
        replicates=1000,
        methods=["bgcp"],
        design={"episodes": 48},
        truth=truth,
        noise={"sigma": 7e-5},
    )
    with simulated_accelerator() as calls:
        result = pcsg.run_study(study)
    ran, wanted = np.sum(fits_in(calls, "bgcp", "float64"), axis=0)
    assert 0 < wanted < 100 and ran <= wanted + 2 * 16
    assert (result.replicates["status"] == "ok").all()


def test_fit_many_spreads_a_design_that_is_placed_on_one_device():
    random = np.random.default_rng(0)
    X, Y = random.normal(size=(20, 8)).astype("f"), random.normal(size=(100, 20)).astype("f")
    for device in jax.devices():
        with simulated_accelerator() as calls:
            fits = pcsg.fit_many(pcsg.ols, jax.device_put(X, device), Y)
        assert sorted(call.device for call in calls) == [0, 1]
        np.testing.assert_allclose(fits.theta, np.linalg.lstsq(X, Y.T)[0].T, atol=1e-4)


def test_every_program_gets_the_deterministic_options(compilations, monkeypatch):
    given, compile_with = [], programs._with_known_options
    monkeypatch.setattr(
        programs, "_with_known_options", lambda x, o: given.append(o) or compile_with(x, o)
    )
    with simulated_accelerator():
        pcsg.fit_many(pcsg.epc, np.eye(3), np.eye(3))
    assert len(given) >= 2 and all(options == programs.GPU_OPTIONS for options in given)


def test_a_batch_does_not_wait_for_its_slowest_replicate():
    def collatz_steps(start, factor):
        def step(state):
            value, count = state
            return jnp.where(value % 2, factor * value + 1, value // 2), count + 1

        return toolkit.while_loop(lambda state: state[0] > 1, step, (start, 0))[1]

    starts = np.where(np.arange(512) % 50, 16, np.arange(512) + 27)
    expected = jax.vmap(collatz_steps, (0, None))(starts, 3)
    with simulated_accelerator(), counting_steps() as counts:
        np.testing.assert_array_equal(jax.vmap(collatz_steps, (0, None))(starts, 3), expected)
    ((ran, needed),) = counts.values()
    assert needed == expected.sum() and ran < 3 * needed < 512 * expected.max() / 5


@pytest.mark.parametrize("kind", ["attendance", "gaussian"])
def test_only_searches_have_a_loop_whose_end_depends_on_data(kind):
    with simulated_accelerator():
        study, found = small_study(design={"kind": kind}, methods=METHODS), {}
        for method in study.methods:
            point = Simulator(study.cells[1]).point(method)
            equations = equations_of(point.steps, np.int32(0))
            found[method.name] = sum(each.primitive.name == "while" for each in equations)
    assert found == dict.fromkeys(METHODS, 0) | {"bayes": 1, "fista": 1}


@pytest.mark.parametrize("kind", ["attendance", "gaussian"])
def test_the_fastest_methods_fit_in_a_single_function_on_a_cpu(kind):
    methods = ["bgcp", "stepwise", "bayes", "posterior", "fista", "lars", "amp", "epc"]
    study = small_study(design={"kind": kind}, methods=methods, tolerance=0.1)
    for method in study.methods:
        point = Simulator(study.cells[1], study.recorded).point(method)
        assert can_hold(equations_of(point.steps, np.int32(0))), method.name
