"""The episodes to try next: those whose payoffs the posterior is least sure of."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError, listing, quoted
from pcsg_jax.csg.game import Rules
from pcsg_jax.device.arrays import float_type
from pcsg_jax.device.padding import bucket_size
from pcsg_jax.device.programs import program
from pcsg_jax.fitting.chosen import CANDIDATE_GROUPS, PredictiveCovariance
from pcsg_jax.io.log import PROPOSED, Log, Reading, Roles
from pcsg_jax.io.members.layout import Group, Layout
from pcsg_jax.io.members.membership import Membership
from pcsg_jax.io.tables.table import ReadOptions
from pcsg_jax.learning.advice.offers import Limits, distinct, read_offers
from pcsg_jax.learning.advice.teams import TeamRules
from pcsg_jax.learning.basis import Basis, activity
from pcsg_jax.learning.fit.coding import as_coalitions
from pcsg_jax.learning.fit.data import Floats, Indices
from pcsg_jax.learning.fit.draws import Sampled, sample
from pcsg_jax.learning.fit.models import Fitted, Models
from pcsg_jax.model.library import Library, agent_names

MAX_COUNT = 1000
MAX_FIRST_AGENTS = 2000

_RUNS, _DRAWS = 2, 400
_MOST_UNSEEN = 3000

Report = Callable[[str], None]


@dataclass(frozen=True)
class Proposals:
    """`numbers` count the offers from 0. `logged` is the number of episodes so far.

    `sd` is the posterior's doubt about the expected payoff, without an episode's noise.
    """

    reading: Reading
    groups: list[tuple[Group, Group]]
    predicted: Floats
    sd: Floats
    numbers: Indices
    logged: int

    def rows(self) -> pd.DataFrame:
        """With just the log's columns, as text. The index numbers the episodes."""
        layout, records, index = self.reading.layout, [], []
        first = max(self.logged, self.reading.last_proposed) + 1
        for place, (number, sides) in enumerate(zip(self.numbers, self.groups, strict=True)):
            name = dict.fromkeys(layout.episode, f"{PROPOSED}{first + place}")
            rows = [dict(self.reading.constants) | cells | name for cells in layout.rows(*sides)]
            records += [[row.get(column, "") for column in self.reading.header] for row in rows]
            index += [number] * len(rows)
        return pd.DataFrame(records, index, self.reading.header)

    def frame(self) -> pd.DataFrame:
        """With numbers for flags, NaN in the cells to fill in, and `predicted` and `sd`."""
        frame, layout = self.rows().drop(columns="", errors="ignore"), self.reading.layout
        written = {*layout.columns, *(layout.versus.columns if layout.versus else ())}
        texts = [*layout.episode, *(factor.column for factor in layout.factors)]
        for name in frame.columns.difference([*written, *texts, *dict(self.reading.constants)]):
            frame[name] = np.nan
        for name in written if layout.kind in ("agents", "sides") else ():
            if frame[name].isin(["0", "1", "-1"]).all():
                frame[name] = frame[name].astype(int)
        places = np.cumsum(np.append(0, np.diff(frame.index) != 0))
        for name, values in (("predicted", self.predicted), ("sd", self.sd)):
            frame[f"{name}_next" if name in frame else name] = values[places]
        return frame

    def records(self) -> list[dict[str, Any]]:
        has_sides = self.reading.layout.versus or self.reading.layout.kind == "sides"
        return [
            {
                "members": ours,
                **({"versus": theirs} if has_sides else {}),
                "predicted": mean,
                "sd": sd,
            }
            for (ours, theirs), mean, sd in zip(self.groups, self.predicted, self.sd, strict=True)
        ]


