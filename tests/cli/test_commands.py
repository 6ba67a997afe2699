import json
import os
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pcsg_jax.cli.main import app
from tests.conftest import SPEC, run_cli
from tests.learning.test_learn import simulated

HOSTILE = "=<b>&[red]$x_$"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def invoke(*arguments, code=0):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


def as_json(*arguments):
    return json.loads(invoke(*arguments, "--json").stdout)


def test_study_replay_and_report(spec_file, tmp_path):
    out = tmp_path / "results" / "study"
    forecast = as_json("study", spec_file, "--dry-run")
    assert (len(forecast["cells"]), forecast["fits_missing"], out.exists()) == (2, 1200, False)
    assert "exact support" in invoke("study", spec_file).stdout
    assert "0 are still to do" in invoke("study", spec_file, "--dry-run").stdout
    summary = pd.read_csv(out / "summary.csv")
    assert [row["p_support"] for row in as_json("study", spec_file)["summary"]] == pytest.approx(
        summary["p_support"].tolist()
    )
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")

    replay = as_json(
        "replay", out, "--failed", "bgcp", "--cell", "episodes=24", "--save", "one.npz"
    )
    assert np.any(
        (np.array(replay["methods"]["bgcp"]["theta"]) != 0) != (np.array(replay["theta"]) != 0)
    )
    assert np.load("one.npz")["X"].shape == (24, 21)
    assert "true value" in invoke("replay", out, "--replicate", 0, "--cell", "episodes=48").stdout
    assert "episodes=24" in invoke("replay", out, "--replicate", 0, code=2).stderr
    assert as_json("report", out) == {"report": str(out / "report.html"), "finished": True}


@pytest.mark.slow
def test_users_text_stays_text(spec_file):
    variant = f'\n[options."{HOSTILE}"]\nmethod = "bgcp"\n'
    spec_file.write_text(SPEC.replace("sigma = 0.5", "sigma = [0.5, 1]") + variant)
    assert HOSTILE in invoke("study", spec_file, "--out", "out").stdout
    assert "'" + HOSTILE in set(pd.read_csv("out/summary.csv")["method"])
    invoke("report", "out", "--out", "page.html")

    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            assert all(
                value.startswith("data:") for key, value in attributes if key in ("src", "href")
            )

        def handle_data(self, data):
            texts.append(data)

    tags, texts = [], []
    Page().feed((spec_file.parent / "page.html").read_text())
    assert ("b" in tags, tags.count("img"), HOSTILE in texts) == (False, 2, True)


@pytest.mark.slow
def test_plan_and_check(spec_file):
    methods = as_json(
        "plan", spec_file, "--target", 0.5, "--max-episodes", 64, "--replicates", 400
    )["methods"]
    assert methods["bgcp"]["low"] <= methods["bgcp"]["episodes"] <= methods["bgcp"]["high"]
    assert methods["epc"]["episodes"] is None
    assert "Most confusable" in invoke("check", spec_file).stdout
    assert len(as_json("check", spec_file)["cells"]) == 2


@pytest.mark.slow
def test_learn_and_check_a_log(tmp_path):
    simulated().rename(columns={"d": HOSTILE}).to_csv("log.csv")
    learned = as_json("learn", "log.csv", "--payoff", "y", "--bootstrap", 10, "--plot", "found.png")
    assert [row["members"] for row in learned["coalitions"]] == [["a", "b"], ["b", "c"], [HOSTILE]]
    assert (learned["structure"], learned["intercept"]) == (
        [[HOSTILE], ["a", "b"]],
        pytest.approx(1000, abs=0.2),
    )
    assert (tmp_path / "found.png").stat().st_size > 1000
    printed = invoke("learn", "log.csv", "--payoff", "y", "--bootstrap", 10).stdout
    assert all(text in printed for text in ("a column per agent", "an unnamed index", HOSTILE))
    assert as_json("check", "log.csv", "--k", 2)["cells"][0]["k"] == 2


def test_learn_writes_every_coalition_but_never_over_its_log():
    simulated().rename(columns={"d": HOSTILE}).to_csv("log.csv", index=False)
    learned = as_json("learn", "log.csv", "--payoff", "y", "--minimize", "--out", "all.csv")
    assert (learned["reliable"], learned["best_team"]["members"]) == (True, ["b", "c"])
    assert list(pd.read_csv("all.csv")["members"]) == ["a+b", "b+c", f"'{HOSTILE}"]
    assert (
        "overwrite"
        in invoke("learn", "log.csv", "--payoff", "y", "--out", "log.csv", code=2).stderr
    )


@pytest.mark.slow
def test_next_starts_a_log_and_carries_it_on(tmp_path):
    log, arguments = (
        tmp_path / "log.csv",
        ["next", "log.csv", "--payoff", "y", "--agents", "a,b,c,d"],
    )
    for _ in range(2):
        header, *rows = invoke(*arguments, "--count", 8).stdout.splitlines()
        filled = "".join(f"{row}{3 * int(row[0]) + 0.01 * n}\n" for n, row in enumerate(rows))
        log.write_text((log.read_text() if log.exists() else f"{header}\n") + filled)
    assert as_json("learn", log, "--payoff", "y")["structure"] == [["a"]]
    for episode in as_json(*arguments, "--from", log, "--count", 3)["episodes"]:
        assert episode["predicted"] == pytest.approx(3 * ("a" in episode["members"]), abs=0.2)
    assert "overwrite the input" in invoke(*arguments, "--out", log, code=2).stderr


