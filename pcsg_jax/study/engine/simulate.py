"""The engine for one cell: fit every method to a run of replicates, and score the fits.

Each method's program draws its own replicates from their numbers. A design then lives only while
it is in use, in the processor's cache, and all methods still see the same data.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcsg_jax.device.arrays import float_type, pytree, static
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.pool import current_device, limit_native_threads, run_unordered, thread_count
from pcsg_jax.device.programs import program
from pcsg_jax.device.sizing import BatchSize, allowance, batch_size
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.fitting.call import Call, bgcp_capacity
from pcsg_jax.fitting.pipeline import Pipeline, prepared
from pcsg_jax.model.storage import Design
from pcsg_jax.model.world import Replicate, World
from pcsg_jax.study.engine.scoring import Compared, Scorer, compare, load_solver
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import facts_of, replicate_bytes
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.recipes import Fista
from pcsg_jax.study.store.blocks import Records

_SHARED_DESIGN_NUMBER = np.int32(2**31 - 1)  # above every replicate's
_VECTORS_PER_REPLICATE = 2  # θ* and θ̂
_DIAGNOSTIC_VECTORS = 256
_COMPILATIONS_PER_THREAD = 3  # with one, the last of them would leave cores idle


@pytree
class Drawn:
    """The source of a study. `design` is the cell's one design, if it has one."""

    world: World
    design: Design | None
    shared: Design | Standardized | None
    told_k: str | None = static()
    keeps_values: bool = static()
    truth_slots: int | None = static()  # None sends both θ̂ and θ* whole

    def fit(self, call: Call, number: Any) -> Compared:
        design, payoffs, theta = self.world.draw(number, self.design)
        told = {self.told_k: jnp.count_nonzero(theta)} if self.told_k else {}
        fit = call(self.shared or design, payoffs, **told)
        slots = self.truth_slots and (call.capacity or len(theta)), self.truth_slots
        return compare(fit, theta, slots if self.keeps_values else None)


@program("the design")
def _draw_shared(world: World) -> Design:
    return world.draw_design(_SHARED_DESIGN_NUMBER)


@program("the draws")
def _draw(world: World, number: Any, design: Design | None) -> Replicate:
    return world.draw(number, design)


