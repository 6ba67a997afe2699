"""A cell with `design.virtual = true`: what it can have, what it holds, and when it pays."""

from collections.abc import Iterable
from functools import cached_property
from typing import NoReturn

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.padding import ROW_UNIT, bucket_size
from pcsg_jax.estimators.base import Setting
from pcsg_jax.fitting.call import Call, FitPlan
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import OwnMetric, Recorded

_FEWEST_COORDINATES = 48
_MOST_ENTRIES = 1 << 29  # in the table of coordinates: 2 GiB
_TENFOLD = 40  # episodes for each true column, from which it is that much faster
_ENTRIES_WORTH_A_HINT = 1 << 20  # in X


class VirtualCell(Cell):
    """Its false columns are never drawn whole."""

    def check(self, methods: list[Method], recorded: Recorded) -> None:
        if obstacle := _obstacle(self, methods, recorded):
            raise InputError(obstacle)

    def require_whole_design(self, wish: str) -> NoReturn:
        raise InputError(f"{wish} the whole design, which design.virtual = true never draws.")

    @property
    def shares_design(self) -> bool:
        return False

    @property
    def rows(self) -> int:
        return bucket_size(self.episodes, 2 * ROW_UNIT)  # it works on the spare rows too

    def setting(self) -> Setting:
        return super().setting()._replace(virtual=True)

    def working_bytes(
        self, plan: FitPlan, call: Call, rows: int, capacity: int = 0
    ) -> tuple[int, int]:
        capacity = capacity or self.capacities(call)[0]
        table = self._table_entries(capacity) * float_type().itemsize
        return table, plan.scratch_bytes(call, capacity, self.coalitions)

    def capacities(self, call: Call) -> list[int]:
        """The numbers of coordinates with which to try a stage. All but the first fit in memory."""
        k, most = self._max_k, self.bucket_rows
        wanted = most if call.max_nonzeros is None else k + 2 + max(k, call.max_nonzeros // 2)
        ladder = sorted({min(_FEWEST_COORDINATES << n, most) for n in range(most.bit_length())})
        first, *larger = (size for size in ladder if size >= min(wanted, most))
        return [first, *filter(self.affords, larger)]

    def affords(self, capacity: int) -> bool:
        return self._table_entries(capacity) <= _MOST_ENTRIES

    @cached_property
    def _max_k(self) -> int:
        return self.setting().max_k

    def _table_entries(self, capacity: int) -> int:
        return capacity * (self.coalitions + self.rows)


def could_be_virtual(cell: Cell, methods: Iterable[Method], recorded: Recorded) -> bool:
    is_drawn = cell.sections["design"]["kind"] == "gaussian" and type(cell) is Cell
    return is_drawn and not _obstacle(cell, methods, recorded)


def virtual_hint(cells: Iterable[Cell], methods: list[Method], recorded: Recorded) -> str | None:
    """For a study whose largest cell would gain tenfold, unless the spec has said no."""
    cell = max(cells, key=lambda cell: cell.episodes * len(cell.library))
    is_large = cell.episodes * len(cell.library) >= _ENTRIES_WORTH_A_HINT
    is_undecided = "virtual" not in cell.sections["design"]
    if not (is_large and is_undecided and could_be_virtual(cell, methods, recorded)):
        return None
    if min(cell.episodes, cell.coalitions // 2) < _TENFOLD * (cell.setting().max_k + 2):
        return None
    return (
        "design.virtual = true would make this study about ten times as fast, or more: other "
        "draws, from the same distribution. Set it to false to keep these and hide this note."
    )


def _obstacle(cell: Cell, methods: Iterable[Method], recorded: Recorded) -> str | None:
    refusal = "{} cannot go with design.virtual = true: {}.".format
    if cell.sections["design"].get("rho"):
        return refusal("design.rho", "the columns must be independent")
    if not cell.redraw:
        return refusal("design.redraw = false", "each fit draws what it reads of X")
    for method in methods:
        if not method.estimator.virtual or method.is_on_host:
            able = [name for name, record in ESTIMATORS.items() if record.virtual]
            return refusal(f"The method {method.name}", f"those that can are {listing(able)}")
        if method.criterion == "cv":
            return refusal(f'options.{method.name}.tune = "cv"', "it has no episodes to leave out")
    if recorded.diagnostics:
        from pcsg_jax.study.spec.diagnostics import OF_THE_SUPPORT

        if whole := [name for name in recorded.diagnostics if name not in OF_THE_SUPPORT]:
            return refusal(f"The diagnostic {whole[0]}", "it needs all of X")
    for name, metric in recorded.metrics:
        if isinstance(metric, OwnMetric) and "X" in metric.named:
            return refusal(f"The metric {name}", "it needs all of X")
    return None
