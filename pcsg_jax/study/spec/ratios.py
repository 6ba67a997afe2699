"""`undersampling` (T/m) and `sparsity` (K/T), which stand in for `episodes` and `k`."""

from dataclasses import replace

from pcsg_jax.common.errors import InputError
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.sections import MAX_EPISODES


def with_sizes(cell: Cell) -> Cell:
    """With the T and K that its ratios come to: the nearest whole numbers, but at least 1."""
    design, truth = dict(cell.sections["design"]), dict(cell.sections["truth"])
    if "undersampling" not in design and "sparsity" not in truth:
        return cell
    size = len(cell.library)
    if ratio := design.get("undersampling"):
        design["episodes"] = max(round(ratio * size), 1)
        if design["episodes"] > MAX_EPISODES:
            raise InputError(
                f"design.undersampling = {ratio:g} gives more than {MAX_EPISODES:,} episodes."
            )
    if (ratio := truth.get("sparsity")) is not None:
        truth["k"] = max(round(ratio * design["episodes"]), 1 if ratio else 0)
        if truth["k"] > size:
            raise InputError(
                f"truth.sparsity = {ratio:g} gives K = {truth['k']:,} at {design['episodes']:,} "
                f"episodes, which is more than the library's {size:,} coalitions."
            )
    return replace(cell, sections={**cell.sections, "design": design, "truth": truth})
