import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import pcsg_jax as pcsg
from experiments.benchmarks.rare import orthogonal_study
from pcsg_jax.cli.main import app
from pcsg_jax.model.noises import NOISES
from pcsg_jax.study.rare import moves, splitting
from tests.conftest import small_study

pytestmark = pytest.mark.slow

FORMAT_1 = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("chance", [1e-4, 1e-9])
def test_an_orthogonal_design_has_a_closed_form(chance, optimized, tmp_path):
    result = pcsg.rare(orthogonal_study(chance), tmp_path)
    row = result.summary.iloc[0]
    assert row["p_fail_low"] < chance < row["p_fail_high"] < 2 * row["p_fail_low"]
    assert row["plain_fits"] == pytest.approx(
        1 / row["p_fail"] / row["relative_error"] ** 2, rel=0.01
    )
    case = pcsg.load(tmp_path).replay(2)
    assert set(np.argsort(-np.abs(case.Y @ case.X))[:3]) != set(np.flatnonzero(case.theta))
    assert case.methods["bgcp"].as_recorded


@pytest.mark.long
def test_it_agrees_with_plain_monte_carlo_and_replays_from_a_folder(spec_file, tmp_path, optimized):
    spec = spec_file.read_text().replace('"epc"', '"fista"').replace("[24, 48]", "64")
    spec = spec.replace("k = 3", "k = 1") + '[options.fista]\nkeep = "k"'
    spec_file.write_text(spec)

    def run(*arguments):
        return json.loads(CliRunner().invoke(app, [*map(str, arguments), "--json"]).stdout)

    rows = run("rare", spec_file, "--out", tmp_path / "rare")["summary"]
    plain = pcsg.run_study(pcsg.Study.from_toml(spec_file, replicates=200_000)).summary
    for row, (_, other) in zip(rows, plain.iterrows(), strict=True):
        assert row["p_fail_low"] < 1 - other["p_support_low"] < 0.01
        assert row["p_fail_high"] > 1 - other["p_support_high"]
    case = run("replay", tmp_path / "rare", "--failed", "fista")
    assert np.argmax(case["theta"]) != np.argmax(
        np.abs(case["methods"]["fista"]["theta"])
    ) or not any(case["methods"]["fista"]["theta"])
    spec_file.write_text("seed = 1" + spec)
    assert "lacks" in run("rare", spec_file, "--out", tmp_path / "rare")["error"]


