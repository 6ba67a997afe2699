"""What a user varies is a value, not a shape."""

import os
import re
import subprocess
import sys
import weakref
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import pcsg_jax as pcsg
from experiments.benchmarks.startup import H1, H2
from pcsg_jax import toolkit
from pcsg_jax.device import padding, programs, sizing
from tests.conftest import small_study

pytestmark = pytest.mark.slow


@pytest.fixture
def labels(compilations, monkeypatch):
    """The label of each of our programs that is compiled."""
    found, announced = [], programs._announced
    monkeypatch.setattr(programs, "_announced", lambda x: found.append(x) or announced(x))
    return found


def run(spec, progress=False, **changes):
    return pcsg.run_study(pcsg.Study(**spec | changes), progress=progress)


@pytest.mark.parametrize(
    ("spec", "inside"),
    [
        (H1, [{"episodes": [64, 333], "p": 0.4}, {"k": [3, 5], "high": 3}]),
        (H2, [{"episodes": [20, 100]}, {"k": [3, 10, 39]}]),
    ],
    ids=["H1", "H2"],
)
def test_a_method_compiles_at_most_twice_and_then_never(spec, inside, compilations, labels, capsys):
    run(spec, progress=True, replicates=8)
    assert all(1 <= labels.count(method) <= 2 for method in spec["methods"])
    assert labels.count("the draws") == 1
    fits = sum(map(labels.count, spec["methods"]))
    assert len(compilations) == 1 + fits + labels.count("the scores") <= 1 + 2 * fits
    announced = re.findall(r"Compiling (\w+)\.", capsys.readouterr().err)
    assert Counter(announced) == Counter(spec["methods"])

    compilations.clear()
    design, truth = spec["design"] | inside[0], spec["truth"] | inside[1]
    run(spec, seed=7, replicates=5, noise={"sigma": [0.45, 0.6]}, design=design, truth=truth)
    assert not compilations


def test_penalties_and_step_counts_are_values(compilations):
    def sweep(lam, k_max):
        options = {"fista": {"lam": lam, "keep": k_max}, "bgcp": {"k_max": k_max}}
        pcsg.run_study(small_study(replicates=5, methods=["bgcp", "fista"], options=options))

    sweep(0.1, 3)
    compilations.clear()
    sweep([0.05, 0.3], [1, 8])
    assert not compilations


@pytest.mark.parametrize("kind", ["allocation", "bernoulli"])
def test_the_cap_on_a_row_is_a_value(kind, compilations, labels):
    pcsg.run_study(
        small_study(replicates=5, methods=["epc"], design={"kind": kind, "q": [1, 3, 6]})
    )
    assert sorted(labels) == ["epc", "the draws", "the scores"]
    assert len(compilations) == 3


def test_a_new_noise_truth_or_metric_compiles_no_estimator(labels):
    def top_k(X, y, k):
        return toolkit.keep_largest(y @ X / len(y), k)

    methods = ["epc", pcsg.Estimator(top_k, traces_k=True)]
    common = {"replicates": 5, "methods": methods, "design": {"episodes": 24}}
    first = pcsg.run_study(small_study(truth={"k": [2, 3, 4]}, **common))
    assert (labels.count("epc"), labels.count("top_k"), labels.count("the draws")) == (1, 1, 1)
    rows = first.replicates.query("method == 'top_k'")
    assert (rows["false_positives"] == rows["false_negatives"]).all()
    labels.clear()
    changes = {"noise": {"kind": "uniform"}, "truth": {"kind": "normal"}, "metrics": ["fdp"]}
    pcsg.run_study(small_study(**common, **changes))
    assert set(labels) == {"the draws", "the scores"}