class Simulator:
    """Safe to share between threads. `most` caps the replicates on a device at once.

    θ̂ and θ* leave the device only if something needs them, or with `keeps_values`.
    """

    def __init__(
        self,
        cell: Cell,
        diagnostics: Sequence[str] = (),
        most: int | None = None,
        keeps_values: bool = False,
    ) -> None:
        self.cell, self._diagnostics, self._most = cell, tuple(diagnostics), most
        self.facts, self._world = facts_of(cell), cell.world()
        self._keeps_values = keeps_values or bool(diagnostics) or cell.rules is not None
        self.stored_bytes = _VECTORS_PER_REPLICATE * self.facts.coalitions * float_type().itemsize
        self._sizes: BatchSize | None = None
        self._pipelines: dict[Method, Pipeline] = {}
        self._worlds: dict[int, tuple[World, Design | None]] = {}

    def batch_size(self, methods: Sequence[Method]) -> BatchSize:
        if self._sizes is None:
            size = batch_size(
                current_device(), self.stored_bytes, replicate_bytes(self.cell, methods)
            )
            self._sizes = BatchSize(min(size, self._most or size))
        return self._sizes

    def device_bytes(self, methods: Sequence[Method]) -> int:
        """What the size of an accelerator's batch allows for each replicate."""
        return allowance(self.stored_bytes, replicate_bytes(self.cell, methods))

    def run(self, methods: Sequence[Method], start: int, stop: int) -> list[Records]:
        """For each method, the records of these replicates."""

        def run_batch(first: int, count: int, size: int) -> list[Records]:
            scorer = Scorer(self.cell.library, self.cell.rules)
            fits = {method: self.fit(method, first, count, size) for method in methods}
            return [scorer(fits[m]) | self._diagnose(m, fits[m], first, size) for m in methods]

        batches = self.batch_size(methods).cover(start, stop, run_batch)
        return [
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            for parts in zip(*batches, strict=True)
        ]

    def prepare(self, method: Method, methods: Sequence[Method]) -> None:
        """Compile or load the program of one of the methods, by fitting no replicate."""
        self.batch_size(methods).cover(
            0, 1, lambda first, _, size: self.fit(method, first, 0, size)
        )

    def fit(self, method: Method, first: int, count: int, size: int) -> Compared:
        """`count` replicates, by the program for batches of `size`."""
        if method not in self._pipelines:
            self._pipelines[method] = self.pipeline(method)
        return self._pipelines[method](_numbers(first, size), count)

    def replicate(self, number: int) -> Replicate:
        """The data of one replicate, in a plain storage with few spare rows."""
        world, shared = self._world_of(self.facts.snug_rows)
        design, payoffs, theta = _draw(world, np.int32(number), shared)
        return Replicate((shared or design).storage, *jax.device_get((payoffs, theta)))

    def _world_of(self, rows: int) -> tuple[World, Design | None]:
        """The world with arrays of this length, and its one design if it has one."""
        if rows not in self._worlds:
            world = replace(self._world, rows=rows)
            self._worlds[rows] = world, None if self.cell.redraw else _draw_shared(world)
        return self._worlds[rows]

    def pipeline(self, method: Method) -> Pipeline:
        recipe = method.recipe(self.facts)
        shape = recipe.shape(self.facts)
        world, design = self._world_of(shape[0])
        shared = design and prepared(design, recipe.stages[0])
        k, is_sparse = self.facts.truth.largest_size(), recipe.stages[0].capacity > 0
        is_sparse &= self._keeps_values and k == self.facts.truth.typical_size()
        slots = bgcp_capacity(k) if is_sparse else None
        source = Drawn(world, design, shared, recipe.told_k, self._keeps_values, slots)
        design_bytes = self.cell.design_bytes(shape[0]) if design is None else 0
        return Pipeline(recipe.stages, source, shape, design_bytes, self.cell.has_own_design)

    @cached_property
    def _population(self) -> Any:
        from pcsg_jax.theory import population_gram

        wanted = "gram_deviation" in self._diagnostics
        return population_gram(self._world.design) if wanted else None

    def _diagnose(self, method: Method, fits: Compared, first: int, size: int) -> Records:
        if not self._diagnostics:
            return {}
        from pcsg_jax.study.engine.diagnostics import Request, diagnose

        facts, count = self.facts, len(fits.status)
        asked = getattr(method.options, "intercept", None)
        request = Request(
            *self._world_of(facts.snug_rows),
            population=self._population,
            sigma=facts.sigma,
            lam=method.options.penalty(facts) if isinstance(method.options, Fista) else None,
            names=self._diagnostics,
            intercept=facts.zero_one if asked is None else asked,
            k_max=facts.truth.largest_size(),
        )
        batch = (
            _numbers(first, size),
            np.pad(fits.estimates(facts.coalitions), [(0, size - count), (0, 0)]),
        )
        scratch = _DIAGNOSTIC_VECTORS * facts.coalitions + self.cell.design_bytes(facts.snug_rows)
        columns = map_batch(
            "the diagnostics", diagnose, request, batch, np.arange(count), scratch, wide=True
        )
        return {name: column.astype(float) for name, column in columns.items()}


def prepare_together(wanted: list[tuple[Simulator, Method]], methods: Sequence[Method]) -> None:
    """Get these programs and the solver ready, all at once: XLA compiles outside Python's lock."""
    if not wanted:
        return
    with limit_native_threads():
        if rules := wanted[0][0].cell.rules:
            dense = any(not method.recipe(each.facts).stages[0].capacity for each, method in wanted)
            # Nothing waits for it here: the first fits may have later stages to compile meanwhile.
            threading.Thread(target=load_solver, args=(rules, dense, float_type())).start()
        threads = _COMPILATIONS_PER_THREAD * thread_count()
        list(run_unordered(lambda pair: pair[0].prepare(pair[1], methods), wanted, threads))


def _numbers(first: int, size: int) -> Any:
    return np.arange(first, first + size).astype(np.int32)
