"""The manual's table of which features combine is what a spec accepts and refuses."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest

import pcsg_jax as pcsg
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.study.rare.run import _check, margin_of
from pcsg_jax.study.spec.metrics import METRICS
from tests.conftest import ROOT

LINES = (ROOT / "docs" / "features.md").read_text("utf-8").splitlines()
HEADER, *ROWS = (line.strip("| ").split(" | ") for line in LINES if line.startswith("| "))
LISTED = {"library": {"agents": 6, "max_size": 2}, "design": {"kind": "gaussian"}}
KINDS = {
    "Listed": LISTED,
    "Virtual": LISTED | {"design": {"kind": "gaussian", "virtual": True}},
    "All coalitions": {
        "library": {"agents": 6, "max_size": "all"},
        "design": {"kind": "attendance"},
    },
    "`rare`": LISTED,
}


def mine(X, y):
    return y @ X


def declared(X, y, k_max=4, eta=0.0, intercept=False, steps=None, prior=None):
    return jnp.zeros(X.shape[1])


def tuned(*criteria):
    return [{"options": {"bgcp": {"tune": each}}} for each in criteria]


CHANGES = {
    "Your own function of a matrix": [{"methods": [mine]}],
    "Your own `Estimator`": [{"methods": [replace(ESTIMATORS["bgcp"], fit=declared, name="own")]}],
    "A method on the host": [{"methods": [pcsg.on_host(mine)]}],
    "Tuning by `validation`": tuned("validation", "bic", "ebic"),
    "Tuning by `cv`": tuned("cv"),
    "Built-in metrics": [{"metrics": [name for name in METRICS if name != "mse"]}],
    "The metric `mse`": [{"metrics": ["mse"]}],
    "Your own metric that": [{"metrics": [lambda estimate, X: jnp.sum(X @ estimate)]}],
    "Your own metric": [{"metrics": [lambda estimate, truth: estimate @ truth]}],
    "Diagnostics": [{"diagnostics": [name]} for name in ("coherence", "signal_and_noise")],
    "Your own truth": [{"truth": {"kind": lambda key, m: jnp.ones(m), "k": None}}],
    "Your own noise": [{"noise": {"kind": lambda key, T: jax.random.normal(key, (T,))}}],
    "`coupled`": [{"coupled": True}],
    "`undersampling`": [{"design": {"undersampling": 0.5, "episodes": None}}],
    "`redraw = false`": [{"design": {"redraw": False}}],
}


def is_accepted(kind, changes):
    spec = {"methods": ["bgcp"], "truth": {"k": 2}} | KINDS[kind]
    spec["design"] = spec["design"] | {"episodes": 24}
    for key, value in changes.items():
        if isinstance(value, dict):
            value = {k: v for k, v in (spec.get(key, {}) | value).items() if v is not None}
        spec[key] = value
    try:
        study = pcsg.Study(**spec)
        if kind == "`rare`":
            margin_of(study.methods[0])
            _check(study.cells[0])
    except pcsg.InputError:
        return False
    return True


def methods_in(feature):
    return [name for name in re.findall(r"`(\w+)`", feature) if name in ESTIMATORS]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][:30])
def test_a_row_is_true(row):
    feature, names = row[0], methods_in(row[0])
    specs = [{"methods": [name]} for name in names]
    specs = specs or next(each for start, each in CHANGES.items() if feature.startswith(start))
    for kind, claim in zip(HEADER[1:], row[1:], strict=True):
        accepted = {is_accepted(kind, changes) for changes in specs}
        if claim == 'with `keep = "k"`':
            assert accepted == {False}, kind
            kept = ({"methods": [name], "options": {name: {"keep": "k"}}} for name in names)
            accepted, claim = {is_accepted(kind, changes) for changes in kept}, "yes"
        expected = {"yes": {True}, "not used": {True}, "no": {False}, "some": {True, False}}
        assert accepted == expected[claim], kind


def test_the_table_has_every_method():
    assert sorted(name for row in ROWS for name in methods_in(row[0])) == sorted(ESTIMATORS)
