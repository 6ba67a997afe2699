"""One cell as the engine holds it: its data model, its grid points, and their records.

Each method's program draws its own replicates from their numbers. A design then lives only while
it is in use, in the processor's cache, and all methods still see the same data.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Array

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.batch import prepared
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.storage import Design
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scorer, Scores
from pcsg_jax.study.engine.unlisted import UnlistedReplicates
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL, Recorded
from pcsg_jax.study.store.blocks import Records

_SHARED_DESIGN_NUMBER = np.int32(2**31 - 1)  # above every replicate's
_VECTORS_PER_REPLICATE = 2  # θ* and θ̂
_DIAGNOSTIC_VECTORS = 256


@program("the design")
def _draw_shared(model: DataModel) -> Design:
    return model.draw_design(_SHARED_DESIGN_NUMBER)


@program("the draws")
def _draw(model: DataModel, number: Array, design: Design | None) -> Replicate:
    return model.draw(number, design)


class Simulator:
    """Safe to share between threads.

    θ̂ and θ* leave the device only if something needs them, or with `keeps_values`. `rows` and
    `max_k` may ask for a larger program than the cell needs, to share it with other cells.
    """

    def __init__(
        self,
        cell: Cell,
        recorded: Recorded = USUAL,
        keeps_values: bool = False,
        rows: int = 0,
        max_k: int = 0,
    ) -> None:
        self.cell, self._recorded, self._rows = cell, recorded, rows or cell.rows
        self.setting: Setting = cell.setting()
        self._largest_k = self.setting.max_k
        self.setting = self.setting._replace(max_k=max(max_k, self._largest_k))
        self._model = cell.data_model()
        self._keeps_values = keeps_values or bool(recorded.diagnostics) or cell.rules is not None
        self.stored_bytes = _VECTORS_PER_REPLICATE * cell.columns_held * float_type().itemsize
        self._points: dict[Method, GridPoint] = {}
        self._models: dict[int, tuple[DataModel, Design | None]] = {}

    def point(self, method: Method) -> GridPoint:
        if method not in self._points:
            self._points.setdefault(method, self._new_point(method))
        return self._points[method]

    @cached_property
    def in_float64(self) -> "Simulator":
        """The same cell, for use while float64 is on."""
        sizes = self._rows, self.setting.max_k
        return Simulator(self.cell, self._recorded, self._keeps_values, *sizes)

    def records(self, scores: dict[Method, Scores], numbers: Numbers) -> list[Records]:
        """Each method's records, for a batch of replicates."""
        scorer = Scorer(self.cell, [name for name, _ in self._recorded.metrics])
        return [scorer(each) | self._diagnose(m, each, numbers) for m, each in scores.items()]

    def replicate(self, number: int) -> Replicate:
        """The data of one replicate, in a plain storage with few spare rows."""
        model, shared = self.model_of(self.cell.bucket_rows)
        design, *rest = _draw(model, np.int32(number), shared)
        return Replicate((shared or design).storage, *jax.device_get(rest))

    def model_of(self, rows: int) -> tuple[DataModel, Design | None]:
        """The data model with arrays of this length, and its one design if it has one."""
        if rows not in self._models:
            model = replace(self._model, rows=rows)
            self._models[rows] = model, None if self.cell.redraw else _draw_shared(model)
        return self._models[rows]

    def _new_point(self, method: Method) -> GridPoint:
        cell, setting = self.cell, self.setting._replace(tuned=method.is_tuned)
        plan = method.plan(setting)
        call, rows = plan.stages[0], self._rows if plan.pads_rows else cell.bucket_rows
        model, design = self.model_of(rows)
        is_sparse = self._keeps_values and call.max_nonzeros is not None and not setting.k_varies
        is_sparse &= not cell.is_unlisted  # whose few slots go whole
        tolerance = self._recorded.tolerance
        kind: Callable[..., Replicates] = Replicates
        if cell.is_unlisted:
            kind = partial(UnlistedReplicates, column_prior=method.estimator.column_prior or "")
        replicates = kind(
            model,
            design,
            shared=None if design is None or cell.is_unlisted else prepared(design, call),
            tolerance=None if tolerance is None else float_type().type(tolerance),
            shape=(rows, cell.columns_held),
            design_bytes=cell.design_bytes(rows) if design is None else 0,
            has_own_code=cell.has_own_code or self._recorded.has_own_code,
            matrix_rows=cell.episodes if call.takes == "matrix" else None,
            metrics=self._recorded.metrics_at(cell.episodes),
            keeps_values=self._keeps_values,
            truth_slots=support_capacity(setting.max_k) if is_sparse else None,
        )
        return GridPoint(cell, method, setting, plan, replicates)

    @cached_property
    def _population_gram(self) -> Array | None:
        from pcsg_jax.theory import population_gram

        wanted = "gram_deviation" in self._recorded.diagnostics
        return population_gram(self._model.design) if wanted else None

    def _diagnose(self, method: Method, scores: Scores, numbers: Numbers) -> Records:
        if not self._recorded.diagnostics:
            return {}
        from pcsg_jax.study.spec.diagnostics import Request, diagnose

        call, size = self.point(method).plan.stages[0], self.setting.coalitions
        penalty = None if method.is_tuned else method.estimator.lasso_penalty
        request = Request(
            *self.model_of(self.cell.bucket_rows),
            population=self._population_gram,
            lam=np.nan if penalty is None else call.arguments[penalty],
            names=self._recorded.diagnostics,
            intercept=call.intercept if call.takes == "standardized" else self.setting.zero_one,
            k_max=self._largest_k,
        )
        rows = np.arange(len(scores.status))
        batch = numbers, np.pad(scores.estimates(size), [(0, len(numbers) - len(rows)), (0, 0)])
        scratch = _DIAGNOSTIC_VECTORS * size + self.cell.design_bytes(self.cell.bucket_rows)
        columns = map_batch("the diagnostics", diagnose, request, batch, rows, scratch, wide=True)
        return {name: column.astype(float) for name, column in columns.items()}
