"""From one log to the coalitions that matter, teams, and how far to trust both."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.common.user_code import forget_traces
from pcsg_jax.csg.clock import Clock
from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.device.pool import limit_native_threads
from pcsg_jax.estimators.base import Estimator
from pcsg_jax.estimators.posterior import POSTERIOR
from pcsg_jax.fitting.registry import ESTIMATORS
from pcsg_jax.io.log import Log, Names, read_log
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.learning.advice.best_team import advise_team
from pcsg_jax.learning.advice.measured import Measured
from pcsg_jax.learning.advice.stability import Stability, stability
from pcsg_jax.learning.advice.structure import best_structure, best_team
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.basis import Basis
from pcsg_jax.learning.findings import Findings, find
from pcsg_jax.learning.fit.candidates import DEFAULT_MAX_SIZE, MaxSize, check_max_size
from pcsg_jax.learning.fit.choice import BAYESIAN, Choice, choose_model
from pcsg_jax.learning.fit.coding import up_to, widened
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.equations import residuals
from pcsg_jax.learning.fit.look_alikes import indistinguishable, overlooked_columns
from pcsg_jax.learning.fit.selectors import estimator_of
from pcsg_jax.learning.fit.unlisted import opened
from pcsg_jax.learning.restating import restated
from pcsg_jax.learning.result import Learned
from pcsg_jax.learning.scores import HeldOutScores, scores_of
from pcsg_jax.learning.stated_rules import stated_rules, stray_notes
from pcsg_jax.learning.wording import search_notes, weighting_notes
from pcsg_jax.model.library import Coalition
from pcsg_jax.model.unlisted import ALL
from pcsg_jax.report.progress import stages

MAX_RESAMPLES = 100_000

_OFTEN_SELECTED = 0.5
_NEGLIGIBLE_WELFARE = 0.02


def learn(
    log: Any,
    payoff: str,
    *,
    members: Names = (),
    factors: Names = (),
    ignore: Names = (),
    weight: str | None = None,
    control: Names = (),
    exposure: str | None = None,
    versus: Names = (),
    episode: Names = None,
    minimize: bool = False,
    max_size: MaxSize = None,
    library: Any = None,
    method: Any = "bayes",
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
    to `max_size`, or those of `library`: a file or a list of tuples. By default the log chooses
    between pairs and triples, and between 0/1 and ±1 coding. With `max_size="all"`, a heuristic
    search among coalitions of every size competes with those. Each column of `factors` makes an
    agent of each `column=level`, and a team takes one level of each.

    `method` is a name, an `Estimator` or a JAX function `(X, y) -> θ̂`.

    Uncertainty comes from the posterior, or for methods without one from 200 resamples. `bootstrap`
    asks for so many resamples instead, or with 0 for neither. `time_limit` bounds each search for
    teams, in seconds. The other keywords are the flags of `pcsg learn`.

    >>> log = pd.DataFrame(np.random.default_rng(0).integers(2, size=(60, 3)), columns=list("abc"))
    >>> log["y"] = 3 * log["a"] * log["b"] - log["c"] + 0.1 * np.cos(log.index)
    >>> learn(log, "y").structure
    [('a', 'b')]
    """
    forget_traces()
    estimator = estimator_of(method)
    if not 0 <= (bootstrap or 0) <= MAX_RESAMPLES or (folds is not None and folds < 2) or seed < 0:
        raise InputError(
            f"bootstrap must be from 0 to {MAX_RESAMPLES:,}, folds at least 2, and seed at least 0."
        )
    if bootstrap and estimator is POSTERIOR:
        raise InputError("The method 'posterior' has its own uncertainty. Leave out bootstrap.")
    check_max_size(max_size)
    if max_size == ALL:
        _check_search(estimator, library)
    Rules(team_size=team_size, teams=teams), Clock(time_limit)  # refused now, and not after the fit
    columns = {"members": members, "ignore": ignore, "weight": weight, "control": control}
    columns |= {"exposure": exposure, "versus": versus, "episode": episode, "factors": factors}
    with stages(progress) as stage, limit_native_threads():
        stage("Reading the log")
        episodes = read_log(log, payoff, ReadOptions.of(reading), **columns)
        data = Data.of(episodes, max_size, library)
        team_rules = TeamRules.of(data.log.membership, team_size, teams, minimize, _always(data))
        searches = max_size == ALL and not episodes.membership.coalitions
        listed_size = int(data.library.sizes.max()) if isinstance(max_size, str) else max_size
        data, choice = model_of(data, team_rules, estimator, max_size, library, folds, seed, stage)
        stage("Measuring the uncertainty")
        found = restated(find(choice, estimator, team_rules, bootstrap, seed), team_rules)
        scores, seen = (
            scores_of(choice, found, data),
            Measured.of(data, choice, found.effects),
        )
        advice: dict[str, Any] = {}
        if scores.reliable:
            advice = _advise(found, data, seen, team_rules, time_limit, stage)
        notes = [*episodes.notes, *weighting_notes(data, choice.weighting), *found.notes]
        notes += [*stray_notes(team_rules, data), *team_rules.notes]
        notes += search_notes(data) if searches else ()
        notes += advice.pop("notes", ())
        notes += overlooked_columns(data, residuals(data, found.effects))
        unseen_size = (listed_size or DEFAULT_MAX_SIZE) if library is None else 0
        fitted = data, episodes.membership.agents, choice.fitted, found.effects
        learned = Learned(
            **_description(episodes, data, team_rules) | _estimates(found, data, scores) | advice,
            **scores._asdict(),
            best_seen=seen.best(team_rules.sign),
            outliers=sorted(data.log.rows[choice.weighting.outliers].tolist()),
            log_rules=stated_rules(team_rules, data),
            method=method if isinstance(method, str) else estimator.name,
            notes=notes,
            searched=searches,
            basis=Basis(*fitted, team_rules, team_size, unseen_size, seed),
        )
    return _with_members(learned, team_rules.always)


