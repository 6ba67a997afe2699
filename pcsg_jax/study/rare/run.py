"""Estimate each cell's chance of missing the support."""

import contextlib
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.common.host import describe_bytes
from pcsg_jax.common.user_code import as_static
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device, describe_hardware, on_device, warn_of_idle_gpu
from pcsg_jax.estimators.base import Margin
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.io.writing import OverwriteRule
from pcsg_jax.report.progress import progress_bar
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.engine.group import batch_from
from pcsg_jax.study.engine.simulator import Simulator
from pcsg_jax.study.rare.chain import DESIGN, NOISE, TRUTH, Chain, refit
from pcsg_jax.study.rare.folder import open_rare_folder
from pcsg_jax.study.rare.ledger import Ledger
from pcsg_jax.study.rare.result import FailingCase, RareResult
from pcsg_jax.study.rare.splitting import PARTICLES, FailureRate, Splitter
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import MAX_REPLICATE_BYTES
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
    force: bool = False,
    device: str | None = None,
    progress: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> RareResult:
    """The probability of missing the support, down to 1e-9, in each cell and for each method.

    P(miss) is estimated as the product, over falling levels of a margin, of the chance of passing
    each level given the one before. Each method gets a pilot and 12 runs of splitting.

    Args:
        study: Its methods must declare a margin: BGCP, or the Lasso with `keep = "k"`.
        out: A folder in which to keep the results and some failing cases. Estimates that it
            holds already, for the same `error` and `max_fits`, are not made again.
        error: More runs follow while the relative standard error is above this.
        max_fits: They stop at so many fits for one cell and method.
        force: Replace files of the folder that `rare` did not write.
        device: Insist on a "cpu" or a "gpu".
        progress: Whether to show a progress bar.
        report: Gets each warning.

    Returns:
        The `RareResult`.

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
    dtype = study.dtype or float_type().name
    ledger = Ledger(study, dtype, {"error": float(error), "max_fits": float(max_fits)})
    with jax.enable_x64(dtype == "float64"), on_device(device), contextlib.ExitStack() as stack:
        for cell in study.cells:
            _check(cell)
        if out is not None:
            rule = OverwriteRule(force, study.inputs.paths)
            if earlier := stack.enter_context(
                open_rare_folder(Path(out), ledger.wanted, rule, report)
            ):
                ledger.take_over(earlier)
                ledger.result().save(Path(out), force)
        warn_of_idle_gpu(report)
        heading, jobs = f"Running on {describe_hardware()}.", ledger.open_jobs()
        advance = stack.enter_context(progress_bar("Splitting", progress, heading))
        for done, job in enumerate(jobs):

            def spent(fits: int, done: int = done) -> None:
                advance(done * max_fits + min(fits, max_fits), len(jobs) * max_fits)

            cell, method = job.cell, job.method
            with jax.enable_x64(float_type() == np.float64 or _needs_float64(cell, method)):
                chain = _chain(cell, method)
                found = Splitter(method.name, chain, _cycle(cell)).estimate(error, max_fits, spent)
                cases = [_case(chain, cell, method, each) for each in found.cases[:_CASES_KEPT]]
            ledger.enter(job, _figures(found), cases)
            if out is not None:
                ledger.result().save(Path(out), force)
    result = ledger.result()
    for line in result.doubts:
        report(line)
    return result


def _check(cell: Cell) -> None:
    if own := [place for place in COMMON_KEYS if callable(cell.sections[place]["kind"])]:
        raise InputError(f"{own[0]}.kind: rare cannot move the draws of a function of your own.")
    cell.require_whole_design("rare moves")
    if cell.is_operator and cell.redraw:
        kind = cell.sections["design"]["kind"]
        raise InputError(
            f'rare cannot move a design of kind = "{kind}". Set design.redraw = false.'
        )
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


def margin_of(method: Method) -> Margin:
    margin = method.estimator.margin
    if margin is None or method.estimator.takes != "standardized":
        able = [name for name, record in ESTIMATORS.items() if record.margin]
        raise InputError(
            f"methods: rare cannot take {method.name}. It has margins only for {listing(able)}."
        )
    if method.is_tuned:
        raise InputError(f"options.{method.name}.tune: rare needs a method that is told K.")
    try:
        return as_static(margin(method.options))
    except InputError as error:
        raise InputError(f"In [options.{method.name}]: {error}") from None


def _simulator(cell: Cell) -> Simulator:
    return Simulator(cell, rows=cell.bucket_rows)  # each move copies its particle, spare rows too


def _needs_float64(cell: Cell, method: Method) -> bool:
    """A chain cannot change its precision on the way, so some plain replicates decide."""
    scores = _simulator(cell).fit([method], batch_from(0, PARTICLES), np.arange(PARTICLES))[method]
    return bool(np.any(scores.status == Status.PRECISION_LIMIT))


def _chain(cell: Cell, method: Method) -> Chain:
    point = _simulator(cell).point(method)
    first, *later = point.plan.stages
    return Chain(point.steps.draw, point.steps.fit.shared, [first, *later[-1:]], margin_of(method))


def _cycle(cell: Cell) -> list[int]:
    is_noisy = cell.sigma != 0 or cell.sections["noise"]["value_sigma"]
    data = [kind for kind, is_random in ((NOISE, is_noisy), (DESIGN, cell.redraw)) if is_random]
    moves_truth = cell.sections["truth"]["kind"] != "fixed" or not data
    return [*data, *data, TRUTH] if moves_truth else [*data, *data]


def _case(chain: Chain, cell: Cell, method: Method, particle: Any) -> FailingCase:
    (X, y, theta, sigma), fit = jax.device_get(refit(chain, particle))
    data = X[: cell.episodes], y[: cell.episodes], theta
    return FailingCase(method_label(vars(method)), *data, float(sigma), fit.theta, int(fit.status))


def _figures(found: FailureRate) -> dict[str, Any]:
    chance, error = found.probability, found.relative_error
    return {
        "p_fail": chance,
        "p_fail_low": found.low,
        "p_fail_high": found.high,
        "relative_error": error,
        "fits": found.fits,
        "plain_fits": float(np.ceil((1 - chance) / (chance * error**2))) if error else found.fits,
        "status": found.status,
    }
