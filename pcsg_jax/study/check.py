"""Which of the paper's conditions the cells of a study meet."""

import numpy as np

from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.grid import spread_over
from pcsg_jax.study.spec.study import Study
from pcsg_jax.theory.assessment import Assessment, Case, assess

MOST_CELLS = 8

_REPLICATES = 40
_FEWEST_REPLICATES = 3
_MOST_BYTES = 1 << 28


def check_study(study: Study) -> list[tuple[Cell, Assessment]]:
    """Assess the first replicates of each cell, or of cells spread over a large grid."""
    return [(cell, _check_cell(cell)) for cell in spread_over(study.cells, MOST_CELLS)]


def _check_cell(cell: Cell) -> Assessment:
    cell.require_whole_design("check needs")
    simulator = Simulator(cell)
    count = np.clip(
        _MOST_BYTES // cell.design_bytes(cell.bucket_rows), _FEWEST_REPLICATES, _REPLICATES
    )
    replicates = map(simulator.replicate, range(count))
    cases = [Case(design, theta, float(sigma)) for design, _, theta, sigma in replicates]
    return assess(cases, cell.library, simulator.setting.zero_one, f"{len(cases)} replicates")
