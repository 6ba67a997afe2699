"""What the solvers take and give."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.common.markup import html_table
from pcsg_jax.model.library import Coalition, Library, coalition_text

if TYPE_CHECKING:
    from scipy.sparse import csr_array


Indices = NDArray[np.int64]
Values = NDArray[np.float64]

MASK_BITS = 64
IDLE = -1


@dataclass(frozen=True)
class Rules:
    """Which structures are allowed, and what they earn."""

    cover: str = "packing"
    rule: str = "listed"
    team_size: int | None = None
    teams: int | None = None

    def __post_init__(self) -> None:
        require_choice("cover", self.cover, ("packing", "partition"))
        require_choice("rule", self.rule, ("listed", "contained"))
        for name, cap in (("team_size", self.team_size), ("teams", self.teams)):
            if cap is not None and not (isinstance(cap, int | np.integer) and cap >= 1):
                raise InputError(f"{name} must be a whole number of at least 1, not {cap!r}.")

    @property
    def partition(self) -> bool:
        return self.cover == "partition"


@dataclass(frozen=True)
class Game:
    """Choose disjoint coalitions, at most `teams` of them, but none of the `excluded` choices."""

    library: Library
    values: Values
    partition: bool
    teams: int | None = None
    excluded: tuple[Indices, ...] = ()

    @property
    def agents(self) -> int:
        return len(self.library.agents)

    def take(self, indices: Indices) -> Game:
        """The game on these coalitions, given in ascending order."""
        within = (choice for choice in self.excluded if np.isin(choice, indices).all())
        return replace(
            self,
            library=self.library.take(indices),
            values=self.values[indices],
            excluded=tuple(np.searchsorted(indices, choice) for choice in within),
        )

    def without_unused_agents(self) -> Game:
        return replace(self, library=self.library.without_unused_agents())

    def masks(self) -> Indices:
        """Each coalition as a bit mask; for games of at most 64 agents."""
        masks = np.zeros(len(self.library), np.int64)
        np.bitwise_or.at(masks, self.library.owners, 1 << self.library.members)
        return masks

    def welfare(self, chosen: Indices | None) -> float:
        return -math.inf if chosen is None else math.fsum(self.values[chosen])

    def allows(self, chosen: Indices) -> bool:
        uses = np.bincount(self.library.take(chosen).members, minlength=self.agents)
        return bool(
            np.all(uses == 1 if self.partition else uses <= 1)
            and (self.teams is None or len(chosen) <= self.teams)
            and not any(set(chosen) == set(choice) for choice in self.excluded)
        )

    def best_shares(self) -> Values:
        """For each agent, the most per head that its coalitions offer. Their sum is a bound."""
        shares = np.full(self.agents, -np.inf if self.partition else 0.0)
        per_head = self.values / self.library.sizes
        np.maximum.at(shares, self.library.members, per_head[self.library.owners])
        return shares

    def greedy(self, order: Indices) -> Indices | None:
        """Take coalitions in this order wherever they fit; None if the result is not allowed."""
        busy, chosen, done = set[int](), list[int](), 0
        while done < len(order) and len(chosen) != self.teams:
            # Most of a long list is ruled out at once, by those already taken.
            some, done = order[done : 2 * done + 64], 2 * done + 64
            is_busy = np.zeros(self.agents)
            is_busy[list(busy)] = 1
            some = some[self.library.take(some).totals(is_busy) == 0]
            for index, members in zip(
                some.tolist(), self.library.take(some).as_lists(), strict=True
            ):
                if len(chosen) != self.teams and busy.isdisjoint(members):
                    busy.update(members)
                    chosen.append(index)
        result = np.array(chosen, np.int64)
        return result if self.allows(result) else None


class Answer(NamedTuple):
    """`chosen` is None where no structure was found; if also `proved`, none exists.

    It holds the coalitions' indices; under the contained rule, each agent's team or `IDLE`.
    """

    chosen: Indices | None
    bound: float
    proved: bool
    method: str

    def renumbered(self, indices: Indices) -> Answer:
        """An answer for `game.take(indices)`, in the numbering of `game`."""
        return self if self.chosen is None else self._replace(chosen=indices[self.chosen])


@dataclass(frozen=True)
class Solution:
    """A coalition structure, with what each of its teams earns.

    No structure earns more than `bound`, which equals `welfare` where `optimal` is true.
    `runners_up` holds the next best structures, if they were asked for; for each of them, `optimal`
    and `bound` speak of the structures not yet listed.
    """

    structure: list[Coalition]
    values: list[float]
    welfare: float
    optimal: bool
    bound: float
    method: str
    runners_up: list[Solution] = field(default_factory=list)

    @classmethod
    def of(
        cls, teams: Library, values: Values, bound: float, proved: bool, method: str
    ) -> Solution:
        """With the teams in the order of their first members."""
        order = np.argsort(teams.members[teams.starts[:-1]])
        welfare = math.fsum(values)
        bound = welfare if proved else max(float(bound), welfare)
        structure = [teams[index] for index in order]
        return cls(structure, values[order].tolist(), welfare, bool(proved), bound, method)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        teams = ", ".join(map(coalition_text, self.structure))
        printer.text(f"Welfare {self.welfare:.6g}{' (unproved)' * (not self.optimal)}: {teams}")

    def _repr_html_(self) -> str:
        proof = "optimal" if self.optimal else f"not proved optimal; the bound is {self.bound:.6g}"
        rows = zip(map(coalition_text, self.structure), self.values, strict=True)
        table = html_table(f"Welfare {self.welfare:.6g} ({proof}).", ("team", "value"), rows)
        others = [(", ".join(map(coalition_text, s.structure)), s.welfare) for s in self.runners_up]
        return table + html_table("The next best:", ("structure", "welfare"), others) * bool(others)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        return vars(self) | {
            "structure": [list(team) for team in self.structure],
            "runners_up": [other.to_dict() for other in self.runners_up],
        }


def library_of_masks(agents: tuple[Any, ...], masks: Indices) -> Library:
    """Bit i of a mask stands for agent i."""
    _, members = np.nonzero(masks[:, None] >> np.arange(len(agents)) & 1)
    sizes = np.bitwise_count(masks.astype(np.uint64))
    return Library(agents, np.append(0, np.cumsum(sizes, dtype=np.int64)), members.astype(np.int64))


def incidence(library: Library) -> "csr_array":
    """A coalitions × agents matrix of ones."""
    from scipy.sparse import csr_array

    ones = np.ones(len(library.members), np.int32)
    return csr_array((ones, library.members, library.starts), (len(library), len(library.agents)))