def test_an_interrupted_run_resumes_and_an_interrupted_rerun_loses_no_row(
    tmp_path, monkeypatch, optimized
):
    design, truth = {"kind": "matrix", "file": np.eye(32)}, {"k": 3, "low": 1, "high": 1}
    study = pcsg.Study(methods=["bgcp"], design=design, truth=truth, noise={"sigma": [0.3, 0.35]})
    estimate = splitting.Splitter.estimate

    def run(estimates, **options):
        allowed = iter(range(estimates))

        def counted(*arguments):
            if next(allowed, None) is None:
                raise KeyboardInterrupt
            return estimate(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(splitting.Splitter, "estimate", counted)
            return pcsg.rare(study, tmp_path, **options)

    with pytest.raises(KeyboardInterrupt):
        run(1)
    with pytest.warns(UserWarning, match="1 of its 2 rows"):
        assert not pcsg.load(tmp_path).finished
    assert run(1).rows == run(0).rows == pcsg.rare(study).rows
    with pytest.raises(KeyboardInterrupt):
        run(1, error=0.3)
    stored = pcsg.load(tmp_path)
    assert len(stored.rows) == 2 and stored.replay(0, sigma=0.35).methods["bgcp"].as_recorded


def test_a_folder_of_format_1_opens_and_is_kept_while_it_is_estimated_again(tmp_path, optimized):
    with pytest.warns(UserWarning, match="Run rare again"):
        stored = pcsg.load(FORMAT_1)
    assert stored.finished and stored.replay(0, episodes=16).methods["bgcp"].as_recorded
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    with pytest.warns(UserWarning, match="predate a correction"):
        again = pcsg.rare(pcsg.Study(**stored.spec), folder)
    assert (again.wanted, pcsg.load(folder).corrections) == (stored.wanted, [])
    for old, new in zip(stored.rows, again.rows, strict=True):
        assert old["p_fail_low"] < new["p_fail"] < old["p_fail_high"]
    for path in FORMAT_1.iterdir():
        assert (folder / "superseded" / "1" / path.name).read_bytes() == path.read_bytes()


def test_it_gives_no_number_where_nothing_can_move(optimized):
    spec = orthogonal_study(0.1).spec | {"noise": {"sigma": 0}}
    spec["design"] = {"kind": "matrix", "file": np.eye(32)}
    with pytest.warns(UserWarning, match="the chains do not move"):
        row = pcsg.rare(pcsg.Study(**spec)).summary.iloc[0]
    assert row["status"] == "stuck" and np.isnan(row["p_fail"])


@pytest.mark.slow
def test_where_chains_cannot_move_a_common_failure_is_counted_plainly():
    spec = {"library": {"agents": 5, "max_size": 2}, "truth": {"k": 1}, "noise": {"sigma": 0}}
    design = {"kind": "attendance", "episodes": 40, "p": 0.85}
    study = pcsg.Study(methods=["bgcp"], design=design, replicates=20_000, **spec)
    row, plain = pcsg.rare(study).rows[0], pcsg.run_study(study).summary.iloc[0]
    assert row["status"] == "ok"
    assert row["p_fail_low"] < 1 - plain["p_support"] < row["p_fail_high"]


def test_it_gives_no_number_where_runs_disagree():
    def run(share, acceptance=0.3):
        return splitting.Run(np.array([0.4, share]), np.array([[1, acceptance, 0.3, 0]]), None, 0)

    assert splitting._combined([run(0.3)] * 12, 0, 0).probability == pytest.approx(0.12)
    for runs, status in [
        ([run(0.01)] * 11 + [run(0.9)], "disagree"),
        ([run(0.3)] * 8 + [run(0)] * 4, "disagree"),
        ([run(0.3, acceptance=0.001)] * 12, "stuck"),
    ]:
        found = splitting._combined(runs, 0, 0)
        assert found.status == status and np.isnan(found.probability)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "cannot take epc"),
        ({"methods": ["fista"]}, 'keep = "k"'),
        ({"methods": ["bgcp"], "options": {"bgcp": {"k_max": 4}}}, "k_max"),
        (
            {"methods": ["bgcp"], "truth": {"kind": lambda _, m: jnp.ones(m), "k": None}},
            "truth.kind",
        ),
    ],
)
def test_what_has_no_margin_or_move_is_refused_by_name(changes, message):
    with pytest.raises(pcsg.InputError, match=message):
        pcsg.rare(small_study(**changes))


@pytest.mark.parametrize("name", NOISES)
def test_each_noise_can_be_made_from_normal_numbers(name):
    normals = np.random.default_rng(0).normal(size=(2, 30_000)).astype(np.float32)
    options = {"df": 4.0} if name == "student_t" else {}
    made = moves.FROM_NORMALS[NOISES[name]](*normals, **options)
    assert stats.ks_2samp(made, NOISES[name](jax.random.key(0), 30_000, **options)).pvalue > 1e-3


@pytest.mark.parametrize("truth", [{"signs": "mixed"}, {"kind": "spike_slab"}])
def test_moves_keep_the_truths_distribution(truth):
    model = small_study(truth=truth).cells[0].data_model()

    def walked(key):
        def step(theta, key):
            return moves.move_truth(model, key, theta, 0.6), None

        start = model.truth.draw(key)
        return start, jax.lax.scan(step, start, jax.random.split(jax.random.fold_in(key, 99), 40))[
            0
        ]

    start, end = map(
        np.asarray, jax.jit(jax.vmap(walked))(jax.random.split(jax.random.key(0), 4000))
    )
    assert stats.ks_2samp(start[start != 0], end[end != 0]).pvalue > 1e-3
    assert stats.chisquare(np.count_nonzero(end, axis=0)).pvalue > 1e-3
    assert np.mean((start != 0) != (end != 0)) > 0.05