def test_example_writes_its_files_and_overwrites_nothing(tmp_path):
    (tmp_path / "quickstart.toml").write_text("mine")
    assert as_json("example") == {"written": ["simulated_shifts.csv"], "kept": ["quickstart.toml"]}
    assert (tmp_path / "quickstart.toml").read_text() == "mine"
    assert len(pd.read_csv("simulated_shifts.csv")) == 300


def test_output_survives_a_stream_that_is_not_utf_8(tmp_path):
    (tmp_path / "game").write_text("members,value\nα+β,2\n", "utf-8")
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "α+β" in run_cli("solve", "game", env=narrow, encoding="utf-8").stdout


def test_solve(tmp_path):
    (tmp_path / "game").write_text("members,value\na+b,2\nb+c,3\nd,1\n")
    best = as_json("solve", "game", "--k-best", 2)
    assert [best[key] for key in ("structure", "welfare", "optimal", "bound")] == [
        [["b", "c"], ["d"]],
        4,
        True,
        4,
    ]
    assert best["runners_up"][0]["welfare"] == 3
    assert "Welfare 6 (optimal)" in invoke("solve", "game", "--rule", "contained").stdout
    assert "No partition exists" in invoke("solve", "game", "--cover", "partition", code=2).stderr
    assert "read as cats" in invoke("solve", "game", "--format", "cats", code=2).stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["study"],
        ["plan"],
        ["check"],
        ["solve"],
        ["report"],
        ["learn", "--payoff", "y"],
        ["next", "--payoff", "y"],
        ["replay", "--replicate", 0],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_missing_input_exits_2_with_one_json_object(arguments):
    done = invoke(*arguments, "nowhere", "--json", code=2)
    assert "nowhere" in json.loads(done.stdout)["error"]
    assert done.stderr.startswith("Error: ")


def test_next_refuses_a_count_before_it_reads_the_log():
    done = invoke("next", "nowhere", "--payoff", "y", "--count", 1001, code=2)
    assert "count must be from 1 to 1,000, not 1001" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["study", "spec", "--wrong"], "--wrong"),
        (["--wrong"], "--wrong"),
        (["stdy"], "stdy"),
        (["study"], "Missing argument"),
        (["study", "spec", "--replicates", "many"], "--replicates"),
        (["study", "spec", "--shard", "3"], "I/N"),
        (["study", "spec", "--time-limit", "0"], "above 0 seconds"),
    ],
)
def test_a_wrong_command_line_gets_one_json_object_too(arguments, cause):
    assert cause in json.loads(invoke(*arguments, "--json", code=2).stdout)["error"]


def test_the_exit_code_tells_a_stopped_shard_from_one_that_is_done(spec_file):
    arguments = "study", spec_file, "--out", "out", "--shard", "2/3", "--json"
    stopped = invoke(*arguments, "--time-limit", 1e-9, code=75)
    assert json.loads(stopped.stdout)["missing_shards"] == [1, 2, 3]
    assert "the same command resumes" in stopped.stderr
    done = json.loads(invoke(*arguments).stdout)
    assert (done["finished"], done["missing_shards"]) == (False, [1, 3])


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        ('kind = "normal"', "Did you mean 'gaussian'"),
        ("[options.posterior]\ndraws = 1000000000", "options.posterior.draws"),
        ("[options.posterior]\nchains = 250000\ndraws = 1000000", "Lower chains"),
    ],
)
def test_a_refused_spec_names_its_true_cause(added, cause, spec_file):
    spec = SPEC.replace('"epc"', '"posterior"').replace("agents = 6", "agents = 40")
    spec_file.write_text(spec + added)
    assert cause in invoke("study", spec_file, code=2).stderr


def test_an_empty_payoff_column_is_named(tmp_path):
    (tmp_path / "log.csv").write_text("a,b,y\n1,0,\n0,1,\n1,1,\n")
    assert "no payoff in column 'y'" in invoke("learn", "log.csv", "--payoff", "y", code=2).stderr


@pytest.mark.slow
def test_next_says_that_its_log_is_missing():
    assert "lgo.csv does not exist" in invoke("next", "lgo.csv", "--agents", "a,b,c").stderr


def test_the_hint_at_a_virtual_design_comes_once_before_any_work(spec_file, monkeypatch):
    monkeypatch.setattr("pcsg_jax.study.engine.worker.Worker.prepare", lambda *_: None)
    spec = 'methods = ["bgcp"]\n[library]\nsize = 2000\n[truth]\nk = 3\n'
    spec += '[design]\nkind = "gaussian"\nepisodes = [600, 1000]\n'
    for added, count in (("", 1), ("virtual = false", 0)):
        spec_file.write_text(spec + added)
        done = invoke("study", spec_file, "--time-limit", 1e-9, "--json", code=75)
        assert done.stderr.count("virtual = true") == count
        assert "virtual" not in done.stdout
