"""The manual and the notebooks run, at a reduced size; and every public name is documented."""

import ast
import inspect
import json
import re
import shlex
import shutil

import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import pcsg_jax as pcsg
from pcsg_jax.cli.main import app
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def reduced(monkeypatch, tmp_path):
    """In a scratch copy, where studies are few, noisy and of the other tests' shapes."""
    build = pcsg.Study._build

    def shrunk(study, spec, *arguments):
        library = {"agents": 6, "max_size": 2} if "agents" in spec["library"] else {"size": 21}
        if spec["library"].get("max_size") == "all":
            library["max_size"] = "all"
        changes = {"replicates": 3, "library": library}
        if "expander" in spec["design"]["kind"]:  # whose usual degree needs more rows
            changes["design"] = spec["design"] | {"degree": 2}
        if "sigma" in spec.get("noise", {}):  # so that failures are not rare
            changes["noise"] = {"sigma": 9.0}
        build(study, spec | changes, *arguments)

    monkeypatch.setattr(pcsg.Study, "_build", shrunk)
    for name, value in (("_FEWEST_REPLICATES", 8), ("_RARE_OUTCOMES", 1), ("_MOST_FITS", 8)):
        monkeypatch.setattr(f"pcsg_jax.study.plan.run.{name}", value)
    monkeypatch.setattr("pcsg_jax.study.rare.splitting._FIRST_RUNS", 2)
    for folder in ("examples", "experiments"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), anchor


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks_run(page, reduced):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^pcsg (.*)", code, re.M) if language == "sh" else ():
            done = CliRunner().invoke(app, shlex.split(line, comments=True), catch_exceptions=False)
            assert done.exit_code == 0, done.output


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_a_picture(path, reduced, monkeypatch):
    (reduced / "notebooks").mkdir()
    monkeypatch.chdir(reduced / "notebooks")
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells = [c for c in json.loads(path.read_bytes())["cells"] if c["cell_type"] == "code"]
    names = {}
    for cell in cells:
        *steps, last = ast.parse(
            re.sub(r"replicates = \d+", "replicates = 4", "".join(cell["source"]))
        ).body
        exec(compile(ast.Module(steps, []), path.name, "exec"), names)
        assert isinstance(last, ast.Expr), "each cell ends by showing something"
        shown = eval(compile(ast.Expression(last.value), path.name, "eval"), names)
        assert isinstance(shown, Figure) or shown._repr_html_()

    outputs = json.dumps([cell["outputs"] for cell in cells])
    assert all(cell["outputs"] for cell in cells)
    assert "image/png" in outputs
    assert not re.search(r"[ \"'(]/(tmp|home|work|root|Users)/|Traceback|Warning", outputs)
    assert path.stat().st_size < 250_000


@pytest.mark.parametrize("module", [pcsg, pcsg.theory, pcsg.sklearn], ids=lambda m: m.__name__)
def test_every_public_function_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    assert all(each.__doc__ for each in public.values())
    assert not [
        n for n, each in public.items() if inspect.isfunction(each) and ">>>" not in each.__doc__
    ]
