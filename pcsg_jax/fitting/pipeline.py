"""Run an estimator's stages over a batch. Studies, `fit_many` and `learn` all come through here.

They differ only in their `Source`, which turns an item of the batch into a problem on the device:
a replicate's number, a payoff vector, or a weighting of a log's rows.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from pcsg_jax.device.loops import on_accelerator
from pcsg_jax.device.mapping import map_batch
from pcsg_jax.device.programs import program
from pcsg_jax.estimators.parts.problem import Standardized, standardize
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.call import LARGEST_TABLE, Call
from pcsg_jax.model.storage import Dense, as_design

_GRAM_ROWS_PER_FIT = 8
_STRAGGLER_BATCHES = 16


class Source(Protocol):
    """A pytree."""

    @property
    def shared(self) -> Any:
        """The design as the estimator gets it, where all items have the same; else None."""

    def fit(self, call: Call, item: Any) -> Any:
        """Pose the item's problem, and return the call's `Fit`, or anything with a `status`."""


class Pipeline(NamedTuple):
    """`shape` is that of a design, and `design_bytes` what the source holds to pose a problem."""

    stages: Sequence[Call]
    source: Source
    shape: tuple[int, int]
    design_bytes: int = 0
    has_own_code: bool = False

    def __call__(self, items: Any, count: int) -> Any:
        """The results for the first `count` items, as NumPy arrays."""
        return self.finish(self._run(self.stages[0], items, np.arange(count)), items)

    def finish(self, results: Any, items: Any) -> Any:
        """Take the first stage's results through the later ones."""
        for stage in self.stages[1:]:
            unfinished = np.flatnonzero(results.status == Status.CAPACITY_REACHED)
            if not len(unfinished):
                break
            again = self._run_again(stage, items, unfinished)
            results = jax.tree.map(partial(_with_rows, rows=unfinished), results, again)
        return results

    def _run_again(self, call: Call, items: Any, rows: Any) -> Any:
        if not on_accelerator():
            return self._run(call, items, rows)
        # An accelerator works on all of a batch, so these few get small batches of their own.
        size = -(-len(jax.tree.leaves(items)[0]) // _STRAGGLER_BATCHES)
        parts = []
        for some in np.split(rows, range(size, len(rows), size)):
            batch = jax.tree.map(itemgetter(np.resize(some, size)), items)
            parts.append(self._run(call, batch, np.arange(len(some))))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _run(self, call: Call, items: Any, rows: Any) -> Any:
        working_bytes = self.design_bytes + call.scratch_bytes(*self.shape)
        wide = self.has_own_code or not call.is_built_in or self._multiplies_shared(call)
        return map_batch(call.name, fit_item, (self.source, call), items, rows, working_bytes, wide)

    def _multiplies_shared(self, call: Call) -> bool:
        """Products with one dense design become matrix products across a tile."""
        shared = self.source.shared
        if not isinstance(shared, Standardized):
            return isinstance(getattr(shared, "storage", shared), Dense | jax.Array)
        from_table = call.capacity > 0 and shared.gram_table is not None
        return isinstance(shared.design.storage, Dense) and not from_table


def _with_rows(whole: Any, part: Any, rows: Any) -> Any:
    """A later stage may need more room for a result; the other rows are then filled with zeros."""
    room = zip(whole.shape[1:], part.shape[1:], strict=True)
    merged = np.pad(whole, [(0, 0), *((0, new - old) for old, new in room)])
    merged[rows] = part
    return merged


def fit_item(shared: tuple[Source, Call], item: Any) -> Any:
    source, call = shared
    return source.fit(call, item)


def prepared(design: Any, call: Call, fits: float = np.inf) -> Any:
    """A design for so many fits to share, with the work that they have in common done once."""
    if not call.standardizes:
        return design
    rows, coalitions = design.shape
    affordable = coalitions * max(rows, coalitions) <= LARGEST_TABLE
    tabulate = affordable and fits * _GRAM_ROWS_PER_FIT >= coalitions
    return _standardized(design, intercept=bool(call.options.get("intercept")), tabulate=tabulate)


@program("the design's tables")
def _standardized(X: Any, *, intercept: bool, tabulate: bool) -> Standardized:
    standardized = standardize(as_design(X), intercept)
    return standardized.tabulated() if tabulate else standardized
