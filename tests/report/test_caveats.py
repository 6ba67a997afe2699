"""What is left out of a figure, or rounded away in it, is said."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.report.caveats import caveat, inexact_count
from pcsg_jax.report.tables import grid_share_text, share_text
from pcsg_jax.study.analysis.intervals import wilson
from pcsg_jax.study.plan.measuring import Measurer
from tests.conftest import small_study


@pytest.mark.parametrize(
    ("successes", "count", "text"),
    [
        (400_000 - 54, 400_000, "0.999865 [0.999824, 0.999897]"),
        (54, 400_000, "0.000135 [0.000103, 0.000176]"),
        (400_000, 400_000, "1.0000000 [0.9999904, 1.0000000]"),
        (1000, 1000, "1.000 [0.996, 1.000]"),
        (500, 1000, "0.500 [0.469, 0.531]"),
    ],
)
def test_a_share_has_the_digits_that_show_its_failures(successes, count, text):
    assert share_text(successes / count, *wilson(successes, count)) == text


def test_only_a_certainty_reads_as_one_in_a_grid():
    texts = [grid_share_text(share) for share in (0, 1e-4, 0.5, 0.9999, 1)]
    assert texts == ["0.00", "<.01", "0.50", ">.99", "1.00"]


def test_a_cure_names_only_options_that_the_method_has():
    methods = small_study(methods=["ridge", "bgcp", "niht", "amp"]).methods
    counts = {"path_edge": 9, "diverged": 25}
    ridge, bgcp, niht, amp = (caveat(m.name, m.option_names, counts, "here") for m in methods)
    assert "k_max" in bgcp and "k_max" not in ridge
    assert "backtracking" in niht and "backtracking" not in amp
    assert inexact_count({"diverged": 25}) == 25


def test_values_of_a_metric_that_are_not_finite_are_counted():
    def infinite(estimate, truth):
        return 1 / (truth[0] != 0)

    def undefined(estimate, truth):
        return jnp.where(truth[0] != 0, 2.0, jnp.nan)

    def valued(estimate, truth):
        return truth[0] != 0

    study = small_study(methods=["epc"], metrics=[infinite, undefined, valued], replicates=50)
    result = pcsg.run_study(study, report=print)
    rows = result.summary
    assert np.isposinf(rows["infinite_mean"]).all() and (rows["undefined_mean"] == 2).all()
    np.testing.assert_allclose(rows["undefined_undefined"], 50 * (1 - rows["p_valued"]))
    assert "infinite_undefined" not in rows
    assert [line.split()[:3] for line in result.warnings] == [
        ["infinite", "is", "infinite"],
        ["undefined", "is", "undefined"],
    ]
    assert " inf " in repr(result) and "undefined_undefined" in result.to_html()


def test_a_threshold_says_where_most_fits_were_not_scored():
    result = pcsg.run_study(
        small_study(methods=["ols"], replicates=40, design={"episodes": [12, 48]})
    )
    with pytest.warns(UserWarning, match="Most fits of ols were not scored in 1 cell"):
        result.threshold()


@pytest.mark.parametrize(("successes", "warnings"), [(940, 0), (900, 1)])
def test_a_plan_says_when_its_own_check_misses(successes, warnings, monkeypatch):
    def measure(self, runs):
        """A step at 48 episodes, which the measurement of 1,000 replicates does not quite see."""
        counts = [(run.stop - run.start, run.pair.cell.episodes >= 48) for run in runs]
        wins = [np.arange(n) < (successes if n == 1000 else n * is_up) for n, is_up in counts]
        return [{"support": each, "status": np.zeros(len(each), int)} for each in wins]

    said = []
    monkeypatch.setattr(Measurer, "__call__", measure)
    found = pcsg.plan(small_study(methods=["epc"]), 0.95, replicates=1000, report=said.append)
    assert found.methods["epc"].episodes == 48
    assert sum("misses its target" in line for line in said) == warnings


@pytest.mark.slow
def test_a_script_that_used_a_host_process_ends_quietly():
    script = """
import jax, optax
from pcsg_jax.common.processes import run_in_process
def kept(): pass
optax.kept = kept  # the modules are then torn down before the processes are collected
run_in_process("abs", abs, -1)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
