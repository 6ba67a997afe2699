"""Refuse, before any work is done, a study that could not run."""

from collections.abc import Callable, Hashable, Iterable

from pcsg_jax.errors import InputError
from pcsg_jax.host import describe_bytes
from pcsg_jax.model.storage import Dense
from pcsg_jax.model.storage.signs import Signs
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.kinds import COMMON_KEYS
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import METRICS, Recorded
from pcsg_jax.study.spec.own_code import check_own_code
from pcsg_jax.study.spec.recipes import Facts, Recipe

MAX_REPLICATE_BYTES = 4 << 30
TAKEN_NAMES = (
    *("method", "replicate", "status", "support", "optimal", "gap", "best_welfare", "iterations"),
    *("error_l1", "error_l2", "null_estimate", "false_positives", "false_negatives"),
)


def facts_of(cell: Cell) -> Facts:
    zero_one = not isinstance(cell.block_shapes, Dense | Signs)
    zero_one |= cell.sections["design"]["kind"] == "matrix" and cell.inputs.is_zero_one
    truth = cell.truth_sampler()
    sizes = cell.episodes, cell.rows, cell.bucket_rows, len(cell.library)
    return Facts(*sizes, cell.sigma, truth, zero_one, truth.largest_size())


def replicate_bytes(cell: Cell, methods: Iterable[Method]) -> int:
    """Roughly the memory of one replicate: its design, and the hungriest method's first stage."""
    facts = facts_of(cell)

    def needed(recipe: Recipe) -> int:
        rows, coalitions = recipe.shape(facts)
        return cell.design_bytes(rows) + recipe.stages[0].scratch_bytes(rows, coalitions)

    return max(needed(method.recipe(facts)) for method in methods)


def check_size(cell: Cell, methods: Iterable[Method]) -> None:
    needed = replicate_bytes(cell, methods)
    if needed > MAX_REPLICATE_BYTES:
        raise InputError(
            f"One replicate of {cell.episodes:,} episodes and {len(cell.library):,} coalitions "
            "needs "
            f"{describe_bytes(needed)}; the limit is {describe_bytes(MAX_REPLICATE_BYTES)}. "
            "Lower either, or drop the dense methods."
        )


def check_feasible(cells: list[Cell], methods: list[Method], recorded: Recorded) -> None:
    if recorded.diagnostics:
        from pcsg_jax.study.spec.diagnostics import check_diagnostics

        check_diagnostics(list(recorded.diagnostics), max(len(cell.library) for cell in cells))
    for cell in cells:
        _check_values(cell, recorded)
    for name in {name for name, _ in recorded.metrics} & {*TAKEN_NAMES, *cells[0].axes}:
        raise InputError(f"metrics: the results have a column {name!r} already. Rename it.")

    def distinct(*places: str) -> Iterable[Cell]:
        """Of the cells that agree in these sections, episodes aside, the one with the most."""
        key: Callable[[Cell], Hashable] = lambda cell: repr(  # noqa: E731
            [cell.with_episodes(1).sections[place] for place in ("library", *places)]
        )
        return {key(cell): cell for cell in sorted(cells, key=lambda cell: cell.episodes)}.values()

    # Functions are tried on shapes alone, which few cells differ in.
    kinds = {
        repr([c.sections["library"], *(c.sections[p]["kind"] for p in COMMON_KEYS)]): c
        for c in cells
    }
    for cell in kinds.values():
        check_own_code(cell, methods, recorded)
    for cell in distinct("design"):
        check_size(cell, methods)
    for cell in distinct("truth"):
        check_size(cell, methods)
    for cell in distinct("structure"):
        if cell.rules is not None and cell.rules.partition:
            from pcsg_jax.csg.batch.solve import check_solvable

            check_solvable(cell.library, cell.rules)


def _check_values(cell: Cell, recorded: Recorded) -> None:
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
