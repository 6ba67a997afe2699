"""Estimate each cell's chance of missing the support."""

import warnings
from collections.abc import Callable
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device, describe_hardware, on_device, warn_of_idle_gpu
from pcsg_jax.errors import InputError
from pcsg_jax.host import describe_bytes
from pcsg_jax.report.progress import progress_bar
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.engine.drawn import Drawn
from pcsg_jax.study.engine.simulate import Simulator
from pcsg_jax.study.rare.chain import DESIGN, NOISE, TRUTH, Chain, refit
from pcsg_jax.study.rare.margins import margin_of
from pcsg_jax.study.rare.result import FailingCase, RareResult, check_folder
from pcsg_jax.study.rare.splitting import PARTICLES, FailureRate, Splitter
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import MAX_REPLICATE_BYTES, facts_of
from pcsg_jax.study.spec.kinds import COMMON_KEYS
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.study import Study

_CASES_KEPT = 3


def rare(
    study: Study,
    out: str | PathLike[str] | None = None,
    *,
    error: float = 0.15,
    max_fits: int = 2_500_000,
    device: str | None = None,
    progress: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> RareResult:
    """The probability of missing the support, down to 1e-9, in each cell and for each method.

    The methods are BGCP, and the Lasso with `keep = "k"`. Each gets a pilot and 12 runs of
    splitting, and more while its relative standard error is above `error` and its fits stay within
    `max_fits`. `out` is a folder in which to keep the results and some failing cases.

    P(miss) is estimated as the product, over falling levels of a margin, of the chance of passing
    each level given the one before.

    >>> design = {"kind": "matrix", "file": np.eye(32)}
    >>> truth, noise = {"k": 3, "low": 1, "high": 1}, {"sigma": 0.3}
    >>> row = rare(Study(methods=["bgcp"], design=design, truth=truth, noise=noise)).rows[0]
    >>> row["status"], bool(0.2 < row["p_fail"] < 0.5)
    ('ok', True)
    """
    if not isinstance(study, Study):
        raise InputError("rare takes a Study, such as Study.from_toml(path).")
    if not (0 < error < 1 and max_fits >= 1):
        raise InputError("error must be between 0 and 1, and max_fits at least 1.")
    check_device(device)
    for method in study.methods:
        margin_of(method)
    result = RareResult.blank(study)
    with jax.enable_x64((study.dtype or float_type().name) == "float64"), on_device(device):
        for cell in study.cells:
            _check(cell)
        if out is not None:
            check_folder(Path(out), result)
        warn_of_idle_gpu(report)
        heading, jobs = (
            f"Running on {describe_hardware()}.",
            list(product(study.cells, study.methods)),
        )
        with progress_bar("Splitting", progress, heading) as advance:
            for done, (cell, method) in enumerate(jobs):

                def spent(fits: int, done: int = done) -> None:
                    advance(done * max_fits + min(fits, max_fits), len(jobs) * max_fits)

                chain, name = _chain(cell, method), method_label(vars(method))
                found = Splitter(method.name, chain, _cycle(cell)).estimate(error, max_fits, spent)
                cases = [_case(chain, cell, name, each) for each in found.cases[:_CASES_KEPT]]
                result.add(cell, _row(study, cell, method, found), cases)
                if out is not None:
                    result.save(Path(out))
    for line in result.doubts:
        report(line)
    return result


def _check(cell: Cell) -> None:
    for place in (place for place in COMMON_KEYS if callable(cell.sections[place]["kind"])):
        raise InputError(f"{place}.kind: rare cannot move the draws of a function of your own.")
    if cell.is_chosen:
        raise InputError('rare cannot move a design of kind = "chosen", which follows its payoffs.')
    if cell.sections["design"]["kind"] == "matrix" and cell.redraw:
        raise InputError(
            "rare cannot redraw a matrix's rows. Leave out design.episodes and coupled, or set "
            "design.redraw = false."
        )
    needed = 3 * PARTICLES * cell.design_bytes(cell.bucket_rows) * cell.redraw
    if needed > MAX_REPLICATE_BYTES:
        raise InputError(
            f"rare holds {PARTICLES} designs at once, which would need {describe_bytes(needed)}; "
            f"the limit is {describe_bytes(MAX_REPLICATE_BYTES)}. Lower T or m."
        )


def _chain(cell: Cell, method: Method) -> Chain:
    # Each move copies its particle, so spare rows would cost time here.
    facts = facts_of(cell)
    stages, source, *_ = Simulator(cell, facts=facts._replace(rows=facts.bucket_rows)).pipeline(
        method
    )
    assert isinstance(source, Drawn)
    return Chain(source, [stages[0], *stages[1:][-1:]], margin_of(method))


def _cycle(cell: Cell) -> list[int]:
    is_noisy = cell.sigma != 0 or cell.sections["noise"]["value_sigma"]
    data = [NOISE] * bool(is_noisy) + [DESIGN] * cell.redraw
    return 2 * data + [TRUTH] * (cell.sections["truth"]["kind"] != "fixed" or not data)


def _case(chain: Chain, cell: Cell, method: str, particle: Any) -> FailingCase:
    (X, y, theta, sigma), fit = jax.device_get(refit(chain, particle))
    data = X[: cell.episodes], y[: cell.episodes], theta
    return FailingCase(method, *data, float(sigma), fit.theta, int(fit.status))


def _row(study: Study, cell: Cell, method: Method, found: FailureRate) -> dict[str, Any]:
    options = {key: method.axes.get(key) for each in study.methods for key in each.axes}
    chance, error = found.probability, found.relative_error
    return cell.axes | {
        "method": method.name,
        **options,
        "p_fail": chance,
        "p_fail_low": found.low,
        "p_fail_high": found.high,
        "relative_error": error,
        "fits": found.fits,
        "plain_fits": float(np.ceil((1 - chance) / (chance * error**2))) if error else found.fits,
        "status": found.status,
    }
