"""Rebuild one replicate from its number, to see why a method failed on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.csg.batch.solve import solve_rows
from pcsg_jax.errors import InputError
from pcsg_jax.estimators.result import Status
from pcsg_jax.markup import printable, without_maths
from pcsg_jax.model.library import Coalition, Library, coalition_text
from pcsg_jax.model.storage import Design
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.engine.group import CellGroup, batch_from
from pcsg_jax.study.engine.host import HostProgram
from pcsg_jax.study.engine.program import GridPoint
from pcsg_jax.study.engine.scoring import Scorer, Scores
from pcsg_jax.study.replay_data import replay_data
from pcsg_jax.study.spec.grid import choose_cell
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest
from pcsg_jax.user_code import forget_traces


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
        # The study's own cells and batch size, so that the same compiled code gives the same bits.
        numbers = batch_from(number, group.sizes.size)
        found = group.fit(list(group.simulators), study.methods, numbers, np.arange(1))
        simulator = group.simulators[cell]
        points = [simulator.point(method) for method in study.methods]
        fits = [found[point] for point in points]
        errors = [_error_of(point, found[point], number) for point in points]
        data = replay_data(simulator, number, fits)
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


def _error_of(point: GridPoint, scores: Scores, number: int) -> str | None:
    if scores.status[0] != Status.RAISED or not point.method.is_on_host:
        return None
    return HostProgram(point).error_of(number)
