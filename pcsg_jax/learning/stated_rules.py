"""A log's rules, with names and in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcsg_jax.common.errors import listing
from pcsg_jax.learning.advice.linear import few_of
from pcsg_jax.learning.advice.log_rules import LogRule
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.fit.data import Data


class StatedRule(NamedTuple):
    """The `weights` of the agents who are present add up to `total`, by the `relation` = or <=.

    `strays` are the rows that break it. With a `club`, counted from 0, it holds only there.
    """

    text: str
    weights: dict[str, int]
    relation: str
    total: int
    strays: list[int]
    club: int | None


def stated_rules(rules: TeamRules, data: Data) -> list[StatedRule]:
    def stated(rule: LogRule) -> StatedRule:
        names = (rules.agents[agent] for agent in rule.agents)
        weights, total = dict(zip(names, rule.weights.tolist(), strict=True)), rule.total
        claim = _claim(weights, total, rule.is_exact)
        if rule.is_count and rule.is_exact and len(weights) == len(rules.agents):
            weights, total = weights | dict.fromkeys(rules.always, 1), total + len(rules.always)
            claim = f"has {total} member" + "s" * (total > 1)
        strays = np.unique(data.log.rows[rule.strays]).tolist()
        where = "" if rule.club is None else f" of {rules.agents[rules.clubs[rule.club][0]]}'s club"
        but = f", except {_rows(strays)}" if strays else ""
        text = f"{'Every' if rule.is_exact else 'No'} episode{where} {claim}{but}."
        return StatedRule(text, weights, "=" if rule.is_exact else "<=", total, strays, rule.club)

    always = [StatedRule(f"Every episode has {a}.", {a: 1}, "=", 1, [], None) for a in rules.always]
    return [*always, *map(stated, rules.log_rules)]


def _claim(weights: dict[str, int], total: int, is_exact: bool) -> str:
    def side(sign: int) -> str:
        ours = {name: sign * weight for name, weight in weights.items() if sign * weight > 0}
        return listing(
            name if n == 1 else f"{name} (counted {n} times)" for name, n in ours.items()
        )

    if not is_exact:
        return f"has more than one of {side(1)}"
    if not side(-1):
        return f"has exactly {'one' if total == 1 else total} of {side(1)}"
    if len(weights) == 2 and not total:
        return f"has both or neither of {' and '.join(weights)}"
    more = f"{total} more of {side(1)} than" if total else f"as many of {side(1)} as"
    return f"has {more} of {side(-1)}"


def _rows(rows: list[int]) -> str:
    return f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows)}"


def stray_notes(rules: TeamRules, data: Data) -> Iterator[str]:
    sides = data.log.membership.sides
    strays = [stray for rule in rules.log_rules for stray in rule.strays]
    clubs = (side[:, club].sum(axis=1) > 0 for side in sides for club in rules.clubs)
    across = np.flatnonzero(sum(clubs) > len(sides))
    strays += list(across) if len(across) <= few_of(len(data)) else []  # else they are transfers
    for rows, fate in [
        (rules.miscounted, "Left out of the fit"),
        (np.setdiff1d(strays, rules.miscounted).astype(int), "Fitted, but no guide to teams"),
    ]:
        if len(rows):
            named = _rows(np.sort(data.log.rows[rows]).tolist())
            yield f"{fate}: {named}, against a rule that all other rows keep."
