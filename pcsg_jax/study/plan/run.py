"""`plan`: search for every method's threshold at every setting, all at once."""

import contextlib
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import jax

from pcsg_jax.common.errors import InputError, listing, require_choice
from pcsg_jax.common.garbage import collecting_rarely
from pcsg_jax.common.stopping import Deadline, OutOfTimeError
from pcsg_jax.common.user_code import forget_traces
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.choice import check_device, on_device
from pcsg_jax.device.programs import keeping_many
from pcsg_jax.io import outputs
from pcsg_jax.io.writing import OverwriteRule
from pcsg_jax.report.progress import progress_bar
from pcsg_jax.report.tables import to_csv
from pcsg_jax.study.engine.runners import connected, open_runner
from pcsg_jax.study.plan.folder import Index, index_bytes, open_plan_folder
from pcsg_jax.study.plan.key import OPTIONS, SearchedKey
from pcsg_jax.study.plan.measuring import Measurer, StudyPart, measured_for
from pcsg_jax.study.plan.result import Plan
from pcsg_jax.study.plan.trace import Goal, Tracer, status_warnings
from pcsg_jax.study.spec.grid import spread_over
from pcsg_jax.study.spec.sections import MAX_EPISODES, MAX_REPLICATES
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.folder import INPUTS, PLAN_INDEX, PLAN_PLOT, PLAN_TABLE, Store
from pcsg_jax.study.store.manifest import Manifest
from pcsg_jax.study.store.shards import WHOLE, Shard, shard_for

_USUAL_PRECISION, _FINEST_PRECISION = 0.02, 1e-4
_DEFAULT_MOST_EPISODES = 8192
_RARE_OUTCOMES = 150  # how many of the rarer outcome a measurement should expect
_FEWEST_REPLICATES = 2000
_MEASUREMENTS = 6  # of `replicates` each: the fits of a search without a precision
_MOST_TARGET = 0.9999
_FLATTEST_SLOPE = 0.8  # of the log-odds against the log of the key, that max_fits allows for
_MOST_FITS = 500_000_000  # a search may overshoot, and replicates are numbered in 31 bits
_PROGRESS_STEPS = 1000


