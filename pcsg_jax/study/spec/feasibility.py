"""Refuse, before any work is done, a study that could not run."""

from collections.abc import Callable, Hashable, Iterable

from pcsg_jax.errors import InputError
from pcsg_jax.host import describe_bytes
from pcsg_jax.model.storage import Dense
from pcsg_jax.model.storage.signs import Signs
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.recipes import Facts, Recipe

MAX_REPLICATE_BYTES = 4 << 30


def facts_of(cell: Cell) -> Facts:
    zero_one = not isinstance(cell.block_shapes, Dense | Signs)
    truth = cell.truth_sampler()
    sizes = cell.episodes, cell.rows, cell.snug_rows, len(cell.library)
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


def check_feasible(cells: list[Cell], methods: list[Method], diagnostics: list[str]) -> None:
    if diagnostics:
        from pcsg_jax.study.engine.diagnostics import check_diagnostics

        check_diagnostics(diagnostics, max(len(cell.library) for cell in cells))

    def distinct(*places: str) -> Iterable[Cell]:
        """Of the cells that agree in these sections, episodes aside, the one with the most."""
        key: Callable[[Cell], Hashable] = lambda cell: repr(  # noqa: E731
            [cell.with_episodes(1).sections[place] for place in ("library", *places)]
        )
        return {key(cell): cell for cell in sorted(cells, key=lambda cell: cell.episodes)}.values()

    for cell in distinct("design"):
        check_size(cell, methods)
    for cell in distinct("truth"):
        check_size(cell, methods)
    for cell in distinct("structure"):
        if cell.rules is not None and cell.rules.partition:
            from pcsg_jax.csg.batch import check_solvable

            check_solvable(cell.library, cell.rules)
