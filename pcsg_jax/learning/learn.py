"""From one log to the coalitions that matter, teams, and how far to trust both."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.device.pool import limit_native_threads
from pcsg_jax.errors import InputError, require_choice
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.io.log import Log, Names, read_log
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.advice.trust import Stability, judge_team, stability
from pcsg_jax.learning.basis import Basis
from pcsg_jax.learning.findings import Findings, find
from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE
from pcsg_jax.learning.fit.choice import choose_model, predicts_anything
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.equations import residuals
from pcsg_jax.learning.fit.look_alikes import indistinguishable, overlooked_columns
from pcsg_jax.learning.result import Learned
from pcsg_jax.report.progress import stages

MAX_RESAMPLES = 100_000

_OFTEN_SELECTED = 0.5
_NEGLIGIBLE_WELFARE = 0.02


def learn(
    log: Any,
    payoff: str,
    *,
    members: Names = (),
    ignore: Names = (),
    weight: str | None = None,
    control: Names = (),
    exposure: str | None = None,
    versus: Names = (),
    episode: Names = None,
    minimize: bool = False,
    max_size: int | None = None,
    library: Any = None,
    method: str = "bayes",
    team_size: int | None = None,
    teams: int | None = None,
    bootstrap: int | None = None,
    folds: int | None = None,
    seed: int = 0,
    time_limit: float = 20.0,
    progress: bool = False,
    **reading: str | None,
) -> Learned:
    """Learn from a log, given as a path or a data frame, whose column `payoff` is the outcome.

    The model is payoff / exposure = intercept + controls + Σ θ_C over the coalitions C on our side,
    less that over those on the `versus` side. The candidates are the coalitions seen in the log, up
    to `max_size` (2 unless the log lists them), or those of `library`: a file or a list of tuples.

    Uncertainty comes from the posterior, or for methods without one from 200 resamples. `bootstrap`
    asks for so many resamples instead, or with 0 for neither. `time_limit` bounds each search for
    teams, in seconds. The other keywords are the flags of `pcsg learn`.

    >>> log = pd.DataFrame(np.random.default_rng(0).integers(2, size=(60, 3)), columns=list("abc"))
    >>> log["y"] = 3 * log["a"] * log["b"] - log["c"] + 0.1 * np.cos(log.index)
    >>> learn(log, "y").structure
    [('a', 'b')]
    """
    require_choice("method", method, ESTIMATORS)
    if not 0 <= (bootstrap or 0) <= MAX_RESAMPLES or (folds is not None and folds < 2) or seed < 0:
        raise InputError(
            f"bootstrap must be from 0 to {MAX_RESAMPLES:,}, folds at least 2, and seed at least 0."
        )
    if bootstrap and method == "posterior":
        raise InputError("The method 'posterior' has its own uncertainty. Leave out bootstrap.")
    Rules(team_size=team_size, teams=teams), Clock(time_limit)  # refused now, and not after the fit
    columns = {"members": members, "ignore": ignore, "weight": weight, "control": control}
    columns |= {"exposure": exposure, "versus": versus, "episode": episode}
    with stages(progress) as stage, limit_native_threads():
        stage("Reading the log")
        episodes = read_log(log, payoff, ReadOptions.of(reading), **columns)
        data = Data.of(episodes, max_size, library)
        team_rules = TeamRules.of(data.log.membership, team_size, teams, minimize)
        stage(f"Fitting and cross-validating {len(data.library):,} candidates")
        choice = choose_model(data, method, folds, seed)
        stage("Measuring the uncertainty")
        found = find(choice, method, team_rules, bootstrap, seed)
        fitted = data, episodes.membership.agents, choice.alphas, found.effects
        unseen_size = (max_size or DEFAULT_MAX_SIZE) if library is None else 0
        reliable = bool(len(found.shown.indices)) and predicts_anything(choice, found.errors)
        advice = _advise(found, data, team_rules, time_limit, stage) if reliable else {}
        notes = [*episodes.notes, *found.notes, *advice.pop("notes", ())]
        notes += overlooked_columns(data, residuals(data, found.effects))
        return Learned(
            **_description(episodes, data, team_rules) | _estimates(found, data) | advice,
            reliable=reliable,
            r2=choice.folds.r_squared(found.errors),
            r2_singles=choice.folds.r_squared(choice.folds.singles_only_errors()),
            method=method,
            notes=notes,
            basis=Basis(*fitted, team_rules, team_size, unseen_size, seed),
        )


def _description(log: Log, data: Data, team_rules: TeamRules) -> dict[str, Any]:
    def named(groups: list[Any]) -> list[list[str]]:
        return [[team_rules.agents[agent] for agent in group] for group in groups]

    return {
        "episodes": len(log),
        "agents": log.membership.agents,
        "constant_agents": data.constant_agents,
        "candidates": len(data.library),
        "layout": str(log.reading.layout),
        "reading": log.reading,
        "rules": team_rules.rules,
        "minimize": team_rules.sign < 0,
        "exclusive": named(team_rules.exclusion.groups),
        "one_of_each": named(team_rules.exclusion.required),
    }


def _estimates(found: Findings, data: Data) -> dict[str, Any]:
    indices, values, fixed = found.shown
    table = pd.DataFrame({"members": pd.Series(list(data.library.take(indices)), dtype=object)})
    table = table.assign(value=values, se=found.standard_errors, selected=found.selected(indices))
    table = table.assign(episodes=data.counts[indices], **found.credible(indices))
    units = data.controls.to_own_units
    intercept, *controls = units @ fixed
    errors = np.sqrt(np.abs(np.diag(units @ found.fixed_covariance @ units.T)))
    others = np.setdiff1d(found.draws.indices if found.draws else indices, indices)
    shares = zip(data.library.take(others), found.selected(others), strict=True)
    return {
        "coalitions": table.sort_values(
            "value", key=abs, ascending=False, kind="stable", ignore_index=True
        ),
        "intercept": float(intercept + data.offset),
        "controls": pd.DataFrame(
            {"name": data.controls.names, "value": controls, "se": errors[1:]}
        ),
        "sigma": found.sigma,
        "singles_alpha": found.model.alpha if math.isfinite(found.model.alpha) else None,
        "setting": {"k" if k == "steps" else k: v.item() for k, v in found.model.options.items()},
        "uncertainty": found.source,
        "resamples": len(found.draws.values) if found.draws else 0,
        "near_misses": {c: float(share) for c, share in shares if share >= _OFTEN_SELECTED},
        "indistinguishable": indistinguishable(data, found.reduced, found.support),
    }


def _advise(
    found: Findings, data: Data, team_rules: TeamRules, time_limit: float, stage: Callable[..., Any]
) -> dict[str, Any]:
    stage("Forming teams")
    library, values = data.library.take(found.shown.indices), found.shown.values
    best = team_rules.structure(library, values, time_limit)
    if found.probability is not None:
        is_likely = found.selected(found.shown.indices) >= _OFTEN_SELECTED
        best, values = _without_long_shots(best, team_rules, library, values, is_likely, time_limit)
    team = team_rules.best_team(library, values, time_limit)
    stage("Trying the teams on each draw")
    trust = stability(best, team_rules, data.library, found.draws) if found.draws else Stability()
    best_team = judge_team(team, team_rules, data, found.effects, found.draws, found.covariance)
    return {"solution": best, "best_team": best_team, **trust._asdict()}


def _without_long_shots(
    best: Solution, rules: TeamRules, library: Any, values: Any, is_likely: Any, time_limit: float
) -> tuple[Solution, Any]:
    """Unlikely coalitions shape no team, unless they add much to the expected welfare."""
    plain = rules.structure(library, values * is_likely, time_limit)
    earned = (rules.collected(plain.structure, library) @ values).tolist()
    welfare = math.fsum(earned)
    if abs(best.welfare - welfare) > _NEGLIGIBLE_WELFARE * abs(best.welfare):
        return best, values
    bound = welfare + plain.bound - plain.welfare
    return replace(plain, values=earned, welfare=welfare, bound=bound), values * is_likely