@collecting_rarely()
@keeping_many()
def plan(
    study: Study,
    target: float = 0.95,
    metric: str = "support",
    *,
    over: str = "episodes",
    precision: float | None = None,
    between: tuple[float, float] | None = None,
    max_episodes: int | None = None,
    replicates: int | None = None,
    max_fits: int | None = None,
    out: str | PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
    time_limit: float | None = None,
    force: bool = False,
    block_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> Plan:
    """The value of one key at which each method succeeds in a given share of replicates.

    There is a search for each method at each setting of the other axes. The block size, the shards,
    the workers and a time limit change no result.

    Args:
        study: Its values of the searched key only say where to start. Its replicates play no part.
        target: The share. A failed fit counts as a miss.
        metric: What success is: an exact "support", an "optimal" structure, an estimate
            "recovered" within the study's tolerance, or any of its yes-or-no metrics.
        over: A numeric key, such as "episodes", "undersampling", "k", "sparsity", "sigma", "snr",
            "rho", or a method's option.
        precision: Half the 95% interval, over the threshold. Without it, a search stops at 0.02 or
            after about six times `replicates` fits.
        between: The least and the most value to try.
        max_episodes: Where a search over episodes or undersampling ends. By default, 8,192 or more.
        replicates: The size of the fresh measurement that confirms a number of episodes. Without a
            precision, more of them narrow the interval.
        max_fits: Those after which one search stops, short of the precision.
        out: The result folder, from which the same plan resumes and a finer one goes on.
        shard: `(I, N)`: do only every N-th search, from the I-th. Shards may run at once.
        time_limit: Seconds, after which no block is begun. The plan then may not be `finished`.
        force: Replace files of the folder that a plan did not write.
        block_size: The most replicates in a stored block, and on a device at once.
        workers: Start so many local Dask workers.
        scheduler: The address of a Dask scheduler to use.
        client: A Dask `Client` to use.
        device: Insist on a "cpu" or a "gpu".
        progress: Whether to show a progress bar.
        report: Gets each warning.

    Returns:
        The `Plan`.

    >>> from pcsg_jax import Study
    >>> library, design = {"agents": 6, "max_size": 2}, {"kind": "attendance", "episodes": 48}
    >>> study = Study(methods=["bgcp"], library=library, design=design, truth={"k": [1, 2]})
    >>> plan(study, 0.5, precision=0.1).summary[["method", "k", "status"]]
      method  k status
    0   bgcp  1     ok
    1   bgcp  2     ok
    """
    if not isinstance(study, Study):
        raise InputError("plan takes a Study, such as Study.from_toml(path).")
    deadline, part = Deadline(time_limit), shard_for(shard, out)
    counts = {"max_episodes": max_episodes, "replicates": replicates, "max_fits": max_fits}
    _check_counts(counts | {"block_size": block_size})
    check_device(device)
    report = cache(report)  # each round may say the same again
    key = SearchedKey.of(study, over)
    goal = _goal(study, key, target, metric, precision, replicates, max_fits)
    most = _most_episodes(study, key, between, max_episodes)
    dtype, lean = study.dtype or float_type().name, measured_for(study, goal.metric)
    _report_settings(study, key, report)

    temporary = tempfile.TemporaryDirectory(prefix="pcsg-") if out is None else None
    folder = Path(temporary.name if temporary else out or ".")
    rule = OverwriteRule(force, study.inputs.paths)
    if study.inputs.digests:
        rule.check(folder / INPUTS, outputs.INPUTS_FILE)
    manifest = Manifest.of(study, dtype, [{}] * len(study.cells))
    forget_traces()
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(dtype == "float64"))
        tracers = [Tracer(setting, goal, between, most) for setting in key.settings(lean)]
        store = stack.enter_context(open_plan_folder(folder, manifest, key, rule, bool(shard)))
        store.drop_damaged(report, move=True)
        if study.inputs.digests:
            store.write(INPUTS, study.inputs.to_bytes())

        def saved(audits: list[str]) -> Plan:
            index = _index(tracers, key, goal, precision, between, part, audits)
            manifest.record_environments(store.environments())
            result = Plan(index, manifest, store, study, temporary)
            # A shard that ends early must not write over what the last one has written.
            if result.finished or not (shard and outputs.PLAN_INDEX.is_ours(folder / PLAN_INDEX)):
                store.write(PLAN_INDEX, index_bytes(index, manifest))
                store.remove_summaries(
                    {PLAN_TABLE: outputs.PLAN_TABLE, PLAN_PLOT: outputs.PLAN_PLOT}
                )
            if result.finished and not temporary:
                rule.write(folder / PLAN_TABLE, outputs.PLAN_TABLE, to_csv(result.summary))
            return result

        if not outputs.PLAN_INDEX.is_ours(folder / PLAN_INDEX):
            saved([])
        cluster = client or scheduler
        if workers is not None or cluster is not None:
            cluster = stack.enter_context(connected(workers, cluster))
        options = block_size, None, cluster, device, report, deadline.check

        def runner_for(part: Study, manifest: Manifest) -> Any:
            return open_runner(part, manifest, *options)

        measurer = Measurer(lean, key, store, dtype, runner_for, block_size, deadline, report)
        try:
            with progress_bar("Planning", progress) as advance:
                _trace(tracers[part.number - 1 :: part.total], measurer, advance)
        except OutOfTimeError:
            report(
                f"Stopped at the time limit, after {measurer.fits:,} fits. Finished blocks are "
                f"safe in {folder}; the same command resumes the plan."
            )
            return saved([])
        if shard:  # take in what the others have stored
            store.refresh()
            store.drop_damaged(report, move=True)
            with contextlib.suppress(OutOfTimeError):
                _trace(tracers, measurer, stored_only=True)
        else:
            store.remove_repeats()
        if any(tracer.wanted for tracer in tracers):
            return saved([])
        store.declare_columns()
        with on_device("cpu" if device == "cpu" else None):
            result = saved(list(_audit(tracers, lean, key, store, dtype)))
    for line in result.warnings:
        report(line)
    return result


def _trace(
    tracers: list[Tracer],
    measurer: Measurer,
    advance: Callable[[int, int], None] = lambda done, total: None,
    stored_only: bool = False,
) -> None:
    """Each round runs the next measurements of all searches, and so fills the cores."""
    while active := [
        tracer
        for tracer in tracers
        if tracer.wanted and (not stored_only or all(map(measurer.has, tracer.runs())))
    ]:
        records = iter(measurer([run for tracer in active for run in tracer.runs()]))
        for tracer in active:
            tracer.take(records)
        done = sum(tracer.progress for tracer in tracers) / len(tracers)
        advance(round(done * _PROGRESS_STEPS), _PROGRESS_STEPS)


def _audit(
    tracers: list[Tracer], study: Study, key: SearchedKey, store: Store, dtype: str
) -> Iterator[str]:
    """The audit that a study gives itself, at one threshold of each method on each design."""
    from pcsg_jax.study.audit.run import audit_unasked

    paths: dict[str, list[Tracer]] = {}
    for tracer in tracers:
        cell, method = tracer.setting.pairs[0]
        paths.setdefault(repr([method.name, cell.sections["design"]["kind"]]), []).append(tracer)
    for (tracer,) in (spread_over(each, 1) for each in paths.values()):
        part = StudyPart(study, key, [tracer.setting.at(tracer.taken[-1].number)])
        manifest = Manifest.of(part, dtype, [{}])
        manifest.cells[0]["replicates"] = tracer.fits
        manifest.record_environments(store.environments())
        yield from audit_unasked(part, manifest, store)


