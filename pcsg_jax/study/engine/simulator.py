"""One cell as the engine holds it: its data model, its grid points, and their records.

This class is for a library that is listed and drawn whole. `virtual.py` and `unlisted.py` have the
other kinds.
"""

import contextlib
import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.mapping import BatchMap, Rows, in_pieces, map_batch
from pcsg_jax.device.padding import support_capacity
from pcsg_jax.device.pool import current_device, device_slot
from pcsg_jax.device.programs import program
from pcsg_jax.device.sizing import is_worth_fusing, piece_length
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.batch import prepared
from pcsg_jax.fitting.stages import finish_stages
from pcsg_jax.model.data_model import DataModel, Replicate
from pcsg_jax.model.library import Library
from pcsg_jax.model.storage import Dense, Design
from pcsg_jax.model.storage.signs import Signs
from pcsg_jax.study.engine.host import HostBatch, host_length
from pcsg_jax.study.engine.program import DRAWS, Batch, DrawnBatch, FusedBatch, GridPoint, Numbers
from pcsg_jax.study.engine.scoring import Scorer, Scores
from pcsg_jax.study.engine.steps import DrawStep, FitStep, ScoreStep, Steps, take_step
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import MAX_REPLICATE_BYTES
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import USUAL, Recorded
from pcsg_jax.study.store.blocks import Records

_SHARED_DESIGN_NUMBER = np.int32(2**31 - 1)  # above every replicate's
_VECTORS_PER_REPLICATE = 2  # θ* and θ̂
_DIAGNOSTIC_VECTORS = 256

Floats = NDArray[np.floating]


class ReplayData(NamedTuple):
    """One replicate, written out. The lists have an entry for each method.

    `design` is None where it would be too large.
    """

    library: Library
    design: Design | None
    payoffs: Floats
    theta: Floats
    sigma: float
    estimates: list[Floats]
    matrices: list[Callable[[], Floats]]


@program("the design")
def _draw_shared(model: DataModel) -> Design:
    return model.draw_design(_SHARED_DESIGN_NUMBER)


@program(DRAWS)
def _draw(model: DataModel, number: Array, design: Design | None) -> Replicate:
    return model.draw(number, design)


def matrix_of(design: Design, episodes: int) -> Floats:
    if (needed := 4 * episodes * design.shape[1]) > MAX_REPLICATE_BYTES:
        raise InputError(
            f"X would need {describe_bytes(needed)} as a matrix. Use the replay's design, which "
            "has matvec, rmatvec and column."
        )
    return np.asarray(design.to_matrix())[:episodes]


