"""Run benchmarks, and print Markdown tables. The exit code is 1 if a target is missed."""

import argparse
import os
import platform
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

# Some hosts pin OpenBLAS to an old kernel, which would slow the peers.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)
# Some benchmarks start processes of their own, which must find room on a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def main() -> int:
    from experiments.benchmarks import (
        accuracy,
        designs,
        learning,
        limits,
        nonconvex,
        operators,
        own_copy,
        own_method,
        posterior,
        rare,
        scaling,
        searched_logs,
        solvers,
        sparse_recovery,
        startup,
        tracing,
        unlisted,
        workloads,
    )
    from experiments.benchmarks.harness import HEADER
    from pcsg_jax.device.choice import describe_hardware

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=[
            *"ABCDEFG",
            "H1",
            "H2",
            "H3",
            *"IJKLMNOPQRSTUVWX",
            "Z1",
            "Z2",
            "MCP",
            "pairs",
            "ridge",
            "best-team",
        ],
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        help="with csg/, pairs/, logs/ and landscapes/",
    )
    arguments = parser.parse_args()
    ratios = {letter: getattr(workloads, f"workload_{letter.lower()}") for letter in "ABCDEFG"}
    ratios |= {letter: getattr(designs, f"workload_{letter.lower()}") for letter in "IJKLM"}
    ratios |= {letter: getattr(unlisted, f"workload_{letter.lower()}") for letter in "RSTU"}
    ratios |= {
        "H1": startup.workload_h1,
        "H2": startup.workload_h2,
        "H3": startup.workload_h3,
        "N": posterior.workload_n,
        "O": sparse_recovery.workload_o,
        "P": sparse_recovery.workload_p,
        "Q": own_copy.workload_q,
        "V": own_method.workload_v,
        "W": own_method.workload_w,
        "X": own_method.workload_x,
        "Z1": operators.workload_z1,
        "Z2": operators.workload_z2,
        "MCP": nonconvex.workload_mcp,
        "Y": tracing.workload_y,
        "pairs": partial(solvers.pair_games, folder=arguments.data),
        "complete": solvers.complete_games,
        "files": partial(solvers.public_files, folder=arguments.data / "csg"),
    }
    tables = {
        "reach": solvers.complete_reach,
        "host": limits.host_side,
        "profile": limits.profile,
        "designs": scaling.designs,
        "scaling": scaling.tenfold,
        "memory": scaling.memory,
        "cluster": scaling.scheduler_cost,
        "logs": scaling.large_logs,
        "coverage": accuracy.coverage,
        "plan-curves": accuracy.plan_intervals,
        "plan-grid": tracing.against_grid,
        "rare-exact": rare.closed_form,
        "rare-plain": rare.against_plain,
        "rare-cost": rare.cost,
        "optimum": accuracy.global_optimum,
        "hard": partial(solvers.hard_games, arguments.data),
        "ridge": partial(learning.against_ridge, arguments.data),
        "landscapes": partial(learning.landscapes, arguments.data / "landscapes"),
        "best-team": partial(learning.best_team_coverage, arguments.data / "landscapes"),
        "calibration": learning.calibration,
        "search-planted": searched_logs.recovery,
        "search-noise": searched_logs.false_findings,
        "search-real": partial(searched_logs.landscapes, arguments.data / "landscapes"),
        "lineups": learning.lineups,
        "picks": partial(learning.picks, arguments.data / "logs"),
        "pyoverdine": partial(learning.pyoverdine, arguments.data / "logs"),
    }
    if unknown := set(arguments.names) - {*ratios, *tables}:
        parser.error(f"unknown {sorted(unknown)}; choose from {', '.join([*ratios, *tables])}")

    print(f"On {describe_hardware()}; {platform.machine()}, JAX {version('jax')}\n")
    missed = False
    if compared := [name for name in arguments.names if name in ratios]:
        print(HEADER)
        for comparison in (each for name in compared for each in ratios[name](arguments.rounds)):
            print(comparison.row(), flush=True)
            missed |= comparison.missed
    for name in (name for name in arguments.names if name in tables):
        print()
        for line in tables[name]():
            print(line, flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