@pytest.mark.parametrize(
    ("limit", "virtual"), [("_FUSED_FROM_BYTES", False), ("_FUSED_GRID_FROM_BYTES", True)]
)
def test_a_long_run_of_one_method_is_fused_and_gives_the_same_records(
    limit, virtual, labels, monkeypatch
):
    study = small_study(methods=["bgcp"], design={"kind": "gaussian", "virtual": virtual})
    apart = pcsg.run_study(study).replicates
    labels.clear()
    monkeypatch.setattr(sizing, limit, 1)
    pd.testing.assert_frame_equal(pcsg.run_study(study).replicates, apart, rtol=1e-5)
    assert labels == ["bgcp"]


def test_few_programs_stay_in_memory(monkeypatch):
    monkeypatch.setattr(programs, "MOST_KEPT", 4)  # each is kept by its request and by its trace
    made = [
        weakref.ref(programs.compiled("", programs._as_written, np.ones(n), function=take_sum))
        for n in range(1, 6)
    ]
    assert [program() is not None for program in made] == [False] * 3 + [True] * 2


def test_a_plan_over_k_compiles_each_method_once(labels, monkeypatch):
    monkeypatch.setattr(programs, "MOST_KEPT", 1)
    design, truth = {"kind": "gaussian", "episodes": 48}, {"k": 12}
    study = small_study(design=design, truth=truth, noise={"sigma": 2}, methods=["bgcp"])
    found = pcsg.plan(study, 0.5, over="k", precision=0.2, report=lambda _: None)
    assert found.measurements["k"].min() <= 8 < found.measurements["k"].max()
    assert sorted(labels) == ["bgcp", "the draws", "the scores"]
    assert len(programs._recent) == 1


@pytest.mark.parametrize("context", ["contextlib.nullcontext", "simulated_accelerator"])
def test_short_draws_compile_in_float64_with_a_users_compiler_options(context):
    """In a process of its own, since nothing can stop a compilation that does not end."""
    code = f"""
import contextlib, jax, numpy as np, pcsg_jax as pcsg
from pcsg_jax.device.simulated import simulated_accelerator
from pcsg_jax.study.engine.group import CellGroup
jax.config.update("jax_enable_x64", True)
for max_size, kind in ("all", "uniform"), (1, "spike_slab"):
    library = dict(agents=8, max_size=max_size)
    design, truth = dict(kind="attendance", episodes=8), dict(kind=kind, k=3)
    with {context}():
        study = pcsg.Study(methods=["bgcp"], library=library, design=design, truth=truth)
        (simulator,) = CellGroup.of(study, 0, None).simulators.values()
        draw = simulator.draws([simulator.point(study.methods[0])])
        print(draw(np.arange(2, dtype=np.int32), np.arange(2))[0].payoffs.dtype)
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.stdout.split() == ["float64"] * 2


def take_sum(values):
    return values.sum()


def test_learn_reuses_its_code_for_a_log_of_another_size(compilations):
    def learn(rows, agents):
        present = np.random.default_rng(rows).integers(2, size=(rows, agents))
        log = pd.DataFrame(present, columns=list("abcdefg"[:agents]))
        return pcsg.learn(log.assign(y=3 * log.a * log.b + np.sin(range(rows)) / 9), "y")

    learn(16, 6)
    compilations.clear()
    for rows, agents in (25, 6), (100, 5), (700, 7):
        assert learn(rows, agents).coalitions["members"][0] == ("a", "b")
    assert not compilations


@pytest.mark.parametrize("kind", ["attendance", "gaussian"])
def test_spare_rows_change_no_result(kind, monkeypatch):
    def replicates():
        design = {"kind": kind, "episodes": [30, 200]}
        return pcsg.run_study(small_study(replicates=50, design=design)).replicates

    roomy = replicates()
    monkeypatch.setattr(padding, "_MOST_BYTES_IN_WIDE_BUCKETS", 0)
    assert [cell.rows for cell in small_study(design={"episodes": [30, 200]}).cells] == [128, 256]
    pd.testing.assert_frame_equal(replicates(), roomy, rtol=1e-4, atol=1e-5)
