import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter

import pytest

import pcsg_jax as pcsg
from tests.conftest import ROOT

LAYERS = [
    "common",
    "device",
    "model",
    "estimators",
    "fitting",
    "theory",
    "csg",
    "study",
    "learning",
    "io",
    "report",
    "cli",
]
HOST_LAYERS = LAYERS[LAYERS.index("csg") :]


def imported_by(layer):
    for path in (ROOT / "pcsg_jax" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{name.name}" for name in node.names)
            elif isinstance(node, ast.Import):
                yield from (name.name for name in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_a_later_one(layer):
    forbidden = set(LAYERS[LAYERS.index(layer) + 1 :])
    if layer in HOST_LAYERS:
        forbidden -= {"io", "report"}
    used = {name.split(".")[1] for name in imported_by(layer) if name.startswith("pcsg_jax.")}
    assert not used & forbidden


def imports_between(folder):
    """Pairs of the folder's own subfolders, the first of which imports the second."""
    prefix = ".".join(folder.relative_to(ROOT).parts)
    children = {child.name for child in folder.iterdir() if (child / "__init__.py").exists()}
    for child in children:
        for name in imported_by(folder.relative_to(ROOT / "pcsg_jax") / child):
            other = name.removeprefix(f"{prefix}.").partition(".")[0]
            if name.startswith(f"{prefix}.") and other in children - {child}:
                yield child, other


def test_no_folders_import_each_other_at_any_depth():
    for marker in (ROOT / "pcsg_jax").rglob("__init__.py"):
        graph = graphlib.TopologicalSorter()
        for importer, imported in imports_between(marker.parent):
            graph.add(importer, imported)
        graph.prepare()  # which raises on a cycle


def test_only_the_device_layer_asks_which_device_it_is():
    sources = (ROOT / "pcsg_jax").rglob("*.py")
    assert {path.parent.name for path in sources if "on_accelerator" in path.read_text()} == {
        "device"
    }


def test_one_class_name_means_one_thing():
    sources = (path.read_text() for path in (ROOT / "pcsg_jax").rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.slow
def test_importing_starts_no_back_end_and_changes_no_setting():
    code = """
import jax
before = dict(jax.config.values)
import pcsg_jax
[getattr(pcsg_jax, name) for name in dir(pcsg_jax)]
from jax._src import xla_bridge
print(all(jax.config.values[key] == before[key] for key in before))
print(xla_bridge.backends_are_initialized())
"""
    assert run(code).split() == ["True", "False"]


def test_help_and_solvers_import_no_jax():
    code = """
import sys, pcsg_jax.cli.main
print(any(name in sys.modules for name in ("numpy", "pandas", "jax")))
import pkgutil, importlib, pcsg_jax.csg, pcsg_jax.io
for package in pcsg_jax.csg, pcsg_jax.io:
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
print("jax" in sys.modules)
"""
    assert run(code).split() == ["False", "False"]


def test_a_star_import_needs_no_extra():
    assert not {"sklearn", "theory", "toolkit"} & set(pcsg.__all__)
