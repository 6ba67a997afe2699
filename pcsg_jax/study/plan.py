"""How many episodes does each method need?"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.pool import run_unordered, thread_count
from pcsg_jax.errors import InputError, listing, require_choice
from pcsg_jax.markup import printable, without_maths
from pcsg_jax.report.caveats import caveat, inexact_count
from pcsg_jax.report.progress import progress_bar
from pcsg_jax.report.tables import share_text
from pcsg_jax.study.analysis.summary import method_label
from pcsg_jax.study.analysis.threshold import Crossing, Measure, find_crossing
from pcsg_jax.study.engine.group import CellGroup
from pcsg_jax.study.spec.cell import Cell
from pcsg_jax.study.spec.feasibility import MAX_REPLICATE_BYTES, replicate_bytes
from pcsg_jax.study.spec.methods import Method
from pcsg_jax.study.spec.metrics import Recorded
from pcsg_jax.study.spec.sections import MAX_EPISODES
from pcsg_jax.study.spec.study import Study
from pcsg_jax.study.store.blocks import STATUS_NAMES
from pcsg_jax.user_code import forget_traces

_DEFAULT_MOST_EPISODES = 8192
_RARE_OUTCOMES = 150  # how many of the rarer outcome a measurement should expect
_FEWEST_REPLICATES = 2000
_MOST_TARGET = 0.9999
_PIECES_PER_THREAD = 4


@dataclass(frozen=True)
class Plan:
    """For each method, the `Crossing` of the target."""

    target: float
    metric: str
    max_episodes: int
    methods: dict[str, Crossing]

    @property
    def table(self) -> pd.DataFrame:
        """A row per method, as text."""
        rows = [
            {
                "method": name,
                "episodes": "out of reach" if c.episodes is None else f"{c.episodes:,}",
                "95% interval": "" if c.low is None else f"{c.low:,} to {c.high or 'never'}",
                "on fresh replicates": _verdict(c),
            }
            for name, c in self.methods.items()
        ]
        return pd.DataFrame(rows)

    def to_dict(self) -> dict[str, Any]:
        """What `pcsg plan --json` prints."""
        methods = {
            name: {
                "episodes": c.episodes,
                "low": c.low,
                "high": c.high,
                "levels_off": c.levels_off,
                "level": c.check.share,
                "level_low": c.check.interval[0],
                "level_high": c.check.interval[1],
                "level_episodes": c.check.episodes,
                "level_replicates": c.check.replicates,
            }
            for name, c in self.methods.items()
        }
        return vars(self) | {"methods": methods}

    def __repr__(self) -> str:
        return printable(self.table.to_string(index=False))

    def _repr_html_(self) -> str:
        return without_maths(self.table.to_html(index=False))


def _verdict(crossing: Crossing) -> str:
    check = crossing.check
    measured = f"{share_text(check.share, *check.interval)} at {check.episodes:,} episodes"
    if crossing.episodes is not None:
        return measured
    return f"levels off: {measured}" if crossing.levels_off else f"still rising: {measured}"


def plan(
    study: Study,
    target: float = 0.95,
    metric: str = "support",
    *,
    max_episodes: int | None = None,
    replicates: int | None = None,
    progress: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> Plan:
    """The fewest episodes at which each method succeeds in a given share of replicates.

    Args:
        study: One setting. Its episodes only say where to start.
        target: The share. A failed fit counts as a miss.
        metric: What success is: an exact "support", an "optimal" structure, an estimate
            "recovered" within the study's tolerance, or any of its yes-or-no metrics.
        max_episodes: Where the search ends. By default, 8,192 or more.
        replicates: The size of one measurement.
        progress: Whether to show a progress bar.
        report: Gets each warning.

    Returns:
        The `Plan`.

    >>> from pcsg_jax import Study
    >>> library, design = {"agents": 6, "max_size": 2}, {"kind": "attendance", "episodes": 48}
    >>> study = Study(methods=["bgcp"], library=library, design=design, truth={"k": 1})
    >>> found = plan(study, 0.5, max_episodes=256, replicates=100).methods["bgcp"]
    >>> found.low <= found.episodes <= found.high
    True
    """
    shares = ["support", "optimal", *study.shares]
    metric = metric if metric in shares else metric.removeprefix("p_")
    require_choice("metric", metric, shares)
    if "sparsity" in study.cells[0].sections["truth"]:
        raise InputError("A plan is for one K, but truth.sparsity ties K to T. Give truth.k.")
    if not 1 - _MOST_TARGET <= target <= _MOST_TARGET:
        raise InputError(
            f"The target is a share from 0.0001 to {_MOST_TARGET}, such as 0.95, not {target}."
        )
    if axes := [
        key
        for key in study.cells[0].axes
        if key not in ("episodes", "undersampling") and len({c.axes[key] for c in study.cells}) > 1
    ]:
        raise InputError(
            f"A plan is for one setting, but the spec varies {listing(axes)}. Fix each at one "
            "value."
        )
    cell = study.cells[len(study.cells) // 2]
    if metric == "optimal" and cell.rules is None:
        raise InputError("The metric 'optimal' needs agents, and structure.solve = true.")
    if metric != "optimal" and cell.rules:
        cell = replace(cell, sections={**cell.sections, "structure": {"solve": False}})
    most = max(_DEFAULT_MOST_EPISODES, *(4 * c.episodes for c in study.cells))
    most = min(most, MAX_EPISODES) if max_episodes is None else max_episodes
    if replicates is None:
        replicates = max(_FEWEST_REPLICATES, round(_RARE_OUTCOMES / min(target, 1 - target)))
    if not 1 <= most <= MAX_EPISODES or replicates < 1:
        raise InputError(
            f"max_episodes must be from 1 to {MAX_EPISODES:,}, and replicates at least 1."
        )
    most = min(most, cell.most_episodes)
    while replicate_bytes(cell.with_episodes(most), study.methods) > MAX_REPLICATE_BYTES:
        most //= 2

    forget_traces()
    needed = tuple(pair for pair in study.metrics if pair[0] == metric)
    recorded = Recorded((), needed, study.tolerance if needed else None)
    crossings, double = {}, (study.dtype or float_type().name) == "float64"
    with progress_bar("Planning", progress) as advance, jax.enable_x64(double):
        for done, method in enumerate(study.methods):
            advance(done, len(study.methods))
            name = method_label(vars(method))
            statuses: dict[int, NDArray[np.int64]] = {}
            measure = _measure_of(cell, method, recorded, metric, statuses)
            crossings[name] = found = find_crossing(
                measure, target, cell.episodes, most, replicates
            )
            counts = dict(zip(STATUS_NAMES, statuses[found.check.episodes], strict=True))
            low, high = found.check.interval
            if inexact_count(counts) > sum(counts.values()) * (high - low) / 2:
                place = f"at {found.check.episodes:,} episodes"
                report(caveat(name, method.option_names, counts, place))
            if found.episodes is not None and high < target:
                report(
                    f"The plan for {name} misses its target of {target:g} on fresh replicates: "
                    f"{_verdict(found)}. Its success may not rise smoothly there. Check the "
                    "episodes around it with a study, or raise replicates."
                )
    return Plan(target, metric, most, crossings)


def _measure_of(
    cell: Cell,
    method: Method,
    recorded: Recorded,
    metric: str,
    statuses: dict[int, NDArray[np.int64]],
) -> Measure:
    """`statuses` gets the count of each status in the latest measurement at some episodes."""
    used = 0

    def measure(episodes: int, replicates: int) -> int:
        nonlocal used
        cells = [cell.with_episodes(episodes)]
        group = CellGroup(cells, [method], recorded)

        def count(run: tuple[int, int]) -> NDArray[np.int64]:
            records = group.run(cells, [method], *run)[0][0]
            by_status = np.bincount(records["status"], minlength=len(STATUS_NAMES))
            return np.append(by_status, int(np.nansum(records[metric])))

        size = -(-replicates // (_PIECES_PER_THREAD * thread_count()))
        start, used = used, used + replicates
        runs = ((first, min(first + size, used)) for first in range(start, used, size))
        totals = np.sum(list(run_unordered(count, runs)), axis=0)
        statuses[episodes] = totals[:-1]
        return int(totals[-1])

    return measure
