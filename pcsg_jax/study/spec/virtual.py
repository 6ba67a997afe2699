"""What a study with `design.virtual = true` can have, what it holds, and when it pays."""

from collections.abc import Iterable

from pcsg_jax.errors import InputError, listing
from pcsg_jax.fitting.call import Call
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import OwnMetric, Recorded

_FEWEST_COORDINATES = 48
_MOST_ENTRIES = 1 << 29  # in the table of coordinates: 2 GiB
_TENFOLD = 40  # episodes for each true column, from which it is that much faster
_ENTRIES_WORTH_A_HINT = 1 << 20  # in X


def capacities(cell: Cell, call: Call) -> list[int]:
    """The numbers of coordinates with which to try a stage. Past the first, all fit in memory."""
    k, most = cell.setting().max_k, cell.bucket_rows
    wanted = most if call.max_nonzeros is None else k + 2 + max(k, call.max_nonzeros // 2)
    ladder = sorted({min(_FEWEST_COORDINATES << n, most) for n in range(most.bit_length())})
    first, *larger = (size for size in ladder if size >= min(wanted, most))
    return [first, *(size for size in larger if is_affordable(cell, size))]


def table_entries(cell: Cell, capacity: int) -> int:
    return capacity * (cell.coalitions + cell.rows)


def is_affordable(cell: Cell, capacity: int) -> bool:
    return table_entries(cell, capacity) <= _MOST_ENTRIES


def check_virtual(cell: Cell, methods: Iterable[Method], recorded: Recorded) -> None:
    if obstacle := _obstacle(cell, methods, recorded):
        raise InputError(obstacle)


def could_be_virtual(cell: Cell, methods: Iterable[Method], recorded: Recorded) -> bool:
    is_drawn = cell.sections["design"]["kind"] == "gaussian" and not cell.is_virtual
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
    if recorded.diagnostics:
        from pcsg_jax.study.spec.diagnostics import OF_THE_SUPPORT

        if whole := [name for name in recorded.diagnostics if name not in OF_THE_SUPPORT]:
            return refusal(f"The diagnostic {whole[0]}", "it needs all of X")
    for name, metric in recorded.metrics:
        if isinstance(metric, OwnMetric) and "X" in metric.named:
            return refusal(f"The metric {name}", "it needs all of X")
    return None
