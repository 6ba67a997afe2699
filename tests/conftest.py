import os
import subprocess
import sys
from pathlib import Path

import pytest

import pcsg_jax as pcsg

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"

CASES = SHARED.parent / "cases"

needs_data = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")

SPEC = """
replicates = 300
methods = ["bgcp", "epc"]

[library]
agents = 6
max_size = 2

[design]
kind = "attendance"
episodes = [24, 48]

[truth]
k = 3

[noise]
sigma = 0.5
"""


def small_study(**changes):
    """One set of shapes for most tests, so that they share compiled code."""
    import tomllib

    spec = tomllib.loads(SPEC)
    for key, value in changes.items():
        spec[key] = spec.get(key, {}) | value if isinstance(value, dict) else value
    return pcsg.Study(**spec)


def command(*arguments):
    return [sys.executable, "-m", "pcsg_jax", *map(str, arguments)]


def run_cli(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=300, **options
    )


@pytest.fixture
def spec_file(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture
def compilations(monkeypatch):
    """The name of each program that XLA compiles, in a process that knows none of ours yet."""
    import jax

    from pcsg_jax.device import programs

    names = []

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    monkeypatch.setenv("PCSG_CACHE", "off")
    monkeypatch.setattr(programs, "_programs", {})
    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


_OPTIMIZED_PROGRAMS = {}


@pytest.fixture
def optimized(monkeypatch):
    from pcsg_jax.device import programs

    flags = os.environ["XLA_FLAGS"].replace("--xla_backend_optimization_level=0", "")
    monkeypatch.setenv("XLA_FLAGS", flags.strip())
    monkeypatch.setattr(programs, "_programs", _OPTIMIZED_PROGRAMS)


@pytest.fixture(autouse=True, scope="session")
def cards():
    """With PCSG_TEST_CARDS, every test runs on so many simulated cards."""
    if not (count := int(os.environ.get("PCSG_TEST_CARDS", 0))):
        yield
        return
    import jax

    from pcsg_jax.device.simulated import simulated_accelerator

    assert len(jax.devices()) == count
    with simulated_accelerator():
        yield
