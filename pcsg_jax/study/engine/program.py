"""What the engine runs: programs, each of which fits some points of the study's grid."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.batch import fit_batch
from pcsg_jax.fitting.call import FitPlan
from pcsg_jax.fitting.stages import Rows
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method

Numbers = NDArray[np.int32]  # a batch of replicates, by their numbers


@dataclass(frozen=True, eq=False)
class GridPoint:
    """One method in one cell."""

    cell: Cell
    method: Method
    setting: Setting
    plan: FitPlan
    replicates: Replicates


class Program(Protocol):
    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        """The scores of these rows of the batch, at each of its grid points."""


@dataclass(frozen=True)
class SingleProgram:
    """One grid point, wholly on the device."""

    point: GridPoint

    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        plan, replicates = self.point.plan, self.point.replicates
        if not plan.stages[0].needs_k_as_int:
            return {self.point: fit_batch(plan, replicates, numbers, rows)}

        # K is static for this method, so the replicates of each K get a program of their own.
        sizes = map_batch("K", _support_size, replicates, numbers, rows, 1, wide=True)
        parts = []
        for k in np.unique(sizes).tolist() or [self.point.setting.k]:
            stages = [call.told(k=k) for call in plan.stages]
            parts.append(
                fit_batch(plan._replace(stages=stages), replicates, numbers, rows[sizes == k])
            )
        order = np.argsort(np.argsort(sizes, kind="stable"))
        return {self.point: jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)}


def _support_size(replicates: Replicates, number: jax.Array) -> jax.Array:
    return replicates.quantities(number, replicates.draw(number))["k"]