def model_of(
    data: Data,
    team_rules: TeamRules,
    estimator: Estimator,
    max_size: MaxSize,
    library: Any,
    folds: int | None = None,
    seed: int = 0,
    stage: Callable[[str], Any] = lambda _: None,
) -> tuple[Data, Choice]:
    """The log's model, and the data with as many candidates as that needs."""
    is_listed = bool(data.log.membership.coalitions)
    may_recode = estimator in BAYESIAN and library is None and not is_listed
    widest = widened(data) if may_recode and max_size in (None, ALL) else data
    searches = max_size == ALL and not is_listed
    count = "all" if searches else f"{len(widest.library):,}"
    stage(f"Fitting and cross-validating {count} candidates")
    offered = opened(widest) if searches else widest
    choice = choose_model(offered, estimator, may_recode, folds, seed, team_rules.miscounted)
    own = choice.fitted.fitter.data
    largest = max(each.library.sizes.max() for each in (data, own))
    return own if own.is_open else up_to(widest, largest), choice


def _always(data: Data) -> tuple[str, ...]:
    """Those whom every row names. A column of ones is more often a constant than an agent."""
    rows, constants = data.log.membership, data.constant_agents.items()
    names = (name for name, when in constants if when == "always" and name not in rows.agents)
    return tuple(names) if rows.layout.kind == "members" and rows.against is None else ()


def _with_members(learned: Learned, always: tuple[str, ...]) -> Learned:
    """The fit cannot see those who are always there, but no team goes without them."""

    def whole(team: Coalition) -> Coalition:
        return tuple(name for name in learned.agents if name in team or name in always)

    if not always:
        return learned
    team, seen, rules = learned.best_team, learned.best_seen, learned.rules
    return replace(
        learned,
        solution=replace(learned.solution, structure=list(map(whole, learned.structure))),
        best_team=team and team._replace(members=whole(team.members)),
        best_seen=seen and seen._replace(members=whole(seen.members)),
        rules=replace(rules, team_size=(rules.team_size or 0) + len(always)),
    )


