"""The engine for one cell: draw a batch, fit every method to it, and score the fits."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pcsg_jax import theory
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import BatchMap
from pcsg_jax.device.pool import current_device
from pcsg_jax.device.sizing import BatchSize, batch_size, tree_bytes
from pcsg_jax.estimators.result import Fit
from pcsg_jax.fitting.many import Fitter
from pcsg_jax.model.storage import Design
from pcsg_jax.model.world import Replicate, World
from pcsg_jax.study.engine.diagnostics import Request, diagnose
from pcsg_jax.study.engine.scoring import Scorer
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import facts_of, replicate_bytes
from pcsg_jax.study.spec.methods import Fista, Method
from pcsg_jax.study.store.blocks import Records

_SHARED_DESIGN_NUMBER = np.int32(2**31 - 1)  # above every replicate's
_VECTORS_PER_REPLICATE = 2  # θ* and θ̂
_DIAGNOSTIC_VECTORS = 256

_draw_design = jax.jit(World.draw_design)


def draw_replicate(shared: tuple[World, Design | None], number: Any) -> Replicate:
    world, design = shared
    return world.draw(number, design)


class Simulator:
    """Safe to share between threads. `most` caps the replicates on a device at once."""

    def __init__(
        self, cell: Cell, diagnostics: Sequence[str] = (), most: int | None = None
    ) -> None:
        self.cell, self._diagnostics = cell, tuple(diagnostics)
        self.facts, self._world = facts_of(cell), cell.world()
        self.shared = None if cell.redraw else _draw_design(self._world, _SHARED_DESIGN_NUMBER)
        vectors = _VECTORS_PER_REPLICATE * self.facts.coalitions + cell.rows
        design_bytes = tree_bytes(cell.design_shapes()) if cell.redraw else 0
        self.stored_bytes = design_bytes + vectors * float_type().itemsize
        self._draw = BatchMap(draw_replicate, self.stored_bytes, self._draws_in_tiles())
        self._most = most
        self._sizes: BatchSize | None = None
        self._fitters: dict[Method, tuple[Fitter, str | None]] = {}

    def _draws_in_tiles(self) -> bool:
        own_code = callable(self.cell.sections["design"]["kind"])
        return own_code or not (self.cell.redraw or self.facts.zero_one)

    def batch_size(self, methods: Sequence[Method]) -> BatchSize:
        if self._sizes is None:
            size = batch_size(
                current_device(), self.stored_bytes, replicate_bytes(self.cell, methods)
            )
            self._sizes = BatchSize(min(size, self._most or size))
        return self._sizes

    def run(self, methods: Sequence[Method], start: int, stop: int) -> list[Records]:
        """For each method, the records of these replicates."""

        def run_batch(first: int, count: int, size: int) -> list[Records]:
            batch = self.draw(first, count, size)
            scorer = Scorer(self.cell.library, self.cell.rules, np.asarray(batch.theta)[:count])
            records = []
            for method in methods:
                fits = self.fit(method, batch, count)
                records.append(scorer(fits) | self._diagnose(method, batch, fits))
            return records

        batches = self.batch_size(methods).cover(start, stop, run_batch)
        return [
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            for parts in zip(*batches, strict=True)
        ]

    def draw(self, first: int, count: int, size: int) -> Replicate:
        """A batch of at least `size`, in which the first `count` replicates are real."""
        numbers = np.arange(first, first + size).astype(np.int32)
        return self._draw((self._world, self.shared), numbers, np.arange(count))

    def fit(self, method: Method, batch: Replicate, count: int) -> Fit:
        if method not in self._fitters:
            stages, told_k = method.recipe(self.facts)
            shape = self.facts.rows, self.facts.coalitions
            self._fitters[method] = Fitter(stages, shape, self.shared), told_k
        fitter, told_k = self._fitters[method]
        told = {told_k: np.count_nonzero(np.asarray(batch.theta), axis=1)} if told_k else {}
        return fitter(batch.design, batch.payoffs, count, **told)

    @cached_property
    def _population(self) -> Any:
        wanted = "gram_deviation" in self._diagnostics
        return theory.population_gram(self._world.design) if wanted else None

    def _diagnose(self, method: Method, batch: Replicate, fits: Fit) -> Records:
        if not self._diagnostics:
            return {}
        facts, options, count = self.facts, method.options, len(fits.theta)
        asked = getattr(options, "intercept", None)
        request = Request(
            shared_design=self.shared,
            population=self._population,
            sigma=facts.sigma,
            lam=options.penalty(facts) if isinstance(options, Fista) else None,
            names=self._diagnostics,
            intercept=facts.zero_one if asked is None else asked,
            k_max=facts.truth.largest_size(),
        )
        estimates = np.pad(fits.theta, [(0, len(batch.theta) - count), (0, 0)])
        scratch = _DIAGNOSTIC_VECTORS * facts.coalitions + self.stored_bytes
        columns = BatchMap(diagnose, scratch, tiles_only=True)(
            request, (batch, estimates), np.arange(count)
        )
        return {name: np.asarray(column)[:count].astype(float) for name, column in columns.items()}
