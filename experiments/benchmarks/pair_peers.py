"""Two peers for clique partitioning, as a script: OR-Tools and highspy each bring a HiGHS."""

import itertools
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

LIMIT_SECONDS = 60


def plain_loop(pairs: Any) -> float:
    """Add the violated triangle inequalities, and call HiGHS again."""
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    upper, number = np.triu_indices(len(pairs), 1), np.zeros(pairs.shape, int)
    number[upper] = number.T[upper] = np.arange(len(upper[0]))
    together, rows = pairs > 0, np.zeros((0, 3), int)
    while True:
        np.fill_diagonal(together, False)
        broken = together[:, :, None] & together[:, None, :] & np.triu(~together, 1)
        a, b, c = np.nonzero(broken)
        if not len(a):
            return float(pairs[upper] @ together[upper])
        rows = np.vstack([rows, np.column_stack([number[a, b], number[a, c], number[b, c]])])
        entries = np.tile([1, 1, -1], len(rows)), rows.ravel(), 3 * np.arange(len(rows) + 1)
        cuts = LinearConstraint(csr_array(entries, (len(rows), len(upper[0]))), ub=1)
        options = {"constraints": cuts, "bounds": Bounds(0, 1), "options": {"mip_rel_gap": 0}}
        together = (milp(-pairs[upper], integrality=1, **options).x > 0.5)[number]


def cp_sat(pairs: Any) -> float | None:
    """On every core, with the clauses that Miyauchi and Sukegawa (2015) show to be enough."""
    from ortools.sat.python import cp_model

    model, agents = cp_model.CpModel(), range(len(pairs))
    x = {pair: model.new_bool_var("") for pair in itertools.combinations(agents, 2)}
    x |= {(b, a): variable for (a, b), variable in x.items()}
    for a in agents:
        for b, c in itertools.combinations((each for each in agents if each != a), 2):
            if pairs[a, b] >= 0 or pairs[a, c] >= 0:
                model.add_bool_or([~x[a, b], ~x[a, c], x[b, c]])
    model.maximize(sum(int(pairs[a, b]) * variable for (a, b), variable in x.items() if a < b))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = LIMIT_SECONDS
    solver.parameters.num_workers = os.cpu_count()
    return solver.objective_value if solver.solve(model) == cp_model.OPTIMAL else None


def main(name: str, *paths: str) -> None:
    peer, results = {"loop": plain_loop, "cp-sat": cp_sat}[name], []
    peer(np.array([[0, 1, 1], [1, 0, -3], [1, -3, 0]]))  # so that its imports are not timed
    for path in paths:
        count, *values = map(int, Path(path).read_text("ascii").split())
        pairs = np.zeros((count, count), int)
        pairs[np.triu_indices(count, 1)] = values
        began = time.perf_counter()
        results.append((peer(pairs + pairs.T), time.perf_counter() - began))
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
