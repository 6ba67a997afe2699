"""One program for many points of a coupled grid, which does their common work once.

For each replicate it draws the longest design, and visits the cells from the fewest episodes to the
most. Cells of one length share the standardised design, and the Gram matrix gains only new rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pcsg_jax.device.arrays import float_type, put_each, pytree, stacked_zeros, static, take
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.estimators.parts.problem import Standardized, standardized_ahead
from pcsg_jax.fitting.batch import finish_batch
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.stages import Rows
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.designs.base import DesignSampler
from pcsg_jax.model.storage import Dense, Padded
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.replicates import Replicates
from pcsg_jax.study.engine.scoring import Scores

_SLOTS = 8, 64  # for grid points, so that grids of many sizes share a program
_MANY_COALITIONS = 1 << 14  # from here on the smaller number, or the results would be too large
_LARGEST_TABULATED = 2048
_TABLE_SPEED_UP = 3  # a Gram row costs so many times less as part of the whole matrix

Gram = Float[Array, "m m"] | None


@pytree
class CoupledGrid:
    """The points from `edges[i]` up to `edges[i + 1]` have `lengths[i]` episodes."""

    longest: DataModel
    points: tuple[Replicates, Call]  # stacked
    count: Int[Any, ""]  # of lengths
    lengths: Int[Any, " slots"]
    edges: Int[Any, " slots+1"]
    tabulates: bool = static()  # whether the fits share the whole Gram matrix


class CoupledProgram:
    """Grid points whose first stages differ only in values, with the fewest episodes first."""

    def __init__(self, points: Sequence[GridPoint]) -> None:
        self.points, slots = points, next(size for size in _SLOTS if size >= len(points))
        lengths, edges = np.unique([point.cell.episodes for point in points], return_index=True)

        def padded(values: Any, size: int = slots) -> Any:
            return np.stack([*values, *[values[-1]] * (size - len(values))])

        self.grid = CoupledGrid(
            points[-1].replicates.model,
            jax.tree.map(lambda *leaves: padded(leaves), *map(_values_of, points)),
            np.int32(len(lengths)),
            padded(lengths).astype(np.int32),
            padded([*edges, len(points)], slots + 1).astype(np.int32),
            _is_worth_a_table(points),
        )

    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        plan, replicates = self.points[-1].plan, self.points[-1].replicates
        call, shape = plan.stages[0], replicates.shape
        table = self.grid.tabulates * shape[1] ** 2 * float_type().itemsize
        working_bytes = 2 * (replicates.design_bytes + table) + plan.scratch_bytes(call, *shape)
        stacked = map_batch(call.name, fit_grid, self.grid, numbers, rows, working_bytes)
        scores = {}
        for slot, point in enumerate(self.points):
            first = jax.tree.map(lambda leaf, slot=slot: leaf[:, slot], stacked)
            scores[point] = finish_batch(point.plan, point.replicates, numbers, rows, first)
        return scores


def coupled_programs(points: Sequence[GridPoint]) -> list[CoupledProgram]:
    """For those of these points that can share a program with another."""
    alike: dict[Any, list[GridPoint]] = {}
    for point in filter(_can_share, points):
        leaves, structure = jax.tree.flatten(_values_of(point))
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(point)
    most = _SLOTS[-1 if points[0].setting.coalitions < _MANY_COALITIONS else 0]
    groups = (each[i : i + most] for each in alike.values() for i in range(0, len(each), most))
    return [CoupledProgram(group) for group in groups if len(group) > 1]


def _can_share(point: GridPoint) -> bool:
    """Whether its design could be the start of a longer one."""
    is_flexible = point.plan.pads_rows and not point.plan.stages[0].needs_k_as_int
    return point.cell.shares_design and is_flexible and not point.replicates.has_own_code


def _values_of(point: GridPoint) -> tuple[Replicates, Call]:
    """All that differs between the points of a program. The design's sampler does not."""
    return _with_sampler(point.replicates, None), point.plan.stages[0]


def _with_sampler(replicates: Replicates, sampler: DesignSampler | Any) -> Replicates:
    return replace(replicates, model=replace(replicates.model, design=sampler))


def _is_worth_a_table(points: Sequence[GridPoint]) -> bool:
    longest, call = points[-1].setting, points[-1].plan.stages[0]
    is_dense = isinstance(points[-1].cell.block_shapes, Dense)
    if call.takes != "standardized" or longest.coalitions > _LARGEST_TABULATED:
        return False
    if is_dense and call.intercept:  # centring moves every entry, so sums do not carry over
        return False
    rows_read = sum(point.setting.episodes * point.setting.k for point in points)
    is_cheaper = _TABLE_SPEED_UP * rows_read > longest.episodes * longest.coalitions
    return call.factors_gram or (is_dense and call.max_nonzeros is not None and is_cheaper)


def fit_grid(grid: CoupledGrid, number: Int[Array, ""]) -> Scores:
    """One replicate's scores at each grid point."""
    whole = grid.longest.draw_design(number)
    assert isinstance(whole, Padded)
    size, any_call = whole.shape[1], grid.points[1]

    @jax.jit  # traced once, for the shapes of its results and for the loop
    def fit_at(slot: Array, design: Padded, shared: Standardized | None) -> Scores:
        replicates, call = jax.tree.map(lambda leaf: take(leaf, slot), grid.points)
        replicates = replace(replicates, design=design, shared=shared)
        return _with_sampler(replicates, grid.longest.design).fit(call, number)

    def prepare(design: Padded, gram: Gram) -> Standardized | None:
        if any_call.takes != "standardized":
            return None
        X = standardized_ahead(design, any_call.intercept)
        return X if gram is None else replace(X, gram_table=X.scaled_gram(gram))

    def visit_length(i: Array, state: tuple[Scores, Gram, Array]) -> tuple[Scores, Gram, Array]:
        results, gram, known = state
        design = whole.first_rows(take(grid.lengths, i))
        if gram is not None:
            gram = design.extend_gram(gram, known, any_call.factors_gram)
        shared = prepare(design, gram)

        def visit(slot: Array, results: Scores) -> Scores:
            return put_each(results, slot, fit_at(slot, design, shared))

        first, last = take(grid.edges, i), take(grid.edges, i + 1)
        return lax.fori_loop(first, last, visit, results), gram, design.rows

    gram = jnp.zeros((size, size), float_type()) if grid.tabulates else None
    shapes = jax.eval_shape(fit_at, jnp.int32(0), whole, jax.eval_shape(prepare, whole, gram))
    empty = stacked_zeros(shapes, len(grid.lengths))
    return lax.fori_loop(jnp.int32(0), grid.count, visit_length, (empty, gram, jnp.int32(0)))[0]
