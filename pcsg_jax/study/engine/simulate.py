"""The engine for one cell: fit every method to a run of replicates, and score the fits.

Each method's program draws its own replicates from their numbers. A design then lives only while
it is in use, in the processor's cache, and all methods still see the same data.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcsg_jax.device.arrays import float_type, pytree, static
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.problem import Standardized
from pcsg_jax.fitting.call import Call, bgcp_capacity
from pcsg_jax.fitting.pipeline import Pipeline, prepared
from pcsg_jax.model.storage import Design
from pcsg_jax.model.world import Replicate, World
from pcsg_jax.study.engine.scoring import Compared, Scorer, compare
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import facts_of
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.recipes import Facts, Fista
from pcsg_jax.study.store.blocks import Records

_SHARED_DESIGN_NUMBER = np.int32(2**31 - 1)  # above every replicate's
_VECTORS_PER_REPLICATE = 2  # θ* and θ̂
_DIAGNOSTIC_VECTORS = 256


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
        return self.fit_from(call, number)[0]

    def fit_from(self, call: Call, number: Any, **options: Any) -> tuple[Compared, Any]:
        """With further options, and with θ̂ for a next fit to start from."""
        design, payoffs, theta = self.world.draw(number, self.design)
        told = {self.told_k: jnp.count_nonzero(theta)} if self.told_k else {}
        fit = call(self.shared or design, payoffs, **told, **options)
        slots = self.truth_slots and (call.capacity or len(theta)), self.truth_slots
        return compare(fit, theta, slots if self.keeps_values else None), fit.theta


@program("the design")
def _draw_shared(world: World) -> Design:
    return world.draw_design(_SHARED_DESIGN_NUMBER)


@program("the draws")
def _draw(world: World, number: Any, design: Design | None) -> Replicate:
    return world.draw(number, design)


class Simulator:
    """Safe to share between threads. `facts` may ask for a larger program than the cell needs.

    θ̂ and θ* leave the device only if something needs them, or with `keeps_values`.
    """

    def __init__(
        self,
        cell: Cell,
        diagnostics: Sequence[str] = (),
        keeps_values: bool = False,
        facts: Facts | None = None,
    ) -> None:
        self.cell, self._diagnostics = cell, tuple(diagnostics)
        self.facts, self._world = facts or facts_of(cell), cell.world()
        self._keeps_values = keeps_values or bool(diagnostics) or cell.rules is not None
        self.stored_bytes = _VECTORS_PER_REPLICATE * self.facts.coalitions * float_type().itemsize
        self._pipelines: dict[Method, Pipeline] = {}
        self._worlds: dict[int, tuple[World, Design | None]] = {}

    def pipeline(self, method: Method) -> Pipeline:
        if method not in self._pipelines:
            self._pipelines[method] = self._new_pipeline(method)
        return self._pipelines[method]

    def can_share(self, method: Method) -> bool:
        """Whether the method could take its design from a longer one."""
        cell = self.cell
        is_drawn = cell.coupled and cell.redraw and not cell.has_own_design
        return is_drawn and not method.recipe(self.facts).snug

    def score(self, fits: dict[Method, Compared], numbers: Any) -> list[Records]:
        """Each method's records, for a batch of replicates."""
        scorer = Scorer(self.cell.library, self.cell.rules)
        return [scorer(fit) | self._diagnose(m, fit, numbers) for m, fit in fits.items()]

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

    def _new_pipeline(self, method: Method) -> Pipeline:
        recipe = method.recipe(self.facts)
        shape = recipe.shape(self.facts)
        world, design = self._world_of(shape[0])
        shared = design and prepared(design, recipe.stages[0])
        k, is_sparse = self.facts.truth.largest_size(), recipe.stages[0].capacity > 0
        is_sparse &= self._keeps_values and k == self.facts.truth.typical_size()
        slots = bgcp_capacity(self.facts.room) if is_sparse else None
        source = Drawn(world, design, shared, recipe.told_k, self._keeps_values, slots)
        design_bytes = self.cell.design_bytes(shape[0]) if design is None else 0
        return Pipeline(recipe.stages, source, shape, design_bytes, self.cell.has_own_design)

    @cached_property
    def _population(self) -> Any:
        from pcsg_jax.theory import population_gram

        wanted = "gram_deviation" in self._diagnostics
        return population_gram(self._world.design) if wanted else None

    def _diagnose(self, method: Method, fits: Compared, numbers: Any) -> Records:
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
        spare = [(0, len(numbers) - count), (0, 0)]
        batch = numbers, np.pad(fits.estimates(facts.coalitions), spare)
        scratch = _DIAGNOSTIC_VECTORS * facts.coalitions + self.cell.design_bytes(facts.snug_rows)
        columns = map_batch(
            "the diagnostics", diagnose, request, batch, np.arange(count), scratch, wide=True
        )
        return {name: column.astype(float) for name, column in columns.items()}