def _check_search(method: Estimator, library: Any) -> None:
    if library is not None:
        raise InputError("--library lists the candidates, and --max-size all searches. Give one.")
    able = [name for name, each in ESTIMATORS.items() if each in BAYESIAN or each.column_prior]
    if method not in BAYESIAN and not method.column_prior:
        raise InputError(
            f"The method {method.name!r} needs a listed library, since it has no prior for a "
            f"coalition's size. --max-size all works with {listing(able)}."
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
        "exclusive": named(team_rules.exclusive),
        "one_of_each": named(team_rules.one_of_each),
        "clubs": named(team_rules.clubs),
    }


def _estimates(found: Findings, data: Data, scores: HeldOutScores) -> dict[str, Any]:
    def selected(indices: Any) -> Any:
        """The draws trust the model, so they get no say on what the held-out groups reject."""
        is_borne_out = scores.bear_out(data.library.sizes[indices])
        return np.where(is_borne_out, found.selected(indices), np.nan)

    (indices, values, fixed), model = found.shown, found.fitted.model
    table = pd.DataFrame({"members": pd.Series(list(data.library.take(indices)), dtype=object)})
    table = table.assign(value=values, se=found.standard_errors, selected=selected(indices))
    table = table.assign(episodes=data.counts[indices], **found.credible(indices))
    if "probability" in table:
        table["probability"] = table["selected"]
    units = data.controls.to_own_units
    intercept, *controls = units @ fixed
    errors = np.sqrt(np.abs(np.diag(units @ found.fixed_covariance @ units.T)))
    others = np.setdiff1d(found.draws.indices if found.draws else indices, indices)
    shares = zip(data.library.take(others), selected(others), strict=True)
    return {
        "coalitions": table.sort_values(
            "value", key=abs, ascending=False, kind="stable", ignore_index=True
        ),
        "intercept": float(intercept + data.offset),
        "controls": pd.DataFrame(
            {"name": data.controls.names, "value": controls, "se": errors[1:]}
        ),
        "sigma": found.sigma,
        "singles_alpha": model.alpha if math.isfinite(model.alpha) else None,
        "setting": {
            "k" if k == "steps" else k: np.asarray(v).item() for k, v in model.options.items()
        },
        "coding": "±1" if found.fitted.fitter.data.candidates.parity else "0/1",
        "hierarchical": found.fitted.hierarchy is not None,
        "uncertainty": found.source,
        "resamples": len(found.draws.values) if found.draws else 0,
        "near_misses": {c: float(share) for c, share in shares if share >= _OFTEN_SELECTED},
        "indistinguishable": indistinguishable(data, found.reduced, found.support),
    }


def _advise(
    found: Findings,
    data: Data,
    seen: Measured,
    team_rules: TeamRules,
    time_limit: float,
    stage: Callable[..., Any],
) -> dict[str, Any]:
    stage("Forming teams")
    library, values = data.library.take(found.shown.indices), found.shown.values
    best = best_structure(team_rules, library, values, time_limit)
    if found.probability is not None:
        is_likely = found.included(found.shown.indices) >= _OFTEN_SELECTED
        best, values = _without_long_shots(best, team_rules, library, values, is_likely, time_limit)
    team = best_team(team_rules, library, values, time_limit)
    stage("Trying the teams on each draw")
    trust = stability(best, team_rules, data.library, found.draws) if found.draws else Stability()
    advised = advise_team(team, team_rules, data, found, seen)
    return {"solution": best, "best_team": advised, **trust._asdict()}


def _without_long_shots(
    best: Solution, rules: TeamRules, library: Any, values: Any, is_likely: Any, time_limit: float
) -> tuple[Solution, Any]:
    """Unlikely coalitions shape no team, unless they add much to the expected welfare."""
    plain = best_structure(rules, library, values * is_likely, time_limit)
    earned = (rules.collected(plain.structure, library) @ values).tolist()
    welfare = math.fsum(earned)
    if abs(best.welfare - welfare) > _NEGLIGIBLE_WELFARE * abs(best.welfare):
        return best, values
    bound = welfare + plain.bound - plain.welfare
    return replace(plain, values=earned, welfare=welfare, bound=bound), values * is_likely
