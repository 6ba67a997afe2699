"""Fit an estimator to a batch of problems, each posed on the device from a small item."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from pcsg_jax.device.mapping import batches_for, map_batch
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.checks import Matrix
from pcsg_jax.estimators.parts.problem import LARGEST_TABLE, Standardized, standardize
from pcsg_jax.fitting.call import Call, FitPlan
from pcsg_jax.fitting.stages import Rows, finish_stages
from pcsg_jax.model.storage import Dense, as_design

_GRAM_ROWS_PER_FIT = 8


class Problems(Protocol):
    """A pytree that makes a problem of an item: a replicate's number, or a vector of payoffs."""

    @property
    def shared(self) -> Matrix | None:
        """The design as the estimator gets it, where all items have the same."""

    @property
    def shape(self) -> tuple[int, int]:
        """That of a design, spare rows included."""

    @property
    def design_bytes(self) -> int:
        """What it holds to pose one problem."""

    @property
    def has_own_code(self) -> bool:
        """Whether posing or scoring a problem runs a function of the user's."""

    def fit(self, call: Call, item: Any) -> Any:
        """Pose the item's problem, and return the call's `Fit`, or anything with a `status`."""


def fit_batch(plan: FitPlan, problems: Problems, items: Any, rows: Rows) -> Any:
    """The results for these rows of the items, as NumPy arrays."""
    first = _run_stage(plan, problems, plan.stages[0], items, rows)
    return finish_batch(plan, problems, items, rows, first)


def finish_batch(plan: FitPlan, problems: Problems, items: Any, rows: Rows, first: Any) -> Any:
    """The same, given the results of the first stage."""

    def run(call: Call, some: Rows) -> Any:
        return fit_stragglers(partial(_run_stage, plan, problems, call), items, rows[some])

    return finish_stages(plan.stages, first, run)


def fit_stragglers(run: Callable[[Any, Rows], Any], items: Any, rows: Rows) -> Any:
    """`run(items, rows)` for a few rows of a batch, in the batches that suit the device."""
    parts = [run(*batch) for batch in batches_for(rows, items)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def fit_item(shared: tuple[Problems, Call], item: Any) -> Any:
    problems, call = shared
    return problems.fit(call, item)


def _run_stage(plan: FitPlan, problems: Problems, call: Call, items: Any, rows: Rows) -> Any:
    working_bytes = problems.design_bytes + plan.scratch_bytes(call, *problems.shape)
    wide = problems.has_own_code or call.takes == "matrix" or _multiplies(problems.shared, call)
    return map_batch(call.name, fit_item, (problems, call), items, rows, working_bytes, wide)


def _multiplies(shared: Matrix | None, call: Call) -> bool:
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
