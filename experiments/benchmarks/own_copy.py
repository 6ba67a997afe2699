"""Workload Q: a user's estimator is as fast as a built-in one."""

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import pcsg_jax as pcsg
from experiments.benchmarks.harness import Comparison, Side, Target, compare, require
from experiments.benchmarks.workloads import workload_a_study
from pcsg_jax.estimators import bgcp

_REPLICATES = 200_000


def copy_of_bgcp() -> Any:
    """Its source as a module outside the package, which imports from the public toolkit alone."""
    source = Path(bgcp.__file__).read_text("utf-8")
    module = sys.modules.setdefault("my_bgcp", ModuleType("my_bgcp"))
    exec(re.sub(r"from pcsg_jax\S* import", "from pcsg_jax.toolkit import", source), vars(module))
    return replace(module.BGCP, name="my_bgcp")


def workload_q(rounds: int) -> Iterator[Comparison]:
    def side(name: str, method: Any) -> Side:
        study = workload_a_study(_REPLICATES, method, solve=False)
        return Side(name, lambda: pcsg.run_study(study).summary["p_support"].item(), _REPLICATES)

    def agree(ours: float, theirs: float) -> str:
        return require(ours == theirs, f"exact support {ours:.3f} and {theirs:.3f}")

    sides = side("ours", copy_of_bgcp()), side("the built-in `bgcp`", "bgcp")
    yield compare("Q: a copy of `bgcp.py`", *sides, Target(0.8, 1), agree, rounds)
