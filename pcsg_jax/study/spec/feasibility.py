"""Refuse, before any work is done, a study that could not run."""

from collections.abc import Callable, Hashable, Iterable

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.fitting.criteria import FOLDS
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.kinds import COMMON_KEYS
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import METRICS, Recorded
from pcsg_jax.study.spec.own_code import check_own_code
from pcsg_jax.study.spec.virtual import could_be_virtual

MAX_REPLICATE_BYTES = 4 << 30
TAKEN_NAMES = (
    *("method", "replicate", "status", "support", "optimal", "gap", "best_welfare", "iterations"),
    *("error_l1", "error_l2", "null_estimate", "false_positives", "false_negatives"),
    "tuned_value",
)


def method_bytes(cell: Cell, method: Method) -> tuple[int, int]:
    """Roughly the memory of one replicate's design, and that of the method's first stage."""
    plan = method.plan(cell.setting())
    rows = cell.rows if plan.pads_rows else cell.bucket_rows
    return cell.working_bytes(plan, plan.stages[0], rows)


def replicate_bytes(cell: Cell, methods: Iterable[Method]) -> int:
    return max(sum(method_bytes(cell, method)) for method in methods)


def check_size(cell: Cell, methods: list[Method], recorded: Recorded) -> None:
    for method in methods:
        design, scratch = method_bytes(cell, method)
        if design + scratch <= MAX_REPLICATE_BYTES:
            continue
        counts = [key for key, value in method.settings.items() if type(value) is int]
        cure = f"Lower the episodes or the library, or drop {method.name}."
        if counts and scratch > design:
            cure = f"Lower {' or '.join(counts)} in [options.{method.name}], or the episodes."
        if cell.is_operator and method.estimator.takes == "matrix":
            cure += ' Or let it take the operator, with Estimator(takes="design").'
        if could_be_virtual(cell, methods, recorded):
            cure += " Or set design.virtual = true, which never draws X whole."
        raise InputError(
            f"One replicate of {cell.episodes:,} episodes and {cell.width} "
            f"needs {describe_bytes(design + scratch)}; the limit is "
            f"{describe_bytes(MAX_REPLICATE_BYTES)}. {cure}"
        )


def check_feasible(cells: list[Cell], methods: list[Method], recorded: Recorded) -> None:
    if recorded.diagnostics:
        from pcsg_jax.study.spec.diagnostics import check_diagnostics

        check_diagnostics(list(recorded.diagnostics), max(len(cell.library) for cell in cells))
    for cell in cells:
        _check_values(cell, recorded)
        cell.check(methods, recorded)
        if cell.episodes < FOLDS and any(method.criterion == "cv" for method in methods):
            raise InputError(f'tune = "cv" needs design.episodes of at least {FOLDS}, one a fold.')
    if taken := sorted({name for name, _ in recorded.metrics} & {*TAKEN_NAMES, *cells[0].axes}):
        raise InputError(f"metrics: the results have a column {taken[0]!r} already. Rename it.")

    def distinct(*places: str) -> Iterable[Cell]:
        """Of the cells that agree in these sections, episodes aside, the one with the most."""
        key: Callable[[Cell], Hashable] = lambda cell: repr(  # noqa: E731
            [cell.with_episodes(1).sections[place] for place in ("library", *places)]
        )
        return {key(cell): cell for cell in sorted(cells, key=lambda cell: cell.episodes)}.values()

    # Functions are tried on shapes alone, which few cells differ in.
    kinds = {
        repr([c.sections["library"], type(c), *(c.sections[p]["kind"] for p in COMMON_KEYS)]): c
        for c in cells
    }
    for cell in kinds.values():
        check_own_code(cell, methods, recorded)
    for cell in distinct("design"):
        check_size(cell, methods, recorded)
    for cell in distinct("truth"):
        check_size(cell, methods, recorded)
    for cell in distinct("structure"):
        if cell.rules is not None and cell.rules.partition:
            from pcsg_jax.csg.batch.solve import check_solvable

            check_solvable(cell.library, cell.rules)


def _check_values(cell: Cell, recorded: Recorded) -> None:
    if cell.sections["design"]["kind"] in ("dct", "hadamard", "expander"):
        cell.design_sampler()  # which refuses the episodes that it cannot have
    if cell.sections["design"]["kind"] == "matrix" and cell.inputs.matrix is not None:
        rows, columns = cell.inputs.matrix.shape
        if cell.episodes > rows:
            raise InputError(
                f"design.episodes = {cell.episodes:,}, but the matrix has {rows:,} rows."
            )
        size = cell.sections["library"]["size"] if cell.is_plain else len(cell.library)
        if size != columns:
            raise InputError(
                f"The library has a size of {size:,}, but the matrix {columns:,} columns."
            )
    if cell.is_chosen and (cell.episodes > cell.most_episodes or not cell.redraw):
        raise InputError(
            f'kind = "chosen" takes design.episodes up to {cell.most_episodes:,}, and no '
            "design.redraw = false: each replicate chooses its own episodes."
        )
    if cell.sigma is None and cell.sections["truth"].get("k") == 0:
        raise InputError("noise.snr needs a signal, but truth.k = 0. Use noise.sigma.")
    if cell.sigma == 0 and any(metric is METRICS["test_error"] for _, metric in recorded.metrics):
        raise InputError("metrics: test_error is in units of σ², so noise.sigma must be above 0.")
