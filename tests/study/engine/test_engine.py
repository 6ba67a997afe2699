import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.linear_model import orthogonal_mp

import pcsg_jax as pcsg
from pcsg_jax.device import mapping, pool
from pcsg_jax.study.engine.group import CellGroup
from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.store.blocks import STATUS_NAMES
from tests.conftest import small_study
from tests.csg import oracle


def run(**changes):
    return pcsg.run_study(small_study(**changes))


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "episodes", "published"),
    [(4, 56, 0.996), (8, 96, 0.993), (12, 136, 0.990), (8, 64, 0.871)],
)
def test_published_omp_recovery(k, episodes, published, optimized):
    study = pcsg.Study(
        replicates=3000,
        methods=["bgcp"],
        library={"agents": 256, "max_size": 1},
        design={"kind": "gaussian", "episodes": episodes},
        truth={"k": k, "low": 1, "high": 1},
        noise={"sigma": 0},
    )
    error = np.sqrt(published * (1 - published) * (1 / 3000 + 1 / 10_000))
    assert pcsg.run_study(study).summary["p_support"].item() == pytest.approx(
        published, abs=3 * error
    )


@pytest.mark.long
def test_bayesian_pursuit_closes_the_gap_that_bgcp_leaves(optimized):
    changes = {
        "library": {"agents": 14, "max_size": 3},
        "design": {"episodes": [100, 150, 250, 1000]},
    }
    summary = run(replicates=2000, methods=["bayes"], truth={"k": [6, 0]}, **changes).summary
    assert np.all(summary.query("k == 6")["p_support"] >= [0.70, 0.90, 0.97, 0.97])
    assert np.all(summary.query("k == 0")["p_support"] >= 0.95)


@pytest.mark.parametrize(
    "structure", [{}, {"cover": "partition"}, {"rule": "contained", "team_size": 3, "teams": 1}]
)
def test_records_match_an_independent_replay(structure):
    result = run(
        replicates=12, design={"episodes": 24}, truth={"signs": "mixed"}, structure=structure
    )
    rules = {"agents": 6, "cover": "packing"} | structure
    for record in result.replicates.itertuples():
        replay = result.replay(record.replicate)
        X, truth, method, library = (
            replay.X,
            replay.theta,
            replay.methods[record.method],
            list(replay.library),
        )
        assert method.as_recorded
        if record.method == "bgcp":
            centred = X - X.mean(axis=0)
            omp = orthogonal_mp(
                centred / np.linalg.norm(centred, axis=0).clip(1e-9),
                replay.Y - replay.Y.mean(),
                n_nonzero_coefs=3,
            )
            np.testing.assert_allclose(
                centred @ method.theta,
                centred / np.linalg.norm(centred, axis=0).clip(1e-9) @ omp,
                atol=1e-4,
            )
        best = oracle.all_welfares(library, truth, **rules)[0]
        assert oracle.check_structure(
            method.structure, library, method.theta, **rules
        ) == pytest.approx(oracle.all_welfares(library, method.theta, **rules)[0])
        assert record.gap == pytest.approx(
            best - oracle.check_structure(method.structure, library, truth, **rules), abs=1e-6
        )
        assert record.error_l1 == pytest.approx(np.abs(method.theta - truth).sum(), rel=1e-5)
        assert record.false_positives == np.sum((method.theta != 0) & (truth == 0))
        assert record.support == np.array_equal(method.theta != 0, truth != 0)


def test_summary_and_differences_match_the_replicates(result):
    rows = result.replicates.query("episodes == 24")
    bgcp, epc = (rows[rows["method"] == name] for name in ("bgcp", "epc"))
    row, interval = (
        result.summary.iloc[0],
        binomtest(int(bgcp["support"].sum()), 300).proportion_ci(method="wilson"),
    )
    assert (row["p_support_low"], row["p_support_high"]) == pytest.approx(interval)
    assert (row["gap_mean"], row["gap_se"]) == pytest.approx(
        (bgcp["gap"].mean(), bgcp["gap"].sem())
    )
    difference, paired = (
        result.differences.iloc[0],
        pd.Series(bgcp["gap"].values - epc["gap"].values),
    )
    assert difference["gap_diff_high"] == pytest.approx(
        paired.mean() + 1.96 * paired.sem(), rel=1e-3
    )
    assert (
        difference["p_optimal_diff_low"]
        < bgcp["optimal"].mean() - epc["optimal"].mean()
        < difference["p_optimal_diff_high"]
    )
    assert (
        result.to_xarray()["p_support"].sel({"method": "bgcp", "episodes": 24}) == row["p_support"]
    )
    assert result.to_xarray(replicates=True)["gap"].shape == (2, 2, 300)


@pytest.mark.slow
def test_blocks_threads_grid_and_methods_change_no_result(result, monkeypatch):
    monkeypatch.setattr(pool, "core_count", lambda: 3)
    other = pcsg.run_study(
        small_study(methods=["bgcp"], design={"episodes": [48, 30, 24]}), block_size=7
    )
    for episodes in (24, 48):
        ours, theirs = (
            r.replicates.query(f"method == 'bgcp' and episodes == {episodes}")
            for r in (result, other)
        )
        pd.testing.assert_frame_equal(
            ours.reset_index(drop=True), theirs.reset_index(drop=True), check_exact=True
        )
    assert not run(seed=1).summary.equals(result.summary)


@pytest.mark.slow
def test_vmap_tiles_agree_with_the_single_function(result, monkeypatch):
    monkeypatch.setenv("PCSG_TILES_ONLY", "1")
    tiled = run()
    np.testing.assert_allclose(
        tiled.replicates["best_welfare"], result.replicates["best_welfare"], rtol=1e-6
    )
    np.testing.assert_allclose(tiled.summary["p_support"], result.summary["p_support"], atol=0.01)


