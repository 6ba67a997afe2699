"""From one log to the coalitions that matter, a structure, and how far to trust both."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pcsg_jax.csg.api import solve
from pcsg_jax.csg.game import Rules
from pcsg_jax.errors import InputError, require_choice
from pcsg_jax.estimators.result import Status
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.io.coalitions import read_library
from pcsg_jax.io.log import Log, read_log
from pcsg_jax.io.membership import Membership
from pcsg_jax.io.table import ReadOptions
from pcsg_jax.learning import bootstrap as resampling
from pcsg_jax.learning.candidates import Candidates
from pcsg_jax.learning.inference import Neighbourhood, Refit, identical_groups, least_squares
from pcsg_jax.learning.result import Learned
from pcsg_jax.learning.reweighted import Estimate, Job, fit_jobs
from pcsg_jax.learning.selectors import MAX_SELECTED, Selector, selector_for
from pcsg_jax.learning.validation import Data, assign_folds, r_squared, singles_only_errors, tune
from pcsg_jax.model.library import Coalition, Library

MAX_RESAMPLES = 100_000

_FEWEST_EPISODES = 4
_CONTENDERS = 512
_CONTENDERS_FROM = 100_000_000  # entries of the design
_OFTEN_SELECTED = 0.5


def learn(
    log: Any,
    payoff: str,
    *,
    members: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    weight: str | None = None,
    max_size: int | None = None,
    library: Any = None,
    method: str = "bayes",
    team_size: int | None = None,
    teams: int | None = None,
    bootstrap: int = 200,
    folds: int = 5,
    seed: int = 0,
    time_limit: float = 20.0,
    **reading: str | None,
) -> Learned:
    """Learn from a log, given as a path or a data frame, whose column `payoff` is the outcome.

    The candidates are the coalitions seen in the log, up to `max_size` (2 unless the log lists
    them), or those of `library`: a file or a list of tuples. `bootstrap` is the number of
    resamples, and `time_limit` bounds the search for the best structure, in seconds. The rest
    of the keywords settle ambiguous files, as the flags of `pcsg learn` do.
    """
    require_choice("method", method, ESTIMATORS)
    if not 0 <= bootstrap <= MAX_RESAMPLES or folds < 2 or seed < 0:
        raise InputError(
            f"bootstrap must be from 0 to {MAX_RESAMPLES:,}, folds at least 2, and seed at least 0."
        )
    options, member_columns = ReadOptions.of(reading), _names(members)
    episodes = read_log(
        log, payoff, members=member_columns, ignore=_names(ignore), weight=weight, options=options
    )
    membership, notes = episodes.membership, list(episodes.notes)
    rules = _rules(membership, team_size, teams)
    candidates = Candidates.of(membership, max_size, candidate_library(library))
    counts, hashes = candidates.census()
    # Ridge's direct solver may pose a system with a side for each row, spare ones included.
    data = data_of(episodes, candidates, counts, snug=method == "ridge")
    selector = selector_for(method, len(episodes), data.design, float(data.payoffs.std()))

    fold_of = assign_folds(membership, folds, np.random.default_rng(seed))
    if not fold_of.any():
        raise InputError(
            "Every episode has the same members, so the log cannot tell what any of them adds."
        )
    setting, errors = tune(data, selector, fold_of)
    fit = fit_whole_log(data, selector, setting, method, notes)
    refit = least_squares(data, fit.support) if selector.least_squares else _as_fitted(fit)
    chosen = candidates.take(fit.support)
    best = solve(chosen.library, refit.values, time_limit=time_limit, **vars(rules))

    around = None
    if selector.least_squares and len(fit.support) <= MAX_SELECTED:
        residuals = data.payoffs - chosen.predict(refit.values, refit.intercept)
        around = Neighbourhood(data, fit.support, residuals)
    twins = identical_groups(counts, hashes, len(episodes))
    pool, resampled = _bootstrap_pool(data, counts, around if bootstrap else None, notes)
    stability = resampling.bootstrap(pool, selector, setting, best, rules, bootstrap, seed)
    notes += stability.caveats(bootstrap)

    places = np.searchsorted(resampled, fit.support)
    table = pd.DataFrame(
        {
            "members": pd.Series(list(chosen.library), dtype=object),
            "value": refit.values,
            "se": refit.standard_errors if selector.least_squares else stability.spread[places],
            "selected": stability.selected[places],
            "episodes": counts[fit.support],
        }
    )
    often = np.setdiff1d(np.flatnonzero(stability.selected >= _OFTEN_SELECTED), places)
    return Learned(
        coalitions=table.sort_values(
            "value", key=abs, ascending=False, kind="stable", ignore_index=True
        ),
        intercept=refit.intercept,
        sigma=refit.sigma,
        solution=best,
        rules=rules,
        resamples=stability.resamples,
        stays_best=stability.stays_best,
        near_misses={pool.candidates.library[j]: float(stability.selected[j]) for j in often},
        r2=r_squared(data, errors),
        r2_singles=r_squared(data, singles_only_errors(data, membership, fold_of)),
        indistinguishable=_look_alikes(candidates.library, around, twins),
        constant_agents=constant_agents(membership),
        method=method,
        setting={"k" if key == "steps" else key: value.item() for key, value in setting.items()},
        episodes=len(episodes),
        agents=membership.agents,
        candidates=len(counts),
        layout=membership.layout,
        notes=notes,
        reading=(member_columns, options),
    )


def _look_alikes(
    library: Library, around: Neighbourhood | None, twins: list[Any]
) -> list[list[Coalition]]:
    """The groups that involve a chosen coalition come first."""
    stand_ins = around.stand_ins() if around else []
    named = {int(index) for group in stand_ins for index in group}
    groups = [*stand_ins, *(group for group in twins if group[0] not in named)]
    return [list(library.take(group)) for group in groups]


def _bootstrap_pool(
    data: Data, counts: Any, around: Neighbourhood | None, notes: list[str]
) -> tuple[Data, Any]:
    """The candidates that resamples choose among, and their indices: in a large log, only some."""
    if (
        around is None
        or len(counts) <= _CONTENDERS
        or len(counts) * len(data.payoffs) < _CONTENDERS_FROM
    ):
        return data, np.arange(len(counts))
    indices = around.contenders(_CONTENDERS)
    notes.append(f"The bootstrap chose among the {len(indices):,} strongest contenders only.")
    contenders = data.candidates.take(indices)
    return replace(
        data, candidates=contenders, design=contenders.padded_design(counts[indices])
    ), indices


def _names(columns: str | Iterable[str]) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns)


def candidate_library(source: Any) -> Library | None:
    if source is None or isinstance(source, Library):
        return source
    return (
        read_library(source)
        if isinstance(source, str | PathLike | pd.DataFrame)
        else Library.of(source)
    )


def _rules(membership: Membership, team_size: int | None, teams: int | None) -> Rules:
    if membership.coalitions is not None:
        return Rules("packing", "listed", team_size, teams)
    largest = max(int(np.diff(membership.matrix.indptr).max()), 1)
    return Rules("packing", "contained", largest if team_size is None else team_size, teams)


def data_of(log: Log, candidates: Candidates, counts: Any, snug: bool = False) -> Data:
    assert log.payoffs is not None
    if len(log) < _FEWEST_EPISODES:
        raise InputError(
            f"The log has {len(log)} usable episodes; learning needs at least {_FEWEST_EPISODES}."
        )
    weights = np.ones(len(log)) if log.weights is None else log.weights / log.weights.mean()
    return Data(candidates, candidates.padded_design(counts, snug), log.payoffs, weights)


def fit_whole_log(
    data: Data, selector: Selector, setting: dict[str, Any], method: str, notes: list[str]
) -> Estimate:
    (fit,) = fit_jobs(
        selector.stages, data.design, data.payoffs, [Job(lambda: data.weights, setting)]
    )
    if not fit.status.has_estimate:
        raise InputError(f"{method} gives no estimate on this log. {fit.status.advice}")
    if fit.status == Status.CAPACITY_REACHED:
        notes.append(
            f"The search stopped at {len(fit.support)} coalitions, the most that it takes from "
            "this log."
        )
    elif fit.status != Status.OK:
        notes.append(f"{method} stopped at its iteration limit, so the selection is approximate.")
    return fit


def _as_fitted(fit: Estimate) -> Refit:
    return Refit(fit.values, np.full(len(fit.values), np.nan), fit.intercept, math.nan)


def constant_agents(membership: Membership) -> dict[str, str]:
    """Those who are "always" or "never" present. A log of active coalitions has none to fear."""
    if membership.coalitions is not None:
        return {}
    episodes, agents = membership.matrix.shape
    seen = np.bincount(membership.matrix.indices, minlength=agents)
    words = {0: "never", episodes: "always"}
    return {
        name: words[count]
        for name, count in zip(membership.agents, seen, strict=True)
        if count in words
    }
