"""Random specs, replayed through plain references.

A difference is excused only by a near tie in the reference, or by a status. Both are bounded: the
ties by their share for each method, and a status by whether the reference is in trouble too.
"""

from collections import Counter
from functools import cache

import numpy as np
import pytest

import pcsg_jax as pcsg
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.study.audit.direct import DirectFits
from tests.study.differential.references import REFERENCES, Case
from tests.study.differential.specs import METHODS, all_specs, quick_specs, small_spec
from tests.study.differential.tuned import tuned

SETTLED = pcsg.Status.OK, pcsg.Status.NOT_APPLICABLE, pcsg.Status.PATH_EDGE
ILL_CONDITIONED = 1e3
MOST_UNEXPLAINED = 0.02
# AMP's fixed point often hangs on a count, and a posterior is compared only on a clear support.
MOST_TIES = dict.fromkeys(METHODS, 0.05) | {"amp": 0.75, "posterior": 0.75}
MOST_TIES |= dict.fromkeys(("niht", "htp", "subspace_pursuit", "cosamp"), 0.15)
# Small specs have copies of columns, and K up to T. Each bound is a little above the share of
# them in which the method's reference is tied or in trouble.
MOST_TIES_WHERE_HOSTILE = {
    "amp": 0.3,
    "basis_pursuit": 0.18,
    "bayes": 0.12,
    "bgcp": 0.1,
    "cosamp": 0.35,
    "epc": 0.05,
    "fista": 0.13,
    "htp": 0.18,
    "ista": 0.13,
    "lars": 0.1,
    "mcp": 0.2,
    "niht": 0.4,
    "ols": 0.02,
    "posterior": 0.9,
    "ridge": 0.06,
    "scad": 0.16,
    "stepwise": 0.1,
    "subspace_pursuit": 0.18,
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


def expected_of(study, cell, replay, method):
    ours = replay.methods[method.name]
    X, y, truth = ours.X.astype(float), replay.Y.astype(float), replay.theta.astype(float)
    rounding = 8 * np.finfo(replay.Y.dtype).eps * np.linalg.norm(y)
    intercept = method.plan(cell.setting()).stages[0].intercept
    if intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    options = {key: value for key, value in method.options.items() if value is not None}
    options["intercept"] = intercept
    case = Case(X, y, np.count_nonzero(truth), replay.sigma, options, rounding, ours.theta)
    if not method.is_tuned:
        return case, REFERENCES[method.name](case)
    held_out = DirectFits(cell, method, "float32").data(replay.replicate, None).held_out
    return case, tuned(method.name, case, held_out)


def explains(status, replay, case, expected, method):
    """Whether the reference meets the trouble that the manual gives for this status."""
    if expected.theta is None or expected.condition > ILL_CONDITIONED:
        return True
    epsilon, is_bayesian = np.finfo(replay.Y.dtype).eps, method in ("bayes", "posterior")
    if status == pcsg.Status.CAPACITY_REACHED:
        return is_bayesian and np.count_nonzero(expected.theta) >= (len(case.y) - 1) // 2
    if status != pcsg.Status.PRECISION_LIMIT:
        return False
    unexplained = np.sum((case.y - case.X @ expected.theta) ** 2) / (case.y @ case.y)
    if is_bayesian and unexplained < 1024 * epsilon:  # about 1% of ‖y‖ in float32
        return True
    if method in ("mcp", "scad") and replay.sigma < 2e-4 * case.y.std():  # λ is about σ/2
        return True
    sizes = np.abs(replay.theta) * case.norms / np.sqrt(len(replay.Y))
    finest = replay.sigma or sizes[replay.theta != 0].min(initial=np.inf)
    return finest < 128 * epsilon * np.abs(replay.Y).max()


def compare(study, cell, replay, method):
    """The outcome's name, or an AssertionError."""
    ours, truth = replay.methods[method.name], replay.theta.astype(float)
    assert ours.as_recorded
    assert ours.status not in (pcsg.Status.NON_FINITE, pcsg.Status.INVALID_OPTION)
    case, expected = expected_of(study, cell, replay, method)
    if expected.is_tied:
        return "tie"
    if expected.diverges:
        assert ours.status == pcsg.Status.DIVERGED
        return "equal"
    if ours.status not in SETTLED:
        is_explained = explains(ours.status, replay, case, expected, method.name)
        return "explained" if is_explained else f"{ours.status.name} at seed {study.seed}"
    if expected.is_behind:
        return "far behind"
    assert (expected.theta is None) == (ours.status == pcsg.Status.NOT_APPLICABLE)
    if expected.theta is None:
        return "equal"

    single = 8 * np.finfo(np.float32).eps * np.linalg.norm(replay.Y.astype(float))
    allowed = 4 * (single + expected.condition * case.rounding)
    allowed = allowed / np.where(case.norms > 0, case.norms, 1) + 1e-6 * np.abs(expected.theta)
    excess = np.abs(ours.theta - expected.theta) / np.maximum(allowed, 1e-300)
    assert excess.max() <= 1, excess.max()
    assert np.all(((ours.theta != 0) == (expected.theta != 0)) | expected.undecided)
    if not replay.is_plain:
        structures = packings(tuple(replay.library))
        estimated, true = structures @ expected.theta, structures @ truth
        gaps = true.max() - true[estimated >= estimated.max() - 2 * allowed.sum()]
        assert np.abs(gaps - ours.gap).min() <= 1e-6 * np.abs(truth).sum()
    return "equal"


def outcomes_of(specs):
    """An outcome that begins with "differs" says where."""
    outcomes = Counter()
    for spec in specs:
        study = pcsg.Study(**spec)
        result, (method,) = pcsg.run_study(study, report=lambda _: None), study.methods
        outcomes.update(f"differs: {warning}" for warning in result.manifest.audits)
        for cell in study.cells:
            for number in range(min(study.replicates, 4)):
                try:
                    outcomes[compare(study, cell, result.replay(number, **cell.axes), method)] += 1
                except AssertionError as error:
                    outcomes[f"differs: seed {study.seed}, {cell.axes}, {number}: {error}"] += 1
    return outcomes


def check(outcomes, most_ties):
    print(outcomes)
    assert not [outcome for outcome in outcomes if outcome.startswith("differs")]
    unexplained = outcomes.total() - sum(outcomes[key] for key in ("equal", "tie", "explained"))
    assert unexplained <= MOST_UNEXPLAINED * outcomes.total()
    assert outcomes["tie"] + outcomes["explained"] <= most_ties * outcomes.total()


def test_every_method_has_a_reference():
    assert REFERENCES.keys() == ESTIMATORS.keys() == MOST_TIES_WHERE_HOSTILE.keys()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_agrees_with_its_reference(method):
    check(outcomes_of(quick_specs(method)), MOST_TIES[method])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bgcp", "cosamp", "epc"])
def test_a_few_hostile_specs_agree_with_the_references(method):
    outcomes = outcomes_of(small_spec(method, seed) for seed in (1, 45, 89))
    assert outcomes["equal"] and not [each for each in outcomes if each.startswith("differs")]


@pytest.mark.long
@pytest.mark.timeout(0)
@pytest.mark.parametrize("method", METHODS)
def test_hundreds_of_specs_agree_and_few_are_excused(method, optimized):
    by_kind = {kind: outcomes_of(specs) for kind, specs in all_specs(method).items() if specs}
    print(by_kind)
    total = sum(by_kind.values(), Counter())
    check(total, MOST_TIES_WHERE_HOSTILE[method])
    assert method == "posterior" or total["equal"] > total["tie"] / 3
    assert all(outcomes["equal"] for outcomes in by_kind.values())