@pytest.mark.slow
def test_out_of_memory_halves_the_batch(result, monkeypatch):
    fit = CellGroup.fit

    def cramped(self, cells, methods, numbers, rows, most=256):
        if len(numbers) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return fit(self, cells, methods, numbers, rows)

    monkeypatch.setattr(CellGroup, "fit", cramped)
    pd.testing.assert_frame_equal(run().summary, result.summary)
    monkeypatch.setattr(CellGroup, "fit", lambda s, *a: cramped(s, *a, most=0))
    with pytest.raises(pcsg.InputError, match="One replicate alone"):
        run()


def test_lapack_is_never_given_a_stack_of_matrices_on_the_cpu():
    def tile(function):
        arguments = None, None, jnp.eye(3), jnp.ones((8, 3, 3))
        return mapping._staged(*arguments, function=function, tile=4, may_fuse=True).function.args[
            1
        ]

    assert tile(lambda shared, own: jnp.linalg.solve(own, shared)) == 1
    assert tile(lambda shared, own: jnp.linalg.solve(shared, own)) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        pytest.param({"kind": "gaussian"}, marks=pytest.mark.long),
        pytest.param({"kind": "bernoulli", "p": 0.2, "q": 4}, marks=pytest.mark.long),
        pytest.param({"kind": "allocation", "q": 2}, marks=pytest.mark.long),
        {"kind": "attendance"},
    ],
    ids=lambda design: design["kind"],
)
def test_the_study_kernel_lowers_for_accelerators(design):
    study = small_study(design=design, methods=["bgcp", "bayes", "fista", "ols", "ridge", "epc"])

    def lowered():
        points = [Simulator(study.cells[0]).point(method) for method in study.methods]

        def kernel(numbers):
            return [jax.vmap(point.steps)(numbers) for point in points]

        return jax.export.export(jax.jit(kernel), platforms=["cuda", "tpu"])(jnp.arange(32))

    with pool.as_on_accelerator(True):
        text = lowered().mlir_module()
    assert "callback" not in text
    assert "stablehlo.scatter" in text  # which only an accelerator's form of `spread` has


@pytest.mark.slow
@pytest.mark.parametrize("redraw", [True, False])
def test_every_method_runs_and_inapplicable_ones_are_counted_apart(redraw):
    methods = ["bgcp", "bayes", "ista", "ols", "ridge", "epc"]
    design = {"kind": "rademacher", "episodes": [16, 64], "redraw": redraw}
    result = run(replicates=40, methods=methods, design=design, noise={"sigma": 0.1})
    summary = result.summary.set_index(["episodes", "method"])
    assert summary.loc[(16, "ols"), ["not_applicable", "scored"]].tolist() == [40, 0]
    assert np.isnan(summary.loc[(16, "ols"), "p_optimal"])
    assert (summary.loc[64].drop("epc")["error_l2_mean"] < 0.2).all()
    assert (
        np.array_equal(result.replay(0, episodes=64).X, result.replay(1, episodes=64).X) != redraw
    )


def test_no_true_coalition_and_one_agent():
    assert run(truth={"k": 0}).summary["p_optimal"].tolist() == [1, 1, 1, 1]
    summary = run(replicates=20, library={"agents": 1}, truth={"k": 1}).summary
    assert summary["p_support"].tolist() == [1, 1, 1, 1]


def test_a_tie_is_not_a_miss():
    truth = {
        "kind": "fixed",
        "k": None,
        "coalitions": [[0], [1], [0, 1]],
        "values": [0.1, 0.2, 0.3],
    }
    summary = run(
        methods=["ols"], truth=truth, design={"episodes": 64}, noise={"sigma": 1e-3}
    ).summary
    assert summary["p_optimal"].item() == 1


def test_bgcp_is_told_each_replicates_own_k():
    rows = run(methods=["bgcp"], truth={"kind": "spike_slab"}, design={"episodes": 64}).replicates
    assert rows["iterations"].nunique() > 4
    assert (rows["false_positives"] == rows["false_negatives"]).all()


def test_variants_and_option_axes_see_the_same_data(result):
    summary = run(methods=["bgcp"], options={"long": {"method": "bgcp", "k_max": [3, 5]}}).summary
    assert summary["method"].tolist() == ["bgcp", "long", "long"] * 2
    assert summary["gap_mean"][0] == summary["gap_mean"][1] == result.summary["gap_mean"][0]
    assert summary.query("k_max == 5")["p_support"].max() == 0


def test_own_estimators_and_designs_join_a_study():
    def normal_equations(X, y, floor):
        theta = jnp.linalg.solve(X.T @ X, X.T @ y)
        return jnp.where(jnp.abs(theta) > floor, theta, 0)

    def shifted(key, episodes, coalitions):
        return 1 + jax.random.normal(key, (episodes, coalitions))

    options = {"normal_equations": {"floor": 0.5}}
    result = run(
        replicates=30,
        methods=[normal_equations],
        design={"kind": shifted, "episodes": 90},
        options=options,
    )
    assert result.summary[["method", "p_support"]].values.tolist() == [["normal_equations", 1]]
    assert result.replay(3).X.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_float64_sees_the_same_data(result):
    double = run(dtype="float64")
    np.testing.assert_allclose(
        double.replicates["best_welfare"], result.replicates["best_welfare"], rtol=1e-6
    )
    assert double.replay(0, episodes=24).methods["bgcp"].theta.dtype == np.float64


def test_stored_status_names_follow_the_enum():
    assert tuple(status.name.lower() for status in pcsg.Status) == STATUS_NAMES
