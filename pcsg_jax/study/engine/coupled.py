"""One program for many points of a coupled grid, which does their common work once.

For each replicate it draws the longest design, and visits the cells from the fewest episodes to the
most. Cells of one length share the standardised design, and the Gram matrix gains only new rows.
The three steps are one program here: apart, each would write out a vector for every cell.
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
from pcsg_jax.device.mapping import Rows, map_batch
from pcsg_jax.estimators.parts.problem import Standardized, standardized_ahead
from pcsg_jax.model.data_model import DataModel
from pcsg_jax.model.designs.base import DesignSampler
from pcsg_jax.model.storage import Dense, Padded
from pcsg_jax.study.engine.program import GridPoint, Numbers
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.engine.steps import Steps

_SLOTS = 8, 64  # for grid points, so that grids of many sizes share a program
_MANY_COALITIONS = 1 << 14  # from here on the smaller number, or the results would be too large
_LARGEST_TABULATED = 2048
_TABLE_SPEED_UP = 3  # a Gram row costs so many times less as part of the whole matrix

Gram = Float[Array, "m m"] | None


@pytree
class CoupledGrid:
    """The points from `edges[i]` up to `edges[i + 1]` have `lengths[i]` episodes."""

    longest: DataModel
    points: Steps  # stacked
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
            points[-1].steps.draw.model,
            jax.tree.map(lambda *leaves: padded(leaves), *map(_values_of, points)),
            np.int32(len(lengths)),
            padded(lengths).astype(np.int32),
            padded([*edges, len(points)], slots + 1).astype(np.int32),
            _is_worth_a_table(points),
        )

    def __call__(self, numbers: Numbers, rows: Rows) -> dict[GridPoint, Scores]:
        """The scores of the first stage."""
        longest = self.points[-1]
        call, size = longest.plan.stages[0], longest.setting.coalitions
        table = self.grid.tabulates * size**2 * float_type().itemsize
        working_bytes = 2 * (longest.working_bytes(call) + table)
        stacked = map_batch(call.name, fit_grid, self.grid, numbers, rows, working_bytes)
        return {
            point: jax.tree.map(lambda leaf, slot=slot: leaf[:, slot], stacked)
            for slot, point in enumerate(self.points)
        }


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
    return point.cell.shares_design and is_flexible and not point.has_own_metrics


def _values_of(point: GridPoint) -> Steps:
    """All that differs between the points of a program. The design's sampler does not."""
    return _with_sampler(point.steps, None)


def _with_sampler(steps: Steps, sampler: DesignSampler | Any) -> Steps:
    model = replace(steps.draw.model, design=sampler)
    score = replace(steps.score, model=steps.score.model and model)
    return replace(steps, draw=replace(steps.draw, model=model), score=score)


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
    size, any_call = whole.shape[1], grid.points.fit.call

    @jax.jit  # traced once, for the shapes of its results and for the loop
    def fit_at(slot: Array, design: Padded, shared: Standardized | None) -> Scores:
        steps = _with_sampler(
            jax.tree.map(lambda x: take(x, slot), grid.points), grid.longest.design
        )
        draw, fit = replace(steps.draw, design=design), replace(steps.fit, shared=shared or design)
        return replace(steps, draw=draw, fit=fit)(number)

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
