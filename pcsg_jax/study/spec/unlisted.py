"""What a study of all coalitions, `library.max_size = "all"`, can and cannot have."""

from dataclasses import replace
from typing import NoReturn

from pcsg_jax.errors import InputError, listing
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.model.unlisted import check_agent_count
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import Recorded

_DEFAULT_MAX_SIZE = 4


def settled_for_search(cell: Cell) -> Cell:
    """With the default range of the true coalitions' sizes."""
    library, design, truth = (cell.sections[place] for place in ("library", "design", "truth"))
    if listing_keys := sorted(library.keys() & {"size", "file"}):
        _refuse(f"library.{listing_keys[0]}", "Leave it out.")
    if design["kind"] not in ("attendance", "log") or cell.inputs.logged is not None:
        _refuse("This design", 'Use design.kind = "attendance", or a "log" that says who came.')
    if "undersampling" in design:
        _refuse("design.undersampling", "Give design.episodes.")
    if truth["kind"] not in ("uniform", "normal", "fixed"):
        _refuse("This truth", 'Use truth.kind = "uniform", "normal" or "fixed".')
    if cell.rules and cell.rules.partition and cell.rules.rule == "listed":
        _refuse(
            'structure.cover = "partition" under the rule "listed"',
            'Any agents left over are a coalition too: use "packing", or the rule "contained".',
        )
    agents = len(cell.library)
    check_agent_count(agents)
    if truth["kind"] != "fixed":
        least = truth.get("min_size", 1)
        truth = {"min_size": least, "max_size": max(min(_DEFAULT_MAX_SIZE, agents), least), **truth}
    return replace(cell, sections={**cell.sections, "truth": truth})


def check_searchable(methods: list[Method], recorded: Recorded) -> None:
    for method in methods:
        prior = method.estimator.column_prior
        if prior is None or method.estimator.max_nonzeros is None:
            able = [name for name, record in ESTIMATORS.items() if record.column_prior]
            _refuse(f"The method {method.name}", f"Those that can search are {listing(able)}.")
        if method.options.get(prior) is not None:
            _refuse(f"options.{method.name}.{prior}", "The search sets it by a coalition's size.")
        if method.is_tuned:
            _refuse(f"options.{method.name}.tune", "Use bayes, which finds K by itself.")
    if recorded.diagnostics:
        _refuse(f"The diagnostic {recorded.diagnostics[0]}", "It needs a listed library.")
    if recorded.has_own_code:
        _refuse("A metric of your own", "It needs a listed library.")


def _refuse(what: str, cure: str) -> NoReturn:
    raise InputError(f'{what} cannot go with library.max_size = "all". {cure}')
