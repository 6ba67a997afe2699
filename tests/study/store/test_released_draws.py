"""The same spec and seed give the same data as the first release that could draw them.

`released_draws.json` holds that release's cell ids, and three random projections each of its X, Y
and θ*. Projections, since the last bit of a float depends on the processor and on XLA.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pcsg_jax as pcsg
from tests.conftest import ROOT, small_study

RELEASED = Path(__file__).with_name("released_draws.json")
LOG = {"kind": "log", "file": ROOT / "examples" / "simulated_shifts.csv", "members": ["crew"]}
FIXED = {"kind": "fixed", "coalitions": [[0], [1, 2]], "values": [2, -1]}

CASES = {
    "attendance": {"design": {"kind": "attendance", "p": [0.5, 0.3]}},
    "bernoulli": {
        "design": {"kind": "bernoulli", "p": 0.1},
        "noise": {"kind": "uniform", "value_sigma": 0.5},
    },
    "capped": {"design": {"kind": "bernoulli", "p": 0.2, "q": 3}, "noise": {"kind": "student_t"}},
    "capped_unequal": {
        "design": {"kind": "bernoulli", "p_each": np.linspace(0, 0.5, 21), "q": 3},
        "truth": FIXED,
    },
    "allocation": {"design": {"kind": "allocation", "q": 2}, "noise": {"kind": "rademacher"}},
    "gaussian": {"design": {"kind": "gaussian"}, "truth": {"kind": "spike_slab", "k": 4}},
    "rademacher": {"design": {"kind": "rademacher"}, "truth": {"k": 9, "signs": "mixed"}},
    "shared": {"design": {"kind": "gaussian", "redraw": False}},
    "log": {"design": LOG, "library": {"max_size": 2}},
    "virtual": {"design": {"kind": "gaussian", "virtual": True}, "methods": ["bgcp"]},
    "all": {
        "design": {"kind": "attendance"},
        "library": {"agents": 40, "max_size": "all"},
        "methods": ["bgcp"],
    },
}


def fingerprints(name):
    spec = {"library": {"agents": 6, "max_size": 2}, "truth": {"k": 3}, "methods": ["epc"]}
    spec |= CASES[name]
    spec["design"] = spec["design"] | {"episodes": [37, 700]}
    study = pcsg.Study(seed=5, replicates=4, **spec)
    result, found = pcsg.run_study(study), {}
    for cell in study.cells:
        replay = result.replay(3, **cell.axes)
        listed = len(cell.library)  # a search adds the coalitions that it found after these
        found[cell.id] = [
            (np.random.default_rng(0).normal(size=(3, part.size)) @ part.ravel()).tolist()
            for part in (replay.X[:, :listed], replay.Y, replay.theta[:listed])
        ]
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_and_ids_are_those_of_the_release(name):
    found, released = fingerprints(name), json.loads(RELEASED.read_text())[name]
    assert list(found) == list(released)
    np.testing.assert_allclose(list(found.values()), list(released.values()), atol=1e-4)


@pytest.mark.slow
def test_jaxs_own_generator_settings_change_no_draw(compilations):
    design = {"kind": "allocation", "q": 2}
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        sampler = small_study(design=design).cells[0].design_sampler()
        gram = pcsg.theory.population_gram(sampler)
        found = fingerprints("gaussian")
    released = json.loads(RELEASED.read_text())["gaussian"]
    np.testing.assert_allclose(list(found.values()), list(released.values()), atol=1e-4)
    np.testing.assert_array_equal(gram, pcsg.theory.population_gram(sampler))