def first_episodes(
    agents: int | Iterable[str],
    count: int = 10,
    *,
    payoff: str = "payoff",
    team_size: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A varied batch of groups with which to start a log: a 0/1 column per agent, and `payoff`.

    >>> first_episodes(["ash", "birch", "cedar"], count=4).shape
    (4, 4)
    """
    first = propose_first(agents, count, payoff, None, team_size, seed, warnings.warn)
    return first.frame()[first.reading.header]


def propose_first(
    agents: Any,
    count: int,
    payoff: str,
    among: Any,
    team_size: int | None,
    seed: int,
    report: Report,
) -> Proposals:
    """`agents` are names, a count, or a log that is too short to learn from."""
    if isinstance(agents, Log):
        reading, logged, rows = agents.reading, len(agents), agents.membership
        names, coalitions, sides = rows.agents, rows.coalitions, len(rows.sides)
    else:
        numbered = (
            range(1, min(agents, MAX_FIRST_AGENTS + 1) + 1) if isinstance(agents, int) else agents
        )
        names = tuple(map(str, agent_names(numbered)))
        if not 1 <= len(names) <= MAX_FIRST_AGENTS or payoff in names:
            raise InputError(f"Give 1 to {MAX_FIRST_AGENTS:,} agents, none named like the payoff.")
        layout, logged, coalitions, sides = (
            Layout("agents", names, names, (("0", "1"),) * len(names)),
            0,
            None,
            1,
        )
        reading = Reading(Roles.of(payoff=payoff), ReadOptions(), layout, [*names, payoff])
    check_request(count, team_size, seed)
    random = np.random.default_rng(seed)
    sizes = random.binomial(len(names) // sides, 0.5, CANDIDATE_GROUPS).clip(
        1, _most(reading.layout, team_size)
    )
    levels = [set(factor.agents) for factor in reading.layout.factors]
    required = [set(factor.agents) for factor in reading.layout.factors if factor.off is None]
    groups = levels, required, set[str]()
    limits = Limits(reading.layout, names, coalitions, sizes, team_size, *groups, sides)
    rows, numbers = _offers(limits, reading, among, random, report)
    deviations = _unseen(rows, set(), 2, random)
    picked = _pick(deviations, 1.0, numbers, count, among is None, report)
    unknown = np.full(len(picked), np.nan)
    return _proposals(reading, rows, picked, unknown, unknown, logged, among is None)


def propose_after(
    basis: Basis, count: int, among: Any, team_size: int | None, seed: int | None, report: Report
) -> Proposals:
    data, seed = basis.data, basis.seed if seed is None else seed
    check_request(count, team_size, seed)
    random, reading = np.random.default_rng(seed), data.log.reading
    limits = _limits_of(basis, team_size or basis.team_size, report)
    rows, numbers = _offers(limits, reading, among, random, report)
    sampled = sample(_bayesian(basis), seed, _RUNS)
    sampled = sampled._replace(draws=as_coalitions(basis.fitted.fitter.data, sampled.draws))
    predictions = basis.predict(rows, sampled.draws)
    mean, seen = predictions.mean(axis=1), set(data.library.take(np.flatnonzero(data.counts)))
    unseen = _unseen(rows, seen, basis.unseen_size, random, limits.constant)
    predictions += _prior_spread(basis, sampled) * unseen
    picked = _pick(predictions, sampled.sigma, numbers, count, among is None, report)
    spread = predictions[picked].std(axis=1)
    return _proposals(reading, rows, picked, mean[picked], spread, len(data), among is None)


def _bayesian(basis: Basis) -> Fitted:
    """The fit, or Bayesian pursuit's where another method made it from a list."""
    if not math.isnan(basis.fitted.score) or basis.data.is_open:
        return basis.fitted
    return Models(basis.data, may_recode=False, may_be_dense=False).plain(basis.fitted.fitter.uses)


def check_request(count: int, team_size: int | None, seed: int) -> None:
    if not (isinstance(count, int | np.integer) and 1 <= count <= MAX_COUNT):
        raise InputError(f"count must be from 1 to {MAX_COUNT:,}, not {count!r}.")
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")
    Rules(team_size=team_size)


def _most(layout: Layout, team_size: int | None) -> int | None:
    """Items in a group: no more than the team size, or than the log has columns for."""
    caps = [len(layout.columns)] * (layout.kind == "members" and len(layout.columns) > 1)
    caps = [cap + len(layout.factors) for cap in caps]
    caps += [team_size] if team_size and layout.kind != "coalitions" else []
    return min(caps, default=None)


def _limits_of(basis: Basis, team_size: int | None, report: Report) -> Limits:
    data, rules = basis.data, basis.team_rules
    rows, layout = data.log.membership, data.log.reading.layout
    # Unless all groups have one size, that of the largest so far is no rule.
    cap = team_size or (None if rules.exact_size else len(basis.agents))
    if cap != basis.team_size:
        rules = TeamRules.of(rows, cap, None, False, rules.always)
    for note in rules.notes if team_size != basis.team_size else ():
        report(note)
    sizes, team_size = rules.sizes, team_size and team_size - len(rules.always)
    if team_size and team_size > sizes.max() and rows.coalitions is None:
        sizes = np.arange(sizes.min(), team_size + 1)
    exclusive, required, clubs = (
        [{rules.agents[agent] for agent in group} for group in groups]
        for groups in (rules.exclusive, rules.one_of_each, rules.clubs)
    )
    constant = {name for name, when in data.constant_agents.items() if when == "always"}
    sizes, groups = sizes.clip(0, _most(layout, team_size)), (exclusive, required, constant)
    items = layout, basis.agents, rows.coalitions
    return Limits(*items, sizes, team_size, *groups, len(rows.sides), clubs, rules)


def _offers(
    limits: Limits, reading: Reading, among: Any, random: np.random.Generator, report: Report
) -> tuple[Membership, Indices]:
    if among is not None:
        return read_offers(among, reading, limits, report)
    rows = limits.random(CANDIDATE_GROUPS, random)
    return rows, distinct(rows)


def _unseen(
    rows: Membership, seen: set[Any], size: int, random: np.random.Generator, constant: Any = ()
) -> Floats:
    """For each row and draw, the sum of a normal number for each coalition that is new in it."""
    library = rows.coalitions
    agents = [agent for agent in rows.agents if agent not in constant]
    while (
        library is None
        and size > 1
        and math.comb(len(agents), min(size, len(agents) // 2)) > _MOST_UNSEEN
    ):
        size -= 1
    library = library or (Library.up_to_size(agents, size) if size and agents else Library.of([]))
    known = set(map(frozenset, seen))
    new = library.take(np.flatnonzero([frozenset(members) not in known for members in library]))
    sums = activity(rows, new) @ random.normal(size=(len(new), _DRAWS))
    return sums if seen else sums - sums.mean(axis=0)


def _prior_spread(basis: Basis, sampled: Sampled) -> float:
    """Of a coalition never seen: as likely to matter as the others, and by as much."""
    total = np.mean(np.sum(sampled.draws.values**2, axis=1)) + basis.data.payoffs.var()
    return math.sqrt(total / (len(basis.data.library) + 1))


@program("the choice")
def _pick_one(doubt: PredictiveCovariance, noise_variance: Any) -> tuple[PredictiveCovariance, Any]:
    return doubt.pick(noise_variance)


def _pick(
    predictions: Floats,
    sigma: float,
    numbers: Indices,
    count: int,
    may_repeat: bool,
    report: Report,
) -> Indices:
    """`numbers` are the rows that may be chosen. One is repeated only after all have been."""
    if count > len(numbers) and not may_repeat:
        report(f"There are only {len(numbers):,} different groups to choose from.")
        count = len(numbers)
    deviations = predictions[numbers] - predictions[numbers].mean(axis=1, keepdims=True)
    scale, size = np.abs(deviations).max() or 1.0, bucket_size(len(numbers), CANDIDATE_GROUPS)
    padded = np.pad(deviations / scale / math.sqrt(_DRAWS), [(0, size - len(numbers)), (0, 0)])
    left: Any = padded.T.astype(float_type())
    picked = []
    for turn in range(count):
        if turn % len(numbers) == 0:
            is_open: Any = np.arange(size) < len(numbers)
        (left, is_open), best = _pick_one(
            PredictiveCovariance(left, is_open), np.array((sigma / scale) ** 2, float_type())
        )
        picked.append(int(best))
    return numbers[picked]


def _proposals(
    reading: Reading,
    rows: Membership,
    picked: Indices,
    mean: Floats,
    sd: Floats,
    logged: int,
    renumber: bool,
) -> Proposals:
    items: Any = rows.agents if rows.coalitions is None else rows.coalitions

    def group(side: Any, row: int) -> Group:
        return () if side is None else tuple(items[j] for j in side[[row]].indices)

    groups = [(group(rows.matrix, row), group(rows.against, row)) for row in picked]
    layout = replace(reading.layout, factors=rows.layout.factors)  # offers may have new levels
    reading = reading._replace(layout=layout)
    if strangers := layout.agents and {a for ours, _ in groups for a in ours} - {
        *layout.agents,
        *(agent for factor in layout.factors for agent in factor.agents),
        *(layout.versus.agents if layout.versus else ()),
    }:
        raise InputError(f"The log has no column for {listing(map(quoted, sorted(strangers)))}.")
    return Proposals(
        reading, groups, mean, sd, np.arange(len(picked)) if renumber else picked, logged
    )
