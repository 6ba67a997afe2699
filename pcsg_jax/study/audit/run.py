"""Choose the replicates to audit: on request, or unasked where no test has covered the path."""

from collections import Counter
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.common.user_code import forget_traces
from pcsg_jax.device.pool import map_in_order
from pcsg_jax.estimators.base import Told
from pcsg_jax.estimators.result import Status
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.audit.direct import AUDITORS, Measures
from pcsg_jax.study.audit.result import Audit
from pcsg_jax.study.audit.verdict import judge
from pcsg_jax.study.engine.group import CellGroup, batch_from
from pcsg_jax.study.engine.scoring import Scores
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.grid import spread_over
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import Records
from pcsg_jax.study.store.folder import Store
from pcsg_jax.study.store.manifest import Manifest

MOST_MATRIX_BYTES = 1 << 28

_UNASKED_REPLICATES = 6
# The others say themselves that their numbers are in doubt.
_COMPARED = Status.OK, Status.PATH_EDGE, Status.NOT_APPLICABLE

Pair = tuple[Cell, Method]


def audit(
    study: Study, manifest: Manifest, store: Store, replicates: int, cells: int | None
) -> Audit:
    if not (isinstance(replicates, int) and replicates >= 1 and (cells is None or cells >= 1)):
        raise InputError("An audit needs at least 1 replicate and 1 cell.")
    stored = {entry["id"] for entry in (*manifest.cells, *manifest.methods)}
    ids = {*(cell.id for cell in study.cells), *(m.id(study.recorded) for m in study.methods)}
    if not stored <= ids:
        raise InputError(
            "The folder's results are not those of this study. Has a function changed?"
        )
    in_folder = [cell for cell in study.cells if cell.id in stored]
    methods = [method for method in study.methods if method.id(study.recorded) in stored]
    affordable = list(filter(_is_affordable, in_folder))
    chosen = spread_over(affordable, cells or len(affordable))
    left_out = [_too_large(len(in_folder) - len(affordable))] * (affordable != in_folder)
    if len(chosen) < len(affordable):
        left_out.append(f"It visited {len(chosen):,} of the {len(in_folder):,} cells.")
    forget_traces()
    pairs = [(cell, method) for cell in chosen for method in methods]
    found = _audited(study, manifest, store, pairs, replicates, left_out)
    if found.replicates.empty:
        reasons = found.left_out or ["The folder holds no replicate yet."]
        raise InputError(" ".join(["Nothing could be audited.", *reasons]))
    return found


def audit_unasked(study: Study, manifest: Manifest, store: Store) -> list[str]:
    """The warnings of an audit of one cell on each path that needs it."""
    on_cpu = all(environment["device"] == "cpu" for environment in manifest.environments)
    methods = [m for m in study.methods if not on_cpu or _is_on_a_fast_path(m)]
    if not methods:
        return []
    paths: dict[str, list[Cell]] = {}
    for cell in study.cells:
        path = cell.sections["design"]["kind"], type(cell), cell.redraw
        paths.setdefault(repr(path), []).append(cell)
    middles = [spread_over(list(filter(_is_affordable, cells)), 1) for cells in paths.values()]
    # Options along an axis mostly share their code, so the two ends stand for them.
    names = dict.fromkeys(method.name for method in methods)
    ends = [end for name in names for end in spread_over([m for m in methods if m.name == name], 2)]
    pairs = [(cell, method) for middle in middles for cell in middle for method in ends]
    try:
        warnings = _audited(study, manifest, store, pairs, _UNASKED_REPLICATES, []).warnings
    except InputError as error:
        return [f"The study's audit could not run. {error}"]
    unaudited = sum(len(cells) for cells, m in zip(paths.values(), middles, strict=True) if not m)
    return warnings + [f"No audit has checked all of this study. {_too_large(unaudited)}"] * bool(
        unaudited
    )


def _is_on_a_fast_path(method: Method) -> bool:
    """A method that takes a plain matrix gets just that, in every kind of study."""
    return not method.is_built_in and method.estimator.takes != "matrix"


def _is_affordable(cell: Cell) -> bool:
    is_direct = AUDITORS[type(cell)].is_direct
    return not is_direct or 8 * cell.episodes * cell.coalitions <= MOST_MATRIX_BYTES


def _too_large(cells: int) -> str:
    limit = describe_bytes(MOST_MATRIX_BYTES)
    return f"In {cells:,} cell(s) the whole matrix would need over {limit}. Audit a smaller design."


def _audited(
    study: Study,
    manifest: Manifest,
    store: Store,
    pairs: list[Pair],
    replicates: int,
    left_out: list[str],
) -> Audit:
    counts = {entry["id"]: entry["replicates"] for entry in manifest.cells}
    samples = [
        (
            cell,
            method,
            _sample(store, cell.id, method.id(study.recorded), counts[cell.id], replicates),
        )
        for cell, method in pairs
    ]
    rows = map_in_order(lambda sample: _compare(study, manifest.dtype, *sample), samples)
    unchecked = Counter(method_label(vars(method)) for _, method, sample in samples if not sample)
    left_out = left_out + [
        f"In {count:,} cell(s), no fit of {name} is stored with a status that vouches for it."
        for name, count in unchecked.items()
    ]
    measures = [f"{key}{end}" for key in Measures._fields for end in ("", "_direct")]
    columns = ["method", *study.cells[0].axes, "replicate", "verdict", *measures]
    frame = pd.DataFrame([row for of_pair in rows for row in of_pair], columns=columns)
    return Audit(frame if manifest.has_welfare else frame.drop(columns=measures[-2:]), left_out)


def _sample(store: Store, cell: str, method: str, stored: int, count: int) -> dict[int, Measures]:
    """By their numbers: replicates spread over a few blocks, and so over their batches."""
    names = [name for name in store.headers(cell, method) if name.start < stored]
    found: list[tuple[Records, int]] = []
    for name in spread_over(names, count):
        records = store.read(cell, method, name.start, min(name.stop, stored))
        rows = np.flatnonzero(np.isin(records["status"], _COMPARED)).tolist()
        found += [(records, row) for row in spread_over(rows, count)]
    return {
        int(records["replicate"][row]): Measures.of(records, row)
        for records, row in spread_over(found, count)
    }


def _compare(
    study: Study, dtype: str, cell: Cell, method: Method, sample: dict[int, Measures]
) -> list[list[Any]]:
    direct, rows = AUDITORS[type(cell)](cell, method, dtype), []
    told = method.plan(cell.setting()).stages[0].traced.values()
    samples = any(isinstance(each, Told) and each.quantity == "key" for each in told)
    # A built-in method answers for float64 in either precision, unless it draws in that precision.
    also_in = dtype if samples or not (direct.is_direct and method.is_built_in) else None
    for number, record in sample.items():
        refit = direct.refitter(number, partial(_engine_fit, study, dtype, cell, method, number))
        verdict, measures = judge(record, refit, direct.best_precision, also_in)
        values = [value for pair in zip(record, measures, strict=True) for value in pair]
        rows.append([method_label(vars(method)), *cell.axes.values(), number, verdict, *values])
    return rows


def _engine_fit(study: Study, dtype: str, cell: Cell, method: Method, number: int) -> Scores:
    with jax.enable_x64(dtype == "float64"):
        group = CellGroup([cell], study.methods, study.recorded)
        numbers = batch_from(number, group.sizes.length_for(1))
        found = group.fit([cell], [method], numbers, np.arange(1))
    return found[group.simulators[cell].point(method)]
