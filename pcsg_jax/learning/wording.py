"""What was learned from a log, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from pcsg_jax.errors import listing, quoted
from pcsg_jax.model.library import coalition_text

if TYPE_CHECKING:
    from pcsg_jax.learning.result import Learned

_MOST_ROWS = 20
_MOST_GROUPS = 5


def heading(learned: Learned) -> list[str]:
    read = f"Read {learned.episodes:,} episodes of {len(learned.agents):,} agents"
    lines = [f"{read}, as {learned.layout}.", *learned.notes, _found(learned)]
    lines += [f"Values are rates, per unit of {quoted(c)}." for c in learned.reading.roles.exposure]
    if learned.reliable:
        return lines
    r2 = "" if math.isnan(learned.r2) else f" (cross-validated R² {learned.r2:.3f})"
    return [f"No predictive power: knowing who took part does not predict the payoff{r2}.", *lines]


def _found(learned: Learned) -> str:
    how = learned.method + "".join(
        f", with {key} = {value:.3g} by cross-validation" for key, value in learned.setting.items()
    )
    count, total = len(learned.coalitions), f"{learned.candidates:,} candidate coalitions"
    shown = f" The largest {_MOST_ROWS} are shown; --out writes all." * (count > _MOST_ROWS)
    if not count:
        return f"Nothing found: none of the {total} stands out from the noise ({how})."
    if learned.singles_alpha is not None:
        larger = int((learned.coalitions["members"].map(len) > 1).sum())
        adding = {0: "no larger one adds", 1: "one larger one adds"}.get(
            larger, f"{larger} larger ones add"
        )
        return (
            f"Every agent has an effect, shrunk by ridge with α = {learned.singles_alpha:.3g}. Of "
            f"{total}, {adding} to that ({how}).{shown}"
        )
    matter = "matter" if learned.reliable and learned.method != "posterior" else "may matter"
    return f"{count:,} of {total} {matter} ({how}).{shown}"


def table(learned: Learned) -> pd.DataFrame:
    top = learned.coalitions.head(_MOST_ROWS)
    columns = {
        "coalition": top["members"].map(coalition_text),
        "value": top["value"].map("{:+.4g}".format),
    }
    if "probability" in top:
        columns["95% interval"] = list(map("{:+.3g} to {:+.3g}".format, top["low"], top["high"]))
        columns["probability"] = top["probability"].map("{:.0%}".format)
    else:
        columns["standard error"] = top["se"].map("{:.2g}".format)
        columns |= {"selected": top["selected"].map("{:.0%}".format)} if learned.resamples else {}
    return pd.DataFrame(columns | {"episodes": top["episodes"].map("{:,}".format)})


def verdict(learned: Learned) -> list[str]:
    controls = [f"{c.name} {c.value:+.4g} ± {c.se:.2g}" for c in learned.controls.itertuples()]
    lines = [f"Controls, with standard errors: {listing(controls, 12)}."] * bool(controls)
    if not learned.reliable:
        lines.append("No team is advised. More episodes may help; pcsg next proposes some.")
        return [*lines, *_caveats(learned)]
    return [*lines, *_teams(learned), *_best_team(learned), *_fit(learned), *_caveats(learned)]


def _teams(learned: Learned) -> Iterator[str]:
    rules, best = learned.rules, learned.solution
    caps = {"agents each": rules.team_size, "teams": rules.teams}
    limits = "".join(f", at most {cap} {noun}" for noun, cap in caps.items() if cap)
    aim = ", for the lowest payoff" * learned.minimize
    yield f"Recommended teams ({rules.rule} rule{limits}{aim}):" + " none" * (not best.structure)
    largest = sorted(range(len(best.values)), key=lambda place: -abs(best.values[place]))
    for place in sorted(largest[:_MOST_ROWS]):
        shares = learned.team_probabilities[place : place + 1]
        chance = "".join(f" (in the best structure: {share:.0%})" for share in shares)
        yield f"  {coalition_text(best.structure[place])}: {best.values[place]:.4g}{chance}"
    if len(largest) > _MOST_ROWS:
        yield f"  and {len(largest) - _MOST_ROWS:,} smaller ones; --json has all"
    yield f"Welfare {best.welfare:.4g}. The intercept, {learned.intercept:.4g}, counts for no team."
    if not best.optimal:
        yield f"That is the best found in the time; none is better than {best.bound:.4g}."
    if learned.resamples:
        draws = "posterior draws" if learned.uncertainty == "posterior" else "bootstrap resamples"
        yield (
            f"This structure stays best in {learned.stays_best:.0%} of {learned.resamples:,} "
            f"{draws}, and loses {learned.expected_loss:.2g} on average."
        )


def _best_team(learned: Learned) -> Iterator[str]:
    if team := learned.best_team:
        interval = "" if math.isnan(team.low) else f" [{team.low:.4g}, {team.high:.4g}]"
        members = coalition_text(team.members) or "nobody"
        yield (
            f"If only one team can run: {members}, with a payoff of {team.predicted:.4g}{interval}."
        )
        if team.far:
            yield (
                "That lies far from anything seen, so try it first. The nearest group in the log "
                f"differs in {team.distance} agent(s)."
            )


def _fit(learned: Learned) -> Iterator[str]:
    yield (
        f"Cross-validated R² is {learned.r2:.3f}, "
        f"against {learned.r2_singles:.3f} for singles only."
    )
    if learned.r2 <= learned.r2_singles and any(len(c) > 1 for c in learned.coalitions["members"]):
        yield "So the interactions do not help to predict new groups: read them as leads."
    if learned.near_misses:
        misses = (f"{coalition_text(c)} ({share:.0%})" for c, share in learned.near_misses.items())
        yield f"Not chosen, but often selected in the draws: {listing(misses)}."


def _caveats(learned: Learned) -> Iterator[str]:
    for group in learned.exclusive[:_MOST_GROUPS]:
        rule = (
            "Every episode has exactly"
            if group in learned.one_of_each
            else "No episode has more than"
        )
        yield f"{rule} one of {listing(group)}; the advice keeps to that."
    if (more := len(learned.exclusive) - _MOST_GROUPS) > 0:
        yield f"There are {more:,} more such groups, listed under `exclusive`."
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