class Simulator:
    """Safe to share between threads.

    θ̂ and θ* leave the device only if something needs them, or with `keeps_values`. `rows` and
    `max_k` may ask for a larger program than the cell needs, to share it with other cells.
    """

    draw_step: ClassVar[type[DrawStep]] = DrawStep

    def __init__(
        self,
        cell: Cell,
        recorded: Recorded = USUAL,
        keeps_values: bool = False,
        rows: int = 0,
        max_k: int = 0,
    ) -> None:
        self.cell, self._recorded, self._rows = cell, recorded, rows or cell.rows
        self.setting: Setting = cell.setting()
        self._largest_k = self.setting.max_k
        self.setting = self.setting._replace(max_k=max(max_k, self._largest_k))
        self._model = cell.data_model()
        self._keeps_values = keeps_values or bool(recorded.diagnostics) or cell.rules is not None
        self.stored_bytes = _VECTORS_PER_REPLICATE * cell.columns_held * float_type().itemsize
        self._points: dict[Method, GridPoint] = {}
        self._models: dict[int, tuple[DataModel, Design | None]] = {}
        self._draws: dict[tuple[int, bool], BatchMap] = {}

    def point(self, method: Method) -> GridPoint:
        if method not in self._points:
            self._points.setdefault(method, self._new_point(method))
        return self._points[method]

    @cached_property
    def in_float64(self) -> Self:
        """The same cell, for use while float64 is on."""
        sizes = self._rows, self.setting.max_k
        return type(self)(self.cell, self._recorded, self._keeps_values, *sizes)

    def with_noise_times(self, factor: np.float32) -> Self:
        other, model = copy.copy(self), self._model
        snr = None if model.snr is None else model.snr * factor
        other._model = replace(model, sigma=model.sigma * factor, snr=snr)
        other._points, other._models, other._draws = {}, {}, {}
        return other

    def should_fuse(self, method: Method, replicates: int, cells: int) -> bool:
        """Whether this method, if it runs alone, should have its three steps as one program."""
        point = self.point(method)
        is_drawn_apart = method.is_on_host or self.cell.is_chosen or not self.cell.redraw
        if is_drawn_apart or point.plan.stages[0].needs_k_as_int:
            return False
        return is_worth_fusing(replicates * self.draws([point]).working_bytes, cells)

    def fit(
        self,
        methods: Sequence[Method],
        numbers: Numbers,
        rows: Rows,
        among: Sequence[Method] = (),
        revealed: Any = None,
    ) -> dict[Method, Scores]:
        """The scores of these rows of a batch, from one draw.

        That draw would also serve the methods `among` which these are. `revealed` has, for each row
        of the batch, what a fit in the other precision saw of a virtual design.
        """
        on_device = [self.point(method) for method in methods if not method.is_on_host]
        found = {m: self._on_host(self.point(m), numbers, rows) for m in methods if m.is_on_host}
        if not on_device:
            return found
        draw = self.draws([*on_device, *(self.point(m) for m in among if not m.is_on_host)])

        def run(batch: DrawnBatch, rows: Rows, revealed: Any) -> list[Scores]:
            return [self.through_stages(point, batch, rows, revealed) for point in on_device]

        scores = _on_draws(draw, run, numbers, rows, revealed)
        return found | {point.method: each for point, each in zip(on_device, scores, strict=True)}

    def fit_fused(self, method: Method, numbers: Numbers, rows: Rows) -> dict[Method, Scores]:
        return {method: self.through_stages(self.point(method), FusedBatch(numbers), rows)}

    def fit_later(self, point: GridPoint, numbers: Numbers, rows: Rows) -> Scores:
        """For rows whose first stage, in a coupled program, has reached its capacity."""

        def run(batch: DrawnBatch, rows: Rows, _: None) -> Scores:
            return _from_stage(1, point, batch, rows)

        return _on_draws(self.draws([point]), run, numbers, rows)

    def through_stages(
        self, point: GridPoint, batch: Batch, rows: Rows, revealed: Any = None
    ) -> Scores:
        return _from_stage(0, point, batch, rows)

    def draws(self, points: Sequence[GridPoint]) -> BatchMap:
        """The program that draws for all of these."""
        return self._draws_for([point.steps.draw for point in points])

    def _draws_for(self, steps: Sequence[DrawStep]) -> BatchMap:
        longest = max(steps, key=lambda step: step.model.rows)
        rows, holds_out = key = longest.model.rows, any(step.holds_out for step in steps)
        if key not in self._draws:
            size = self.cell.data_bytes + self.cell.design_bytes(rows) * (
                self.cell.redraw + holds_out
            )
            step = replace(longest, holds_out=holds_out)
            self._draws[key] = BatchMap(DRAWS, take_step, step, size, self.cell.has_own_code)
        return self._draws[key]

    def error_of(self, method: Method, number: int) -> str | None:
        """The traceback of a method on the host, if it raises an exception on this replicate."""
        point = self.point(method)
        numbers, row = np.full(host_length(point), number, np.int32), np.arange(1)
        return HostBatch(*self.draws([point])(numbers, row)).error_in(point, row)

    def records(self, scores: dict[Method, Scores], numbers: Numbers) -> list[Records]:
        """Each method's records, for a batch of replicates."""
        scorer = Scorer(self.cell, [name for name, _ in self._recorded.metrics])
        return [scorer(each) | self._diagnose(m, each, numbers) for m, each in scores.items()]

    def replicate(self, number: int) -> Replicate:
        """The data of one replicate, in a plain storage with few spare rows."""
        model, given = self.model_for(number)
        design, *rest = _draw(model, np.int32(number), given)
        return Replicate((given or design).storage, *jax.device_get(rest))

    def model_for(self, number: int) -> tuple[DataModel, Design | None]:
        """The data model, and this replicate's design unless any program may draw it anew."""
        model, shared = self.model_of(self.cell.bucket_rows)
        chosen = self._chosen_designs(np.array([number], np.int32), np.arange(1))
        return model, shared or jax.tree.map(lambda leaf: leaf[0], chosen)

    def _chosen_designs(self, numbers: Numbers, rows: Rows) -> Design | None:
        """Rounding decides between equally good episodes, so only the study's draw chooses them."""
        if not self.cell.is_chosen:
            return None
        step = DrawStep(*self.model_of(self._rows), False, self._recorded.reads_data)
        return self._draws_for([step])(numbers, rows)[0].design

    def replay_data(self, number: int, fits: list[Scores]) -> ReplayData:
        """The payoffs, and a matrix's rows, are float64 if any of the fits is."""
        cell, (design, payoffs, theta, sigma) = self.cell, self.replicate(number)
        if isinstance(design, Signs):  # which is not one of the public storages
            design = Dense(design.to_matrix(), design.row_scale)
        if any(fit.in_float64[0] for fit in fits) and payoffs.dtype == np.float32:
            with jax.enable_x64(True):
                precise, payoffs, *_ = self.in_float64.replicate(number)
            # The entries of every other design are float32 numbers.
            if cell.sections["design"]["kind"] in ("matrix", "dct"):
                design = jax.device_get(precise)
        return ReplayData(
            cell.library,
            design,
            np.array(payoffs[: cell.episodes]),
            np.array(theta),
            float(sigma),
            [fit.estimates(len(theta))[0] for fit in fits],
            [partial(matrix_of, design, cell.episodes)] * len(fits),
        )

    def model_of(self, rows: int) -> tuple[DataModel, Design | None]:
        """The data model with arrays of this length, and its one design if it has one."""
        rows = self._rows if self.cell.is_chosen else rows  # see `_chosen_designs`
        if rows not in self._models:
            model = replace(self._model, rows=rows)
            self._models[rows] = model, None if self.cell.redraw else _draw_shared(model)
        return self._models[rows]

    def _on_host(self, point: GridPoint, numbers: Numbers, rows: Rows) -> Scores:
        """It draws a few replicates at a time for itself, and so holds up no device."""

        def of_piece(numbers: Numbers, rows: Rows) -> Scores:
            return self.through_stages(point, HostBatch(*self.draws([point])(numbers, rows)), rows)

        return in_pieces(of_piece, numbers, rows, host_length(point))

    def _new_point(self, method: Method) -> GridPoint:
        cell, recorded = self.cell, self._recorded
        setting = self.setting._replace(tuned=method.is_tuned)
        plan = method.plan(setting)
        call, rows = plan.stages[0], self._rows if plan.pads_rows else cell.bucket_rows
        model, design = self.model_of(rows)
        slots = call.max_nonzeros, None if setting.k_varies else support_capacity(setting.max_k)
        steps = Steps(
            self.draw_step(model, design, method.holds_out, recorded.reads_data),
            FitStep(call, design, cell.episodes if call.takes == "matrix" else rows),
            ScoreStep(
                model if recorded.reads_model else None,
                design if recorded.reads_data else None,
                None if recorded.tolerance is None else float_type().type(recorded.tolerance),
                recorded.metrics_at(cell.episodes),
                slots if self._keeps_values else None,
            ),
        )
        steps = self.adapted(steps, method)
        return GridPoint(cell, method, setting, plan, steps, recorded.has_own_code)

    def adapted(self, steps: Steps, method: Method) -> Steps:
        """The steps as this kind of library takes them. Here, one design is prepared for all."""
        fit = steps.fit
        shared = None if fit.shared is None else prepared(fit.shared, fit.call)
        return replace(steps, fit=replace(fit, shared=shared))

    @cached_property
    def _population_gram(self) -> Array | None:
        from pcsg_jax.theory import population_gram

        wanted = "gram_deviation" in self._recorded.diagnostics
        return population_gram(self._model.design) if wanted else None

    def _diagnose(self, method: Method, scores: Scores, numbers: Numbers) -> Records:
        if not self._recorded.diagnostics:
            return {}
        from pcsg_jax.study.spec.diagnostics import Request, diagnose

        call, size = self.point(method).plan.stages[0], self.setting.coalitions
        penalty = None if method.is_tuned else method.estimator.lasso_penalty
        request = Request(
            *self.model_of(self.cell.bucket_rows),
            population=self._population_gram,
            lam=np.nan if penalty is None else call.arguments[penalty],
            names=self._recorded.diagnostics,
            intercept=call.intercept if call.takes == "standardized" else self.setting.zero_one,
            k_max=self._largest_k,
        )
        rows = np.arange(len(scores.status))
        estimates = np.pad(scores.estimates(size), [(0, len(numbers) - len(rows)), (0, 0)])
        batch = numbers, estimates, self._chosen_designs(numbers, rows)
        scratch = _DIAGNOSTIC_VECTORS * size + self.cell.design_bytes(self.cell.bucket_rows)
        columns = map_batch("the diagnostics", diagnose, request, batch, rows, scratch, wide=True)
        return {name: column.astype(float) for name, column in columns.items()}


def _on_draws(
    draw: BatchMap, run: Callable[..., Any], numbers: Numbers, rows: Rows, revealed: Any = None
) -> Any:
    """`run` on each piece of the batch, while its data are on the device."""

    def of_piece(piece: tuple[Numbers, Any], rows: Rows) -> Any:
        with device_slot(current_device()) if len(rows) else contextlib.nullcontext():
            return run(DrawnBatch(*draw(piece[0], rows)), rows, piece[1])

    length = piece_length(len(numbers), draw.working_bytes)
    return in_pieces(of_piece, (numbers, revealed), rows, length)


def _from_stage(number: int, point: GridPoint, batch: Batch, rows: Rows) -> Scores:
    """Each later stage gets the stragglers of the one before."""
    stages = point.plan.stages[number:]
    first = batch.scores(point, stages[0], rows, number > 0)
    return finish_stages(stages, first, lambda c, some: batch.scores(point, c, rows[some], True))
