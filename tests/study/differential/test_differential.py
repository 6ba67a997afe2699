"""Random specs, replayed through plain references. Only a status or a near tie excuses a gap."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.fitting.registry import ESTIMATORS
from tests.conftest import ROOT
from tests.study.differential.references import REFERENCES, Case

AGENTS, M, REPLICATES = 6, 21, 4
SPECS, FAMILIES = 440, 44
IN_CI = (1, 45, 89)
METHODS = sorted(ESTIMATORS)
LOG = {"kind": "log", "file": ROOT / "examples" / "simulated_shifts.csv", "members": ["crew"]}


def random_design(random, number):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    matrix = np.random.default_rng(0).normal(size=(120, M)) * np.geomspace(1e-2, 1e2, M)
    designs = [
        {"kind": "attendance", "p": pick(0.3, 0.5, 0.8)},
        {"kind": "gaussian", "rho": pick(0.5, 0.9, 0.99)},
        {"kind": "gaussian"},
        {"kind": "matrix", "file": matrix},
        {"kind": "rademacher"},
        {"kind": "bernoulli", "p": 0.3, "q": 3},
        {"kind": "gaussian", "rho": pick(0.5, 0.9, 0.99), "correlation": "equal"},
        {"kind": "allocation", "q": 2},
        {"kind": "bernoulli", "p": pick(0.1, 0.5)},
        LOG,
        {"kind": "chosen", "first": 10, "batch": 40},
    ]
    return designs[number % len(designs)]


def random_spec(seed):
    """What selects a program follows from the seed's family, so that specs share programs."""
    random, family = np.random.default_rng(seed), seed % FAMILIES
    by_family = np.random.default_rng([family, 1])
    episodes, design = (
        int(random.choice([6, 12, 18, 21, 24, 40, 100])),
        random_design(random, family),
    )
    k = int(
        random.integers(0, min(episodes, M) + 1) if random.random() < 0.4 else random.integers(1, 5)
    )
    scale, orders = 10.0 ** random.integers(-3, 4), random.choice([0, 1, 3, 6])
    values = scale * 10 ** (-orders * random.random(k)) * random.choice([-1, 1], k, p=[0.3, 0.7])
    truth = [
        {"kind": "fixed", "values": random.permutation(np.pad(values, (0, M - k))).tolist()},
        {"k": k, "low": scale * 10.0**-orders, "high": scale, "signs": "mixed"},
        {"kind": "spike_slab", "k": k, "tau": scale},
    ][by_family.choice(3, p=[0.5, 0.4, 0.1])]
    lasso = {"keep": "k", "refit": bool(by_family.integers(2))} if by_family.random() < 0.5 else {}
    options = {"fista": lasso, "ista": {}, "ridge": {"alpha": 10 ** random.uniform(-3, 2)}}
    # Each method has its turn, and three share a spec's draws.
    methods = [METHODS[(3 * family + i) % len(METHODS)] for i in range(3)]
    return {
        "seed": seed,
        "replicates": REPLICATES,
        "methods": methods,
        "options": {name: options[name] for name in methods if name in options},
        "coupled": bool(by_family.random() < 0.3),
        "library": {"max_size": 2, "size": M}
        if design is LOG
        else {"agents": AGENTS, "max_size": 2},
        "design": design | {"episodes": [episodes, episodes + 7]},
        "truth": truth,
        "noise": {"sigma": float(random.choice([0, 0, 1e-6, 1e-4, 1e-2, 0.1, 1, 100]))},
    }


@cache
def packings(library):
    """A row of 0s and 1s for each set of disjoint coalitions."""
    found = [(frozenset(), ())]
    for column, members in enumerate(library):
        found += [
            (used | set(members), (*s, column)) for used, s in found if used.isdisjoint(members)
        ]
    return np.array([np.isin(np.arange(len(library)), chosen) for _, chosen in found], float)


def compare(study, replay, method):
    """The outcome's name, or an AssertionError."""
    ours = replay.methods[method.name]
    assert ours.as_recorded
    if ours.status not in (pcsg.Status.OK, pcsg.Status.NOT_APPLICABLE):
        return ours.status.name
    X, y, truth = replay.X.astype(float), replay.Y.astype(float), replay.theta.astype(float)
    rounding = 8 * np.finfo(replay.Y.dtype).eps * np.linalg.norm(y)
    single = 8 * np.finfo(np.float32).eps * np.linalg.norm(y)
    intercept = method.plan(study.cells[0].setting()).stages[0].intercept
    if intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    options = {key: value for key, value in method.options.items() if value is not None}
    options["intercept"] = intercept
    case = Case(X, y, np.count_nonzero(truth), replay.sigma, options, rounding, ours.theta)
    expected = REFERENCES[method.name](case)
    if expected.is_tied:
        return "tie"
    assert (expected.theta is None) == (ours.status == pcsg.Status.NOT_APPLICABLE)
    if expected.theta is None:
        return "equal"

    allowed = 4 * (single + expected.condition * rounding) / np.where(case.norms > 0, case.norms, 1)
    allowed += 1e-6 * np.abs(expected.theta)
    assert np.all(np.abs(ours.theta - expected.theta) <= allowed), (
        ours.theta - expected.theta
    ) / allowed
    assert np.all(((ours.theta != 0) == (expected.theta != 0)) | expected.undecided)
    structures = packings(tuple(replay.library))
    estimated, true = structures @ expected.theta, structures @ truth
    gaps = true.max() - true[estimated >= estimated.max() - 2 * allowed.sum()]
    assert np.abs(gaps - ours.gap).min() <= 1e-6 * np.abs(truth).sum()
    return "equal"


def outcomes_of(seed):
    study = pcsg.Study(**random_spec(seed))
    result, outcomes = pcsg.run_study(study, report=lambda _: None), Counter()
    for cell in study.cells:
        for number in range(REPLICATES):
            replay = result.replay(number, **cell.axes)
            for method in study.methods:
                try:
                    outcomes[method.name, compare(study, replay, method)] += 1
                except AssertionError as error:
                    error.add_note(f"Spec {seed}, {cell.axes}, replicate {number}, {method.name}")
                    raise
    return outcomes


def test_every_method_has_a_reference():
    assert REFERENCES.keys() == ESTIMATORS.keys()


@pytest.mark.slow
def test_a_few_random_specs_agree_with_the_references():
    outcomes = sum(map(outcomes_of, IN_CI), Counter())
    assert len({name for name, outcome in outcomes if outcome == "equal"}) == 3


@pytest.mark.long
@pytest.mark.timeout(0)
def test_hundreds_of_specs_agree_and_few_are_excused():
    outcomes = sum(map(outcomes_of, range(SPECS)), Counter())
    for name in set(METHODS) - {"posterior"}:
        assert outcomes[name, "equal"] > outcomes[name, "tie"] / 3, outcomes
