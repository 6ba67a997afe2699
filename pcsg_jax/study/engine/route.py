"""One program for many cells of a coupled grid, which does their common work once.

For each replicate it draws the longest design, and visits the cells from the fewest episodes to the
most. Cells of one length share the standardised design. The Gram matrix gains only the new rows,
and a Lasso starts from its solution at the λ before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from pcsg_jax.device.arrays import float_type, put, pytree, static, take
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.parts.problem import standardize
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.pipeline import Pipeline
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.storage import Dense, Padded
from pcsg_jax.study.engine.drawn import Drawn
from pcsg_jax.study.engine.scoring import Compared
from pcsg_jax.study.engine.simulate import Simulator
from pcsg_jax.study.spec.methods import Method

_SLOTS = 8, 64  # for stops, so that grids of many sizes share a program
_MANY_COALITIONS = 1 << 14  # from here on the smaller number, for the results' sake
_LARGEST_TABULATED = 2048
_TABLE_SPEED_UP = 3  # a Gram row costs so many times less as part of the whole matrix


class Stop(NamedTuple):
    """One method in one cell."""

    simulator: Simulator
    method: Method

    @property
    def pipeline(self) -> Pipeline:
        return self.simulator.pipeline(self.method)

    @property
    def settings(self) -> tuple[Drawn, Call]:
        """All that differs between the stops of a route."""
        source, call = self.pipeline.source, self.pipeline.stages[0]
        assert isinstance(source, Drawn)
        return _with_sampler(source, None), call

    @property
    def penalty(self) -> float:
        source, call = self.settings
        return 0 if source.hints.tuner else float(call.traced.get("lam", 0))

    def follows(self, other: "Stop") -> bool:
        return self.simulator is other.simulator and self.penalty < other.penalty


@pytree
class Itinerary:
    """The stops from `edges[i]` up to `edges[i + 1]` have `lengths[i]` episodes."""

    longest: DataModel
    settings: tuple[Drawn, Call]  # stacked
    count: Int[Any, ""]  # of lengths
    lengths: Int[Any, " slots"]
    edges: Int[Any, " slots+1"]
    is_warm: Bool[Any, " slots"] | None
    tabulates: bool = static()


class Route:
    """Stops whose first stages differ only in values."""

    def __init__(self, stops: Sequence[Stop]) -> None:
        self.stops, slots = stops, next(size for size in _SLOTS if size >= len(stops))
        lengths, edges = np.unique([s.simulator.cell.episodes for s in stops], return_index=True)
        is_warm = [False, *map(Stop.follows, stops[1:], stops)]

        def padded(values: Any, size: int = slots) -> Any:
            return np.stack([*values, *[values[-1]] * (size - len(values))])

        longest = stops[-1].pipeline.source
        assert isinstance(longest, Drawn)
        self._itinerary = Itinerary(
            longest.model,
            jax.tree.map(lambda *leaves: padded(leaves), *(stop.settings for stop in stops)),
            np.int32(len(lengths)),
            padded(lengths).astype(np.int32),
            padded([*edges, len(stops)], slots + 1).astype(np.int32),
            padded(is_warm) if any(is_warm) else None,
            _is_worth_a_table(stops),
        )

    def __call__(self, numbers: Any, count: int) -> Iterator[tuple[Stop, Compared]]:
        pipeline = self.stops[-1].pipeline
        call, (rows, coalitions) = pipeline.stages[0], pipeline.shape
        table = self._itinerary.tabulates * coalitions**2 * float_type().itemsize
        working_bytes = 2 * (pipeline.design_bytes + table) + call.scratch_bytes(rows, coalitions)
        found = map_batch(
            call.name, travel, self._itinerary, numbers, np.arange(count), working_bytes
        )
        for slot, stop in enumerate(self.stops):
            fits = jax.tree.map(lambda leaf, slot=slot: leaf[:, slot], found)
            yield stop, stop.pipeline.finish(fits, numbers)


def routes_through(stops: Sequence[Stop]) -> list[Route]:
    """The stops come by cell, with the fewest episodes first."""
    order = {simulator: place for place, (simulator, _) in enumerate(stops)}
    alike: dict[Any, list[Stop]] = {}
    for stop in sorted(stops, key=lambda stop: (order[stop.simulator], -stop.penalty)):
        leaves, structure = jax.tree.flatten(stop.settings)
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(stop)
    most = _SLOTS[-1 if stops[0].simulator.facts.coalitions < _MANY_COALITIONS else 0]
    return [Route(g[i : i + most]) for g in alike.values() for i in range(0, len(g), most)]


def _is_worth_a_table(stops: Sequence[Stop]) -> bool:
    simulator, call = stops[-1].simulator, stops[-1].settings[1]
    is_dense, facts = isinstance(simulator.cell.block_shapes, Dense), simulator.facts
    # Centring a dense design moves every entry, so its sums do not carry over.
    if facts.coalitions > _LARGEST_TABULATED or (is_dense and call.options.get("intercept")):
        return False
    if call.factors_gram:
        return True
    rows_read = sum(
        s.simulator.facts.episodes * s.simulator.facts.truth.typical_size() for s in stops
    )
    is_cheaper = _TABLE_SPEED_UP * rows_read > facts.episodes * facts.coalitions
    return is_dense and call.capacity > 0 and is_cheaper


def _with_sampler(source: Drawn, sampler: Any) -> Drawn:
    return replace(source, model=replace(source.model, design=sampler))


def travel(itinerary: Itinerary, number: Array) -> Compared:
    """One replicate's result at each stop."""
    whole = itinerary.longest.draw_design(number)
    assert isinstance(whole, Padded)
    size, any_call = whole.shape[1], itinerary.settings[1]
    zeros = jnp.zeros(size, float_type())

    @jax.jit  # traced once, for the shapes of its results and for the loop
    def fit_at(slot: Array, design: Padded, shared: Any, before: Array) -> tuple[Compared, Array]:
        source, call = jax.tree.map(lambda leaf: take(leaf, slot), itinerary.settings)
        source = replace(source, design=design, shared=shared)
        source = _with_sampler(source, itinerary.longest.design)
        if itinerary.is_warm is None:
            return source.fit(call, number), before
        return source.fit_from(
            call, number, start=jnp.where(take(itinerary.is_warm, slot), before, 0)
        )

    def prepare(design: Padded, gram: Any) -> Any:
        if not any_call.standardizes:
            return None
        X = standardize(design, bool(any_call.options.get("intercept")))
        return replace(X, gram_table=X.scaled_gram(gram)) if itinerary.tabulates else X

    def visit_length(
        turn: Array, state: tuple[Compared, Any, Array]
    ) -> tuple[Compared, Any, Array]:
        results, gram, known = state
        design = whole.first_rows(take(itinerary.lengths, turn))
        if itinerary.tabulates:
            gram = design.extend_gram(gram, known, any_call.factors_gram)
        shared = prepare(design, gram)

        def visit(slot: Array, state: tuple[Compared, Array]) -> tuple[Compared, Array]:
            found, theta = fit_at(slot, design, shared, state[1])
            return jax.tree.map(lambda stack, leaf: put(stack, slot, leaf), state[0], found), theta

        first, last = take(itinerary.edges, turn), take(itinerary.edges, turn + 1)
        return lax.fori_loop(first, last, visit, (results, zeros))[0], gram, design.rows

    gram = jnp.zeros((size, size), zeros.dtype) if itinerary.tabulates else None
    shared = jax.eval_shape(prepare, whole, gram)
    shapes, _ = jax.eval_shape(fit_at, jnp.int32(0), whole, shared, zeros)
    slots = len(itinerary.lengths)
    empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), itinerary.count, visit_length, (empty, gram, jnp.int32(0)))[
        0
    ]
