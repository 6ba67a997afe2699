"""What was learned from a log, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import listing, quoted
from pcsg_jax.learning.fit.choice import VISIBLE_GAIN, Weighting
from pcsg_jax.learning.fit.data import Data
from pcsg_jax.learning.fit.validation import splits_by_row
from pcsg_jax.model.library import coalition_text

if TYPE_CHECKING:
    from pcsg_jax.learning.result import Learned

_MOST_ROWS = 20
_MOST_GROUPS = 5
_MOST_RULES = 12


def weighting_notes(data: Data, weighting: Weighting) -> Iterator[str]:
    """What the rows were taken to be evidence of."""
    groups = data.groups.max() + 1
    if len(rows := np.sort(data.log.rows[weighting.outliers])):
        subject = (
            f"Row {rows[0]} is an outlier"
            if len(rows) == 1
            else f"Rows {listing(rows)} are outliers"
        )
        yield (
            f"{subject}: left out of the fit, but counted in R². One row is no finding, so check "
            "or repeat it."
        )
    if weighting.ratio:
        yield (
            f"The {groups:,} groups differ in ways that the model misses, so their repeats count "
            f"for less: the log weighs as {weighting.shares.sum():,.0f} episodes."
        )
    if splits_by_row(data):
        yield (
            f"The {groups:,} groups are too few to hold one out. R² and the uncertainty speak of "
            "repeats of these groups, not of new ones."
        )


def search_notes(data: Data) -> Iterator[str]:
    """After a search among all coalitions. `data` is that of the model that won."""
    if not data.is_open:
        yield "The search among all coalitions found nothing that fits better than listed ones do."
    yield "The search is a heuristic: it can miss a coalition whose smaller parts show no effect."


def _r_squared(r2: float) -> str:
    """How far a fit falls below the mean is chance, and says nothing more."""
    return "below -1" if r2 < -1 else f"{r2:.3f}"


def heading(learned: Learned) -> list[str]:
    read = f"Read {learned.episodes:,} episodes of {len(learned.agents):,} agents"
    lines = [f"{read}, as {learned.layout}.", *learned.notes, _found(learned)]
    lines += [f"Values are rates, per unit of {quoted(c)}." for c in learned.reading.roles.exposure]
    if learned.reliable:
        return lines
    r2 = "" if math.isnan(learned.r2) else f" (cross-validated R² {_r_squared(learned.r2)})"
    beyond = "" if learned.r2_controls is None else " beyond the controls"
    claim = f"knowing who took part does not predict the payoff{beyond}"
    if learned.r2 > max(learned.r2_controls or 0, 0):
        claim = f"what knowing who took part predicts{beyond} could be chance"
    return [f"No predictive power: {claim}{r2}.", *lines]


def _found(learned: Learned) -> str:
    how = learned.method + "".join(
        f", with {key} = {value:.3g} by cross-validation" for key, value in learned.setting.items()
    )
    if learned.coding == "±1":
        how += ", in ±1 coding, whose terms each spread over their subsets"
    count, total = len(learned.coalitions), f"{learned.candidates:,} candidate coalitions"
    if (data := learned.basis.data).is_open:
        total = f"2^{len(data.library.agents)} - 1 possible coalitions"
    shown = f" The largest {_MOST_ROWS} are shown; --out writes all." * (count > _MOST_ROWS)
    is_sure = learned.reliable and not _are_leads(learned)
    if not count:
        return f"Nothing found: none of the {total} stands out from the noise ({how})."
    if learned.hierarchical:
        return (
            f"Many small interactions fit best. So none of the {total} is selected, and all are "
            f"shrunk by ridge ({how}).{shown}"
        )
    if learned.singles_alpha is not None:
        larger = int((learned.coalitions["members"].map(len) > 1).sum())
        adding = {0: "no larger one adds", 1: "one larger one adds"}.get(
            larger, f"{larger} larger ones add"
        )
        if larger and not is_sure:
            adding = f"{larger} larger {'one' if larger == 1 else 'ones'} may add"
        return (
            f"Every agent has an effect, shrunk by ridge with α = {learned.singles_alpha:.3g}. Of "
            f"{total}, {adding} to that ({how}).{shown}"
        )
    matter = "matter" if is_sure and learned.method != "posterior" else "may matter"
    return f"{count:,} of {total} {matter} ({how}).{shown}"


def _are_leads(learned: Learned) -> bool:
    """Whether there are interactions, but the held-out groups do not bear them out."""
    has_larger = any(len(members) > 1 for members in learned.coalitions["members"])
    return has_larger and learned.r2 <= learned.r2_singles


def _share(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.0%}"


def table(learned: Learned) -> pd.DataFrame:
    top = learned.coalitions.head(_MOST_ROWS)
    columns = {
        "coalition": top["members"].map(coalition_text),
        "value": top["value"].map("{:+.4g}".format),
    }
    if "probability" in top:
        columns["95% interval"] = list(map("{:+.3g} to {:+.3g}".format, top["low"], top["high"]))
        columns["probability"] = top["probability"].map(_share)
    else:
        columns["standard error"] = top["se"].map("{:.2g}".format)
        if top["selected"].notna().any():
            columns["selected"] = top["selected"].map(_share)
    return pd.DataFrame(columns | {"episodes": top["episodes"].map("{:,}".format)})


def verdict(learned: Learned) -> list[str]:
    controls = [f"{c.name} {c.value:+.4g} ± {c.se:.2g}" for c in learned.controls.itertuples()]
    lines = [f"Controls, with standard errors: {listing(controls, 12)}."] * bool(controls)
    if learned.r2_controls is not None:
        lines.append(f"The controls alone reach an R² of {_r_squared(learned.r2_controls)}.")
    if not learned.reliable:
        lines.append("No team is advised. More episodes may help; pcsg next proposes some.")
        return [*lines, *_best_seen(learned), *_caveats(learned)]
    parts = _teams, _best_team, _best_seen, _fit, _caveats
    return [*lines, *(line for part in parts for line in part(learned))]


def _teams(learned: Learned) -> Iterator[str]:
    rules, best = learned.rules, learned.solution
    caps = {"agents each": rules.team_size, "teams": rules.teams}
    limits = "".join(f", at most {cap} {noun}" for noun, cap in caps.items() if cap)
    limits = limits.replace("at most 1 teams", "one team")
    if learned.basis.team_rules.exact_size:
        limits = limits.replace("at most", "exactly", 1)
    aim = ", for the lowest payoff" * learned.minimize
    yield f"Recommended teams ({rules.rule} rule{limits}{aim}):" + " none" * (not best.structure)
    largest = sorted(range(len(best.values)), key=lambda place: -abs(best.values[place]))
    for place in sorted(largest[:_MOST_ROWS]):
        shares = learned.team_probabilities[place : place + 1]
        chance = "".join(f" (in the best structure: {share:.0%})" for share in shares)
        yield f"  {coalition_text(best.structure[place])}: {best.values[place]:.4g}{chance}"
    if len(largest) > _MOST_ROWS:
        yield f"  and {len(largest) - _MOST_ROWS:,} smaller ones; --json has all"
    intercept = learned.intercept if abs(learned.intercept) > 1e-9 * abs(best.welfare) else 0
    yield f"Welfare {best.welfare:.4g}. The intercept, {intercept:.4g}, counts for no team."
    if _promises_too_much(learned):
        yield "With the intercept, a team's value lies beyond any payoff seen: read it as a rank."
    if not best.optimal:
        yield f"That is the best found; none is better than {best.bound:.4g}."
    if learned.resamples:
        draws = "posterior draws" if learned.uncertainty == "posterior" else "bootstrap resamples"
        yield (
            f"This structure stays best in {learned.stays_best:.0%} of {learned.resamples:,} "
            f"{draws}, and loses {learned.expected_loss:.2g} on average."
        )


def _promises_too_much(learned: Learned) -> bool:
    sign, seen, data = learned.basis.team_rules.sign, learned.best_seen, learned.basis.data
    base = data.offset + data.controls.average @ learned.basis.effects.fixed
    beyond = (sign * (base + value - seen.adjusted) for value in learned.solution.values if seen)
    return bool(max(beyond, default=0) > 0.1 * data.payoffs.std())


def _mean_of(measured: float, episodes: int) -> str:
    return f"{measured:.4g} in " + ("one episode" if episodes == 1 else f"{episodes:,} episodes")


def _best_team(learned: Learned) -> Iterator[str]:
    if not (team := learned.best_team):
        return
    members = coalition_text(team.members) or "nobody"
    payoff = f"{team.predicted:.4g} [{team.low:.4g}, {team.high:.4g}]"
    if team.far:
        yield (
            f"If only one team can run: {members}. Its payoff is not known; the model extrapolates "
            f"to {payoff}. That lies far from anything seen, so try it first. The nearest group in "
            f"the log differs in {team.distance} agent(s)."
        )
        return
    own = "It has not been measured."
    if team.measured is not None:
        own = f"It was measured at {_mean_of(team.measured, team.episodes)}."
    yield f"If only one team can run: {members}, with a payoff of {payoff}. {own}"


def _best_seen(learned: Learned) -> Iterator[str]:
    if seen := learned.best_seen:
        log = learned.basis.data.log
        allowed = ["the controls"] * bool(log.controls)
        allowed += ["the other side"] * (log.membership.against is not None)
        adjusted = (
            f", or {seen.adjusted:.4g} allowing for {' and '.join(allowed)}" if allowed else ""
        )
        members = coalition_text(seen.members) or "nobody"
        mean = _mean_of(seen.measured, seen.episodes)
        yield f"The best group seen: {members}, at {mean}{adjusted}."


def _fit(learned: Learned) -> Iterator[str]:
    yield (
        f"Cross-validated R² is {learned.r2:.3f}, "
        f"against {_r_squared(learned.r2_singles)} for singles only."
    )
    ridge = -math.inf if learned.r2_ridge is None else learned.r2_ridge
    if ridge > max(learned.r2, learned.r2_singles) + VISIBLE_GAIN:
        more = "" if learned.hierarchical else ", so there may be more interactions than are listed"
        yield f"Ridge on every candidate reaches {ridge:.3f}{more}."
    elif _are_leads(learned):
        yield "So the interactions do not help to predict new groups: read them as leads."
    if learned.near_misses:
        misses = (f"{coalition_text(c)} ({share:.0%})" for c, share in learned.near_misses.items())
        yield f"Not chosen, but often selected in the draws: {listing(misses)}."


def _caveats(learned: Learned) -> Iterator[str]:
    if learned.clubs:
        yield (
            f"The agents fall into {len(learned.clubs):,} clubs that never or hardly ever mix, "
            "listed under `clubs`. A team comes from one; who played for two counts where they "
            "played most."
        )
    if rules := learned.log_rules:
        yield "The log's own rules:"
        yield from (f"  {rule.text}" for rule in rules[:_MOST_RULES])
    if len(rules) > _MOST_RULES:
        yield f"  and {len(rules) - _MOST_RULES:,} more, listed under `rules`"
    groups, chosen = learned.indistinguishable, set(learned.coalitions["members"])
    named = groups if len(groups) <= _MOST_GROUPS else [g for g in groups if g[0] in chosen]
    for first, *others in named[:_MOST_GROUPS]:
        yield (
            f"The log cannot tell {coalition_text(first)} from "
            f"{listing(map(coalition_text, others))}."
        )
    if more := len(groups) - len(named[:_MOST_GROUPS]):
        yield f"`indistinguishable` lists {more:,} more groups of coalitions that look alike."
    for when in ("always", "never"):
        if names := [name for name, word in learned.constant_agents.items() if word == when]:
            yield (
                f"{when.capitalize()} present, so with no effect that can be seen: "
                f"{listing(names)}."
            )
