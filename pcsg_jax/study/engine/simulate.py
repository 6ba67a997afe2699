"""The engine for one cell: fit every method to a run of replicates, and score the fits.

Each method's program draws its own replicates from their numbers. A design then lives only while
it is in use, in the processor's cache, and all methods still see the same data.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.programs import program
from pcsg_jax.fitting.call import bgcp_capacity
from pcsg_jax.fitting.on_host import OnHost
from pcsg_jax.fitting.pipeline import Pipeline, prepared
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.storage import Design
from pcsg_jax.study.engine.drawn import Drawn
from pcsg_jax.study.engine.hosted import Hosted
from pcsg_jax.study.engine.scoring import Compared, Scorer
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import facts_of
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL, Recorded
from pcsg_jax.study.spec.recipes import Facts, Fista
from pcsg_jax.study.store.blocks import Records

_SHARED_DESIGN_NUMBER = np.int32(2**31 - 1)  # above every replicate's
_VECTORS_PER_REPLICATE = 2  # θ* and θ̂
_DIAGNOSTIC_VECTORS = 256


@program("the design")
def _draw_shared(model: DataModel) -> Design:
    return model.draw_design(_SHARED_DESIGN_NUMBER)


@program("the draws")
def _draw(model: DataModel, number: Any, design: Design | None) -> Replicate:
    return model.draw(number, design)


class Simulator:
    """Safe to share between threads. `facts` may ask for a larger program than the cell needs.

    θ̂ and θ* leave the device only if something needs them, or with `keeps_values`.
    """

    def __init__(
        self,
        cell: Cell,
        recorded: Recorded = USUAL,
        keeps_values: bool = False,
        facts: Facts | None = None,
    ) -> None:
        self.cell, self._recorded, self._diagnostics = cell, recorded, recorded.diagnostics
        self.facts, self._model = facts or facts_of(cell), cell.data_model()
        self._keeps_values = keeps_values or bool(self._diagnostics) or cell.rules is not None
        self.stored_bytes = _VECTORS_PER_REPLICATE * self.facts.coalitions * float_type().itemsize
        self._pipelines: dict[Method, Pipeline] = {}
        self._models: dict[int, tuple[DataModel, Design | None]] = {}

    def pipeline(self, method: Method) -> Pipeline:
        if method not in self._pipelines:
            self._pipelines[method] = self._new_pipeline(method)
        return self._pipelines[method]

    def can_share(self, method: Method) -> bool:
        """Whether the method could take its design from a longer one."""
        is_built_in = not (self._recorded.has_own_code or method.recipe(self.facts).snug)
        return self.cell.shares_design and is_built_in

    def program(self, method: Method) -> Pipeline | Hosted:
        """From a batch's replicate numbers, and how many of them count, to their fits."""
        pipeline = self.pipeline(method)
        if not isinstance(method.kind, OnHost):
            return pipeline
        assert isinstance(pipeline.source, Drawn) and isinstance(method.options, dict)
        return Hosted(
            method.kind, method.options, pipeline.source, pipeline.shape, pipeline.has_own_code
        )

    def score(self, fits: dict[Method, Compared], numbers: Any) -> list[Records]:
        """Each method's records, for a batch of replicates."""
        scorer = Scorer(self.cell, [name for name, _ in self._recorded.metrics])
        return [scorer(fit) | self._diagnose(m, fit, numbers) for m, fit in fits.items()]

    def replicate(self, number: int) -> Replicate:
        """The data of one replicate, in a plain storage with few spare rows."""
        model, shared = self._model_of(self.facts.bucket_rows)
        design, *rest = _draw(model, np.int32(number), shared)
        return Replicate((shared or design).storage, *jax.device_get(rest))

    def _model_of(self, rows: int) -> tuple[DataModel, Design | None]:
        """The model with arrays of this length, and its one design if it has one."""
        if rows not in self._models:
            model = replace(self._model, rows=rows)
            self._models[rows] = model, None if self.cell.redraw else _draw_shared(model)
        return self._models[rows]

    def _new_pipeline(self, method: Method) -> Pipeline:
        recipe = method.recipe(self.facts)
        shape = recipe.shape(self.facts)
        model, design = self._model_of(shape[0])
        shared = design and prepared(design, recipe.stages[0])
        k, is_sparse = self.facts.truth.largest_size(), recipe.stages[0].most_nonzeros > 0
        is_sparse &= self._keeps_values and k == self.facts.truth.typical_size()
        slots = bgcp_capacity(self.facts.room) if is_sparse else None
        metrics = self._recorded.metrics_at(self.cell.episodes)
        source = Drawn(model, design, shared, recipe.hints, metrics, self._keeps_values, slots)
        design_bytes = self.cell.design_bytes(shape[0]) if design is None else 0
        has_own_code = self.cell.has_own_code or self._recorded.has_own_code
        return Pipeline(recipe.stages, source, shape, design_bytes, has_own_code)

    @cached_property
    def _population(self) -> Any:
        from pcsg_jax.theory import population_gram

        wanted = "gram_deviation" in self._diagnostics
        return population_gram(self._model.design) if wanted else None

    def _diagnose(self, method: Method, fits: Compared, numbers: Any) -> Records:
        if not self._diagnostics:
            return {}
        from pcsg_jax.study.spec.diagnostics import Request, diagnose

        facts, count = self.facts, len(fits.status)
        is_lasso = isinstance(method.options, Fista) and not method.options.is_tuned()
        asked = getattr(method.options, "intercept", None)
        request = Request(
            *self._model_of(facts.bucket_rows),
            population=self._population,
            lasso=method.recipe(facts).stages[0] if is_lasso else None,
            hints=method.recipe(facts).hints,
            names=self._diagnostics,
            intercept=facts.zero_one if asked is None else asked,
            k_max=facts.truth.largest_size(),
        )
        spare = [(0, len(numbers) - count), (0, 0)]
        batch = numbers, np.pad(fits.estimates(facts.coalitions), spare)
        scratch = _DIAGNOSTIC_VECTORS * facts.coalitions + self.cell.design_bytes(facts.bucket_rows)
        columns = map_batch(
            "the diagnostics", diagnose, request, batch, np.arange(count), scratch, wide=True
        )
        return {name: column.astype(float) for name, column in columns.items()}
