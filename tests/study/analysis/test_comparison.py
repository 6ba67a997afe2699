"""The field's standard comparison: success by error, ratio axes, and theory beside the result."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import kstest

import pcsg_jax as pcsg
from tests.conftest import ROOT

RATIOS = [0.2, 0.4, 0.6, 0.8]
SPEC = {
    "replicates": 24,
    "methods": ["omp", "stepwise"],
    "tolerance": 0.01,
    "metrics": ["nmse", "sign"],
    "library": {"size": 21},
    "design": {"kind": "gaussian", "undersampling": RATIOS},
    "truth": {"kind": "normal", "sparsity": [0.1, 0.2, 0.3, 0.45], "tau": 2},
    "noise": {"sigma": 0},
}


def study(**changes):
    return pcsg.Study(**SPEC | changes)


@pytest.fixture(scope="module")
def result():
    return pcsg.run_study(study())


def test_the_summary_gives_the_sizes_that_the_ratios_came_to(result):
    rows = result.summary.query("method == 'omp' and sparsity == 0.3")
    assert rows[["episodes", "k"]].values.tolist() == [[4, 1], [8, 2], [13, 4], [17, 5]]
    assert result.to_xarray()["p_recovered"].shape == (2, 4, 4)
    assert result.replay(0, undersampling=0.6, sparsity=0.3).X.shape == (13, 21)


def test_success_and_nmse_follow_their_definitions(result):
    rows = result.replicates.query("method == 'omp' and undersampling == 0.6 and sparsity == 0.45")
    assert 0 < rows["recovered"].sum() < len(rows)
    for row in rows[:8].itertuples():
        replay = result.replay(row.replicate, undersampling=0.6, sparsity=0.45)
        nmse = np.sum((replay.methods["omp"].theta - replay.theta) ** 2) / np.sum(replay.theta**2)
        assert (row.nmse, row.recovered) == (pytest.approx(nmse, rel=1e-3, abs=1e-9), nmse <= 1e-4)


def test_a_yes_or_no_metric_is_a_share_everywhere(result):
    for name in "recovered", "sign":
        assert f"p_{name}_high" in result.summary and f"p_{name}_diff_low" in result.differences
        found = result.threshold(0.5, over="sparsity", metric=f"p_{name}")
        assert found.equals(result.threshold(0.5, "sparsity", name))
    assert "sign_mean" in result.summary and "sign_diff" in result.differences
    one = {
        "design": {"kind": "gaussian", "episodes": 12},
        "truth": {"kind": "normal", "k": 4, "tau": 2},
    }
    row = pcsg.run_study(study(replicates=None, precision=0.2, **one)).summary.iloc[0]
    assert row["p_recovered_high"] - row["p_recovered_low"] <= 0.2


@pytest.mark.slow
def test_a_plan_can_aim_at_success_by_error():
    one = {"truth": {"kind": "normal", "k": 3}, "methods": ["bgcp"]}
    found = pcsg.plan(study(**one), 0.8, "p_recovered", replicates=200, max_episodes=64)
    assert found.methods["bgcp"].check.share == pytest.approx(0.8, abs=0.12)


def test_the_phase_diagram_names_the_theory_and_overlays_the_contours(result):
    panels = [each for each in result.plot().axes if each.get_visible() and each.get_title()]
    assert [each.get_title() for each in panels][-1] == "P(recovered) = 50%"
    names = [text.get_text() for text in panels[-1].get_legend().get_texts()]
    assert names == ["omp", "stepwise", "ℓ1 transition (Donoho–Tanner)"]
    delta, rho = panels[0].lines[0].get_data()
    assert np.interp(0.3288, delta, rho) == pytest.approx(0.1 / 0.3288, abs=1e-3)
    assert panels[0].get_ylim() == pytest.approx((0.05, 0.525))


def test_the_transition_has_its_published_values():
    found = pcsg.theory.l1_transition([0, 0.05, 0.1, 0.2, 1])
    np.testing.assert_allclose(found, [0, 0.2039, 0.3288, 0.5111, 1], atol=5e-5)
    # For θ ≥ 0 at T/m = 1/2, Donoho and Tanner's K/T is 0.558.
    assert pcsg.theory.l1_transition(0.279, positive=True) == pytest.approx(0.5, abs=1e-3)


def test_normal_values_are_normal_and_exactly_k():
    import jax

    truth = study(truth={"kind": "normal", "k": 5, "tau": 2}).cells[0].truth_sampler()
    thetas = np.asarray(jax.vmap(truth.draw)(jax.random.split(jax.random.key(0), 4000)))
    assert set(np.count_nonzero(thetas, axis=1)) == {5}
    assert kstest(thetas[thetas != 0] / 2, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": SPEC["design"] | {"episodes": 9}}, "design.episodes or design.undersampling"),
        ({"truth": {"k": 1, "sparsity": 0.1}}, "truth.k or truth.sparsity"),
        ({"truth": {"sparsity": 2}}, "truth.sparsity = 2 gives K = 26"),
        ({"truth": {"kind": "fixed", "values": [1], "sparsity": 0.1}}, "truth.sparsity stands"),
        ({"tolerance": -0.1}, "tolerance = -0.1 is not possible"),
    ],
)
def test_bad_values_are_refused_by_key(changes, message):
    with pytest.raises(pcsg.InputError, match=message):
        study(**changes)


@pytest.mark.slow
def test_methods_that_cannot_apply_or_diverge_say_so():
    X = np.random.default_rng(0).normal(size=(40, 100))
    assert pcsg.cosamp(X, X[:, 0], 14).status == pcsg.Status.NOT_APPLICABLE
    fit = pcsg.amp(X + 3, X[:, 0] + 3)
    assert fit.status == pcsg.Status.DIVERGED and np.isfinite(fit.theta).all()


@pytest.mark.long
def test_basis_pursuit_is_a_linear_programme_and_crosses_on_the_theorys_curve(optimized):
    design, truth = {"kind": "gaussian", "episodes": 100}, {"kind": "normal", "k": [32, 36, 40, 44]}
    changes = {"methods": ["basis_pursuit"], "library": {"size": 200}, "replicates": 400}
    result = pcsg.run_study(study(design=design, truth=truth, **changes))
    crossing = result.threshold(0.5, "k", "recovered")["threshold"].item()
    assert pcsg.theory.l1_transition(crossing / 200) == pytest.approx(0.5, abs=0.01)
    for number in range(40):
        replay = result.replay(number, k=40)
        X, costs = replay.X.astype(float), np.tile(np.linalg.norm(replay.X, axis=0), 2)
        parts = linprog(costs, A_eq=np.hstack([X, -X]), b_eq=X @ replay.theta).x
        found = replay.methods["basis_pursuit"].theta
        np.testing.assert_allclose(found, parts[:200] - parts[200:], atol=1e-3)


@pytest.mark.long
def test_cr_sparses_table_is_reproduced(optimized):
    spec = pcsg.Study.from_toml(ROOT / "experiments/claims/cr_sparse.toml")
    rows = pcsg.run_study(spec).summary.set_index(["method", "k"])["p_recovered"]
    for name, shares in {
        "niht": (0.998, 0.824, 0.222),
        "subspace_pursuit": (1, 0.978, 0.622),
    }.items():
        for ours, theirs in zip(rows[name], shares, strict=True):
            pooled = (ours + theirs) / 2
            assert abs(ours - theirs) <= 3 * np.sqrt(pooled * (1 - pooled) * 2 / 500)
