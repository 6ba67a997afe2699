"""Studies at the edges, where a fit could be wrong and yet have the status OK."""

import numpy as np
import pytest
from scipy.optimize import linprog

import pcsg_jax as pcsg
from tests.study.differential.references import amp_end

pytestmark = pytest.mark.slow


def run(methods, replicates, **spec):
    return pcsg.run_study(pcsg.Study(methods=methods, replicates=replicates, **spec), report=print)


def test_at_zero_the_lasso_has_the_least_l1_norm():
    design = {"kind": "attendance", "episodes": 150, "p": 0.95}
    spec = {"library": {"agents": 7, "max_size": 3}, "truth": {"k": 3}, "noise": {"sigma": 0}}
    result = run(["fista"], 200, design=design, **spec)
    rows = result.replicates
    assert (rows["status"] == "ok").mean() > 0.95
    for one in map(result.replay, rows[rows["status"] == "ok"]["replicate"]):
        X = one.X - one.X.mean(axis=0, dtype=float)
        norms = np.linalg.norm(X, axis=0)
        least = linprog(np.tile(norms, 2), A_eq=np.c_[X, -X], b_eq=X @ one.theta).fun
        assert norms @ np.abs(one.methods["fista"].theta) <= 1.001 * least + 1e-6


def test_basis_pursuit_returns_independent_columns():
    truth = {"k": 5, "low": 1, "high": 1, "signs": "mixed"}
    spec = {"library": {"size": 31}, "truth": truth, "noise": {"sigma": 0}}
    result = run(["basis_pursuit"], 200, design={"kind": "rademacher", "episodes": 12}, **spec)
    for one in map(result.replay, range(200)):
        chosen = one.X[:, one.methods["basis_pursuit"].theta != 0].astype(float)
        assert np.linalg.matrix_rank(chosen) == chosen.shape[1]


def test_an_intercept_takes_one_dimension_of_a_virtual_design():
    design = {"kind": "gaussian", "episodes": [2, 3], "virtual": True}
    spec = {"library": {"size": 9}, "truth": {"k": 4}, "options": {"bgcp": {"intercept": True}}}
    rows = run(["bgcp"], 200, design=design, noise={"sigma": 0}, **spec).replicates
    assert rows.groupby("episodes")["iterations"].max().tolist() == [1, 2]


def test_amp_is_not_stopped_while_it_swings_toward_the_truth():
    """Near its transition, and at T = m, it can go 100 steps without a better fit."""
    truth = {"k": 18, "low": 1, "high": 1, "signs": "mixed"}
    design = {"kind": "gaussian", "episodes": [50, 100]}
    result = run(["amp"], 60, library={"size": 100}, design=design, truth=truth, noise={"sigma": 0})
    missed = result.replicates.query("status == 'ok' and error_l2 > 0.01")
    assert set(missed["episodes"]) == {50}
    for row in missed.itertuples():
        one = result.replay(row.replicate, episodes=50)
        norms = np.linalg.norm(one.X.astype(float), axis=0)
        end = amp_end(one.X / norms, one.Y.astype(float), 1e-6)[0]
        assert end is None or np.linalg.norm(end / norms - one.theta) > 0.01
