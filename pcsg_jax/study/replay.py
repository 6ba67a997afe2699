"""Rebuild one replicate from its number, to see why a method failed on it."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.csg.batch.solve import solve_rows
from pcsg_jax.errors import InputError, listing, suggest
from pcsg_jax.estimators.result import Status
from pcsg_jax.markup import without_maths
from pcsg_jax.model.library import Coalition, Library, coalition_text
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.storage.signs import Signs
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.engine.family import Family
from pcsg_jax.study.engine.route import Stop
from pcsg_jax.study.engine.scoring import Compared, Scorer
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest


class HasAxes(Protocol):
    @property
    def axes(self) -> dict[str, Any]: ...


AnyCell = TypeVar("AnyCell", bound=HasAxes)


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
    error: str | None = None


@dataclass(frozen=True)
class Replay:
    """One replicate: its data, the truth with its best `structure`, and each method's answer."""

    replicate: int
    axes: dict[str, Any]
    library: Library
    design: Design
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
        return np.asarray(self.design.to_matrix())[: len(self.Y)]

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
            "active in": [int(np.count_nonzero(self.design.column(j))) for j in shown],
            "true value": self.theta[shown],
        }
        return pd.DataFrame(columns | {name: m.theta[shown] for name, m in self.methods.items()})

    def __repr__(self) -> str:
        return self.table().to_string(index=False)

    def _repr_html_(self) -> str:
        return without_maths(self.table().to_html(index=False))


def choose_cell(cells: list[AnyCell], wanted: dict[str, Any]) -> AnyCell:
    """The one cell with these axis values, which may be given as text."""
    for key, value in wanted.items():
        if key not in cells[0].axes:
            raise InputError(f"The study has no axis {key!r}. {suggest(key, cells[0].axes)}")
        matching = [cell for cell in cells if _same(cell.axes[key], value)]
        if not matching:
            choices = dict.fromkeys(cell.axes[key] for cell in cells)
            raise InputError(f"No cell has {key} = {value}. The study has {listing(choices, 20)}.")
        cells = matching
    if len(cells) > 1:
        key = next(key for key, value in cells[0].axes.items() if value != cells[1].axes[key])
        raise InputError(f"{len(cells)} cells match. Name one, such as {key}={cells[0].axes[key]}.")
    return cells[0]


def _same(value: Any, wanted: Any) -> bool:
    try:
        return bool(float(value) == float(wanted))
    except (TypeError, ValueError):
        return str(value).casefold() == str(wanted).casefold()


def replay(
    study: Study, manifest: Manifest, store: Store, number: int, axes: dict[str, Any]
) -> Replay:
    cell = choose_cell(study.cells, axes)
    counts = {entry["id"]: entry["replicates"] for entry in manifest.cells}
    if cell.id not in counts:
        raise InputError("The folder does not hold this cell of the study.")
    if not 0 <= number < counts[cell.id]:
        raise InputError(
            f"This cell has the replicates 0 to {counts[cell.id] - 1:,}, not {number:,}."
        )

    def structure_for(values: Any) -> list[Coalition] | None:
        if cell.rules is None or np.isnan(values).any():
            return None
        return solve_rows(cell.library, values, cell.rules).structure(0)

    def first(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], tree)

    with jax.enable_x64(manifest.dtype == "float64"):
        place = study.cells.index(cell)
        home = next(n for n, members in enumerate(study.families) if place in members)
        family = Family.of(study, home, most=None, keeps_values=True)
        # The study's own cells and batch size, so that the same compiled code gives the same bits.
        found = family.fit(list(family.simulators), study.methods, number, 1, family.sizes.size)
        simulator = family.simulators[cell]
        fits = [found[Stop(simulator, method)] for method in study.methods]
        design, payoffs, theta, sigma = simulator.replicate(number)
        if isinstance(design, Signs):  # which is not one of the public storages
            design = Dense(design.to_matrix(), design.row_scale)
        errors = [
            _error_of(simulator.program(m), fit, number)
            for m, fit in zip(study.methods, fits, strict=True)
        ]
    scorer, methods = Scorer(cell, manifest.metrics), {}
    for method, fit, error in zip(study.methods, fits, errors, strict=True):
        scores = first(scorer(fit))
        stored = store.read(cell.id, method.id(study.recorded), number, number + 1)
        keys = scores.keys() & {"status", "false_positives", "false_negatives", "gap"}
        agrees = (
            all(np.allclose(stored[k], scores[k], equal_nan=True) for k in keys) if stored else None
        )
        estimates = fit.estimates(len(theta))
        methods[method_label(vars(method))] = MethodReplay(
            estimates[0],
            Status(int(fit.status[0])),
            structure_for(estimates),
            float(scores.get("gap", np.nan)),
            agrees,
            error,
        )
    best = structure_for(theta[None]), float(scores.get("best_welfare", np.nan))
    data = design, np.array(payoffs[: cell.episodes]), np.array(theta)
    return Replay(
        number, cell.axes, cell.library, *data, *best, methods, float(sigma), cell.is_plain
    )


def _error_of(program: Any, fit: Compared, number: int) -> str | None:
    if fit.status[0] != Status.RAISED:
        return None
    return next(program.fits(np.array([number], np.int32))).error
