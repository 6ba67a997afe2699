"""Which of the paper's conditions the cells of a study meet."""

import jax
import numpy as np

from pcsg_jax.study.engine.simulate import Simulator
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.study import Study
from pcsg_jax.theory.assessment import Assessment, Case, assess

MOST_CELLS = 8

_REPLICATES = 40
_FEWEST_REPLICATES = 3
_MOST_BYTES = 1 << 28


def check_study(study: Study) -> list[tuple[Cell, Assessment]]:
    """Assess the first replicates of each cell, or of cells spread over a large grid."""
    chosen = np.unique(np.linspace(0, len(study.cells) - 1, MOST_CELLS).round().astype(int))
    return [(study.cells[index], _check_cell(study.cells[index])) for index in chosen]


def _check_cell(cell: Cell) -> Assessment:
    simulator, cases = Simulator(cell), []
    for number in range(
        np.clip(_MOST_BYTES // simulator.stored_bytes, _FEWEST_REPLICATES, _REPLICATES)
    ):
        design, _, theta = jax.tree.map(
            lambda leaf: np.asarray(leaf)[0], simulator.draw(number, 1, 1)
        )
        cases.append(Case(simulator.shared or design, theta, cell.sigma))
    return assess(cases, cell.library, simulator.facts.zero_one, f"{len(cases)} replicates")
