"""Fit an estimator to a batch of given problems, and prepare a design for many fits to share."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.mapping import Rows, map_batch, on_stragglers
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.checks import Matrix
from pcsg_jax.estimators.parts.problem import LARGEST_TABLE, Standardized, standardize
from pcsg_jax.estimators.result import Fit
from pcsg_jax.fitting.call import Call, FitPlan
from pcsg_jax.fitting.stages import finish_stages
from pcsg_jax.model.storage import Dense, as_design

_GRAM_ROWS_PER_FIT = 8


def fit_batch(
    plan: FitPlan, shape: tuple[int, int], shared: Matrix | None, items: Any, rows: Rows
) -> Fit:
    """As NumPy arrays. An item is a design, or None for the `shared` one, and its payoffs."""

    def run(call: Call, items: Any, rows: Rows) -> Any:
        scratch, wide = plan.scratch_bytes(call, *shape), multiplies(shared, call)
        return map_batch(call.name, _fit_item, (shared, call), items, rows, scratch, wide)

    def run_later(call: Call, some: Rows) -> Any:
        growth = plan.scratch_bytes(call, *shape) / plan.scratch_bytes(plan.stages[0], *shape)
        return on_stragglers(partial(run, call), items, rows[some], growth)

    return finish_stages(plan.stages, run(plan.stages[0], items, rows), run_later)


def _fit_item(given: tuple[Matrix | None, Call], item: tuple[Any, Any]) -> Fit:
    (shared, call), (design, payoffs) = given, item
    X = shared if design is None else design
    return call(as_design(X) if call.takes == "design" else X, payoffs)


def multiplies(shared: Matrix | None, call: Call) -> bool:
    """Whether each fit takes products with one dense design, which a tile turns into one."""
    if not isinstance(shared, Standardized):
        return isinstance(getattr(shared, "storage", shared), Dense | jax.Array)
    reads_table = call.max_nonzeros is not None and shared.gram_table is not None
    return isinstance(shared.design.storage, Dense) and not reads_table


def prepared(design: Matrix, call: Call, fits: float = np.inf) -> Matrix:
    """A design for so many fits to share, with the work that they have in common done once."""
    if call.takes != "standardized":
        return design
    rows, coalitions = design.shape
    affordable = coalitions * max(rows, coalitions) <= LARGEST_TABLE
    tabulate = affordable and fits * _GRAM_ROWS_PER_FIT >= coalitions
    standardized = _standardized(design, intercept=call.intercept, tabulate=tabulate)
    return replace(standardized, original=as_design(design))


@program("the design's tables")
def _standardized(X: Matrix, *, intercept: bool, tabulate: bool) -> Standardized:
    standardized = standardize(as_design(X), intercept)
    return standardized.tabulated() if tabulate else standardized
