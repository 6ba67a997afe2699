"""Compile each method's study program for an A100, with no GPU present, and say what it needs.

Nothing is timed. The bytes returned depend on the data, so they are counted in a small run of the
same code on the CPU. `gpu_work.py` counts the fits and steps. The exit code is 1 if a program
stalls, returns more than it should, or throws much work away.
"""

import argparse
import re
import sys
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

from experiments import gpu_work
from experiments.benchmarks.workloads import workload_a_study
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.device.pool import as_on_accelerator
from pcsg_jax.device.programs import GPU_OPTIONS
from pcsg_jax.device.sizing import accelerator_bytes
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.study.engine.group import CellGroup
from pcsg_jax.study.engine.steps import take_step
from pcsg_jax.study.spec.virtual import VirtualCell

BATCH = 1024
MOST_SPARSE_BYTES = 200
SPARSE = ("bgcp", "bayes", "fista", "ista")
DESIGNS: dict[str, dict[str, Any]] = {
    "attendance": {"kind": "attendance"},
    "bernoulli": {"kind": "bernoulli", "p": 0.05},
    "capped": {"kind": "bernoulli", "p": 0.05, "q": 5},
    "allocation": {"kind": "allocation", "q": 4},
    "rademacher": {"kind": "rademacher"},
    "gaussian": {"kind": "gaussian"},
    "dct": {"kind": "dct"},
    "hadamard": {"kind": "hadamard"},
    "expander": {"kind": "expander"},
    "log": {"kind": "log", "file": "examples/simulated_shifts.csv", "members": ["crew"]},
    "virtual": {"kind": "gaussian", "virtual": True},
    "all": {"kind": "attendance"},  # of all coalitions
}
OPEN_LOOPS = {"lars": 3, "basis_pursuit": 3} | dict.fromkeys(
    ("bayes", "fista", "ista", "amp", "niht", "htp", "subspace_pursuit", "cosamp", "mcp", "scad"), 1
)  # every other method may have none
UNLISTED_LOOPS = {"virtual": 3, "all": 2}  # more, for every method
# On a virtual design, each further product Xθ needs a loop to draw the false columns that it reads.
VIRTUAL_PRODUCT_LOOPS = {"lars": 2, "basis_pursuit": 2, "amp": 1}

_TRIAL = 8
_VIRTUAL_TRIAL = 4  # on a CPU a virtual design's masked loops are slow: every turn draws a row
_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 42949672960  memory_bandwidth: 1555000000000
}
"""


class Needs(NamedTuple):
    peak_bytes: int
    estimated_bytes: int
    returned_bytes: float
    kernels: int
    open_loops: int


def needs(method: str, name: str, device: Any) -> Needs:
    """For the first stage of workload A with this method and design; OLS gets 512 episodes."""
    design = DESIGNS[name]
    changes: dict[str, Any] = {"design": design | {"episodes": 512 if method == "ols" else 256}}
    if "file" in design:
        changes["library"] = {"max_size": 3}
    if name in ("dct", "hadamard"):
        changes["library"] = {"size": 512}
        changes["structure"] = {}
    if name == "all":
        changes["library"] = {"agents": 60, "max_size": "all"}
    study = workload_a_study(1, method, **changes)
    group = CellGroup.of(study, 0, None)
    point = group.simulators[study.cells[0]].point(study.methods[0])
    (call, *_), steps, simulator = point.plan.stages, point.steps, group.simulators[point.cell]
    numbers = jax.ShapeDtypeStruct((BATCH,), np.int32)
    observed, truth = jax.eval_shape(jax.vmap(steps.draw), numbers)
    if is_virtual := isinstance(point.cell, VirtualCell):
        shape = BATCH, point.cell.capacities(call)[0]
        observed = observed._replace(revealed=jax.ShapeDtypeStruct(shape, np.int32))
    fitted = jax.eval_shape(jax.vmap(steps.fit), observed)
    programs = [
        _compiled(step, items, device)
        for step, items in (
            (steps.draw, numbers),
            (steps.fit, observed),
            (steps.score, (fitted, truth)),
        )
    ]
    text = "".join(program.as_text() for program in programs)
    loops = re.findall(r" (?:while|conditional)\(.*", text)
    trial = _VIRTUAL_TRIAL if is_virtual else _TRIAL
    return Needs(
        max(map(_peak_bytes, programs)),
        BATCH * accelerator_bytes(group.stored_bytes, group.working_bytes),
        _returned_bytes(partial(simulator.fit, study.methods), trial),
        len(re.findall(r" (?:fusion|custom-call)\(", text)),
        sum("known_trip_count" not in loop for loop in loops),
    )


_COMPILED: dict[str, Any] = {}


def _compiled(step: Any, items: Any, device: Any) -> Any:
    """Methods share their draws and scores, here as in a study."""

    def on_device(leaf: Any) -> Any:
        kind, sharding = jax.typeof(leaf), jax.sharding.SingleDeviceSharding(device)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    batch = jax.jit(jax.vmap(take_step, in_axes=(None, 0)))
    lowered = batch.lower(*jax.tree.map(on_device, (step, items)))
    if (text := lowered.as_text()) not in _COMPILED:
        _COMPILED[text] = lowered.compile(GPU_OPTIONS)
    return _COMPILED[text]


def _peak_bytes(program: Any) -> int:
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes


def _returned_bytes(program: Callable[..., Any], count: int) -> float:
    """For each replicate, through all stages."""
    device_get, sizes = jax.device_get, []

    def counted(tree: Any) -> Any:
        sizes.extend(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
        return device_get(tree)

    with patch("jax.device_get", counted):
        program(np.arange(count, dtype=np.int32), np.arange(count))
    return sum(sizes) / count


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help='methods, designs, or "work"; by default all')
    names = set(parser.parse_args().names)
    if unknown := names - {*ESTIMATORS, *DESIGNS, "work"}:
        parser.error(f"unknown {sorted(unknown)}; choose from {', '.join([*ESTIMATORS, *DESIGNS])}")
    missed = False
    if not names or "work" in names:
        for line, is_met in chain(gpu_work.fits_table(), [("", True)], gpu_work.steps_table()):
            print(line, flush=True)
            missed |= not is_met
        if names == {"work"}:
            return int(missed)
    topology = topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1")

    print(f"\nA batch of {BATCH:,} on an A100, JAX {jax.__version__}\n")
    print("| Design | Method | Peak memory | Allowed for | Bytes returned | Kernels | Open loops |")
    print("|---" * 7 + "|")
    for design in [name for name in DESIGNS if name in names] or DESIGNS:
        for method in [name for name in ESTIMATORS if name in names] or ESTIMATORS:
            record = ESTIMATORS[method]
            if not {"virtual": record.virtual, "all": record.column_prior}.get(design, True):
                continue
            with as_on_accelerator(True):
                found = needs(method, design, topology.devices[0])
            allowed = OPEN_LOOPS.get(method, 0) + UNLISTED_LOOPS.get(design, 0)
            allowed += VIRTUAL_PRODUCT_LOOPS.get(method, 0) if design == "virtual" else 0
            missed |= found.open_loops > allowed
            is_bounded = method in SPARSE and design not in UNLISTED_LOOPS
            missed |= is_bounded and found.returned_bytes > MOST_SPARSE_BYTES
            cells = (*map(describe_bytes, found[:2]), f"{found.returned_bytes:,.0f}", *found[3:])
            print(f"| {design} | {method} | {' | '.join(map(str, cells))} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