def _index(
    tracers: list[Tracer],
    key: SearchedKey,
    goal: Goal,
    precision: float | None,
    between: tuple[float, float] | None,
    part: Shard,
    audits: list[str],
) -> Index:
    lines = [line for tracer in tracers for line in tracer.warnings()]
    missing = {n % part.total + 1 for n, tracer in enumerate(tracers) if tracer.wanted}
    most = max(tracer.search.domain.highest for tracer in tracers)
    return {
        "target": goal.target,
        "metric": goal.metric,
        "key": key.path,
        "over": key.column,
        "precision": precision and float(precision),
        "between": between and list(map(float, between)),
        "max_episodes": int(most) if key.counts_episodes else None,
        "missing_shards": [] if part == WHOLE else sorted(missing),
        "warnings": list(dict.fromkeys([*lines, *status_warnings(tracers), *audits])),
        "searches": [tracer.to_dict() for tracer in tracers],
    }


def _goal(
    study: Study,
    key: SearchedKey,
    target: float,
    metric: str,
    precision: float | None,
    replicates: int | None,
    max_fits: int | None,
) -> Goal:
    shares = ["support", "optimal", *study.shares]
    metric = metric if metric in shares else str(metric).removeprefix("p_")
    require_choice("metric", metric, shares)
    if metric == "optimal" and any(cell.rules is None for cell in study.cells):
        raise InputError("The metric 'optimal' needs agents, and structure.solve = true.")
    if not (isinstance(target, Real) and 1 - _MOST_TARGET <= target <= _MOST_TARGET):
        raise InputError(
            f"The target is a share from 0.0001 to {_MOST_TARGET}, such as 0.95, not {target}."
        )
    rarer = min(target, 1 - target)
    usual = max(_FEWEST_REPLICATES, round(_RARE_OUTCOMES / rarer))
    if precision is None:
        width, most = 0 if replicates else _USUAL_PRECISION, _MEASUREMENTS * (replicates or usual)
    elif isinstance(precision, Real) and _FINEST_PRECISION <= precision < 1:
        width, usual = precision, 1 << math.ceil(math.log2(16 / rarer))
        errors = 2 / (_FLATTEST_SLOPE * min(precision, _USUAL_PRECISION))
        most = round(errors**2 / (target * (1 - target)))
    else:
        raise InputError(
            f"The precision is half the interval over the threshold, from {_FINEST_PRECISION:g} to "
            f"below 1, such as 0.02, not {precision}."
        )
    check = int(replicates or usual) if key.path == "design.episodes" else 0
    most = min(max_fits or most, _MOST_FITS)
    return Goal(float(target), metric, width, most, precision is not None, check)


def _most_episodes(
    study: Study, key: SearchedKey, between: object, max_episodes: int | None
) -> int:
    """Checks the range of the search, too."""
    if key.path == "design.episodes" and any("k" in cell.derived for cell in study.cells):
        raise InputError(
            "A plan over episodes is for one K, but truth.sparsity ties K to T. Give truth.k, or "
            "search over sparsity or undersampling."
        )
    if max_episodes is not None and (between is not None or not key.counts_episodes):
        raise InputError(
            "max_episodes ends a search over episodes or undersampling. For any other range, give "
            "`between` alone."
        )
    if between is not None:
        is_pair = isinstance(between, tuple | list) and len(between) == 2
        ends: Any = between if is_pair else [None]
        are_numbers = all(isinstance(end, Real) and math.isfinite(end) for end in ends)
        if not (are_numbers and ends[0] < ends[1] and ends[0] * ends[1] >= 0):
            raise InputError(
                "`between` is two rising numbers on one side of 0, such as (0.1, 2), and not "
                f"{between}."
            )
    usual = max(_DEFAULT_MOST_EPISODES, *(4 * cell.episodes for cell in study.cells))
    return max_episodes or min(usual, MAX_EPISODES)


def _check_counts(counts: dict[str, int | None]) -> None:
    for name, count in counts.items():
        most = MAX_EPISODES if name == "max_episodes" else MAX_REPLICATES // 4
        if count is not None and not (isinstance(count, Integral) and 1 <= count <= most):
            raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {count}.")


def _report_settings(study: Study, key: SearchedKey, report: Callable[[str], None]) -> None:
    if key.place == OPTIONS:
        if lacking := [method.name for method in study.methods if not key.applies_to(method)]:
            report(f"The plan leaves out {listing(dict.fromkeys(lacking))}: no option {key.name}.")
    elif not study.coupled and any(not c.sections["design"]["redraw"] for c in study.cells):
        report(
            f"With design.redraw = false, each value of {key.column} has another design, which the "
            "intervals do not allow for. Set coupled = true to keep one design."
        )
