"""Rebuild one replicate from its number, to see why a method failed on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.markup import printable, without_maths
from pcsg_jax.common.user_code import forget_traces
from pcsg_jax.csg.batch.solve import solve_rows
from pcsg_jax.device.sizing import pads_batches
from pcsg_jax.estimators.result import Status
from pcsg_jax.model.library import Coalition, Library, coalition_text
from pcsg_jax.model.storage import Design
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.engine.group import CellGroup, batch_from
from pcsg_jax.study.engine.program import GridPoint
from pcsg_jax.study.engine.scoring import Scorer, Scores
from pcsg_jax.study.spec.grid import choose_cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest


@dataclass(frozen=True)
class MethodReplay:
    """`as_recorded` is None if the folder lacks the replicate, and false if its record differs.

    `error` is the traceback of a method on the host that raised an exception.
    """

    theta: NDArray[np.floating]
    status: Status
    structure: list[Coalition] | None
    gap: float
    as_recorded: bool | None
    error: str | None
    _matrix: Callable[[], NDArray[np.floating]] = field(repr=False)

    @property
    def X(self) -> NDArray[np.floating]:
        """The design that it fitted. Only a virtual one differs between the methods."""
        return self._matrix()


@dataclass(frozen=True)
class Replay:
    """One replicate: its data, the truth with its best `structure`, and each method's answer.

    Only a result's `replay` makes one. `Y`, and a matrix's `X`, are float64 if any
    method was fitted in float64.

    A virtual design is completed to agree with the first method's fit, and `design` is None if it
    would need over 1 GiB. Where all coalitions are searched, `library` has each agent alone, the
    true coalitions and those found.
    """

    replicate: int
    axes: dict[str, Any]
    library: Library
    design: Design | None
    Y: NDArray[np.floating]
    theta: NDArray[np.floating]
    structure: list[Coalition] | None
    welfare: float
    methods: dict[str, MethodReplay]
    sigma: float
    is_plain: bool

    @property
    def X(self) -> NDArray[np.floating]:
        """The (T, m) design as a dense array."""
        return next(iter(self.methods.values())).X

    def table(self, extra: int = 3) -> pd.DataFrame:
        """The true coalitions and each method's `extra` largest false ones, with all estimates."""
        shown = np.flatnonzero(self.theta).tolist()
        for method in self.methods.values():
            false = np.where(self.theta == 0, np.nan_to_num(np.abs(method.theta)), 0)
            shown += [j for j in np.argsort(-false)[:extra] if false[j] and j not in shown]
        columns = {
            "column" if self.is_plain else "coalition": [
                coalition_text(self.library[j]) for j in shown
            ],
            "active in": [
                len(self.Y) if self.design is None else int(np.count_nonzero(self.design.column(j)))
                for j in shown
            ],
            "true value": self.theta[shown],
        }
        return pd.DataFrame(columns | {name: m.theta[shown] for name, m in self.methods.items()})

    def __repr__(self) -> str:
        return printable(self.table().to_string(index=False))

    def _repr_html_(self) -> str:
        return without_maths(self.table().to_html(index=False))


def replay(
    study: Study, manifest: Manifest, store: Store, number: int, axes: dict[str, Any]
) -> Replay:
    entry = manifest.cells[choose_cell([each["axes"] for each in manifest.cells], axes)]
    cell = next((each for each in study.cells if each.id == entry["id"]), None)
    if cell is None:
        raise InputError("The folder's cell is not one of this study. Has a function changed?")
    if not 0 <= number < entry["replicates"]:
        raise InputError(
            f"This cell has the replicates 0 to {entry['replicates'] - 1:,}, not {number:,}."
        )

    def structure_for(values: Any) -> list[Coalition] | None:
        if cell.rules is None or np.isnan(values).any():
            return None
        return solve_rows(data.library, values[None], cell.rules).structure(0)

    def first(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], tree)

    forget_traces()
    with jax.enable_x64(manifest.dtype == "float64"):
        place = study.cells.index(cell)
        home = next(n for n, members in enumerate(study.families) if place in members)
        group = CellGroup.of(study, home, most=None, keeps_values=True)
        simulator, found = group.simulators[cell], dict[GridPoint, Scores]()
        batches = {
            m: _batch_of(group, store, cell.id, m.id(study.recorded), number) for m in study.methods
        }
        for batch in set(batches.values()):
            together = [method for method in study.methods if batches[method] == batch]
            found |= _fitted_in(group, together, *batch, number)
        fits = [found[simulator.point(method)] for method in study.methods]
        errors = [
            simulator.error_of(method, number)
            if method.is_on_host and fit.status[0] == Status.RAISED
            else None
            for method, fit in zip(study.methods, fits, strict=True)
        ]
        data = simulator.replay_data(number, fits)
    scorer, methods = Scorer(cell, manifest.metrics), {}
    for method, fit, error, estimate, matrix in zip(
        study.methods, fits, errors, data.estimates, data.matrices, strict=True
    ):
        scores = first(scorer(fit))
        stored = store.read(cell.id, method.id(study.recorded), number, number + 1)
        keys = scores.keys() & {"status", "false_positives", "false_negatives", "gap"}
        agrees = (
            all(np.allclose(stored[k], scores[k], equal_nan=True) for k in keys) if stored else None
        )
        methods[method_label(vars(method))] = MethodReplay(
            estimate,
            Status(int(fit.status[0])),
            structure_for(estimate),
            float(scores.get("gap", np.nan)),
            agrees,
            error,
            matrix,
        )
    best = structure_for(data.theta), float(scores.get("best_welfare", np.nan))
    drawn = data.library, data.design, data.payoffs, data.theta
    return Replay(number, entry["axes"], *drawn, *best, methods, data.sigma, cell.is_plain)


def _batch_of(
    group: CellGroup, store: Store, cell: str, method: str, number: int
) -> tuple[int, int, int]:
    """The first replicate, the count and the length of the batch in which to fit this one again.

    On an accelerator its rounding may depend on the batch, so that is the one of its record.
    """
    for name, header in store.headers(cell, method).items() if pads_batches() else ():
        if name.start <= number < name.stop and header.batches:
            length, offset = map(int, header.batches.split())
            first = number - (number - offset) % length
            if length <= group.sizes.size:
                return first, min(length, name.stop - first), length
    return number, 1, group.sizes.length_for(1)


def _fitted_in(
    group: CellGroup, methods: list[Method], first: int, count: int, length: int, number: int
) -> dict[GridPoint, Scores]:
    """With all the cells of its group, so that the same compiled code gives the same bits."""
    found = group.fit(list(group.simulators), methods, batch_from(first, length), np.arange(count))
    own = itemgetter(slice(number - first, number - first + 1))
    return {point: jax.tree.map(own, scores) for point, scores in found.items()}
