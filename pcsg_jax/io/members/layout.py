"""How a log writes down who was there: enough to read another like it, and to add rows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pcsg_jax.common.errors import listing, quoted

Group = Sequence[Any]  # names; or, under `coalitions`, tuples of them

LAYOUTS = ("agents", "members", "coalitions", "bits", "sides")


class Factor(NamedTuple):
    """A column of `levels`, each an agent under the `prefix`. A switch has a mark for `off`."""

    column: str
    levels: tuple[str, ...]
    prefix: str
    off: str | None = None

    @property
    def agents(self) -> list[str]:
        return [self.prefix + level for level in self.levels]

    def cell(self, group: Group) -> str:
        present = (level for level in self.levels if self.prefix + level in group)
        return next(present, self.off or "")


@dataclass(frozen=True)
class Layout:
    """`kind` is one of `LAYOUTS`, and `versus` the other side's, if that has columns of its own.

    `agents` are those of the columns, or of a bit string's places, and `flags` how each is marked
    absent and present. `separator` parts members, and `outer` coalitions; `spaced` is the former as
    it was written. `factors` have columns of their own, beside `columns` or instead of them.
    """

    kind: str
    columns: tuple[str, ...]
    agents: tuple[str, ...] = ()
    flags: tuple[tuple[str, str], ...] = ()
    separator: str | None = None
    spaced: str | None = None
    outer: str | None = None
    versus: "Layout | None" = None
    episode: tuple[str, ...] = ()
    factors: tuple[Factor, ...] = ()
    are_literals: bool = False

    def __str__(self) -> str:
        kinds = {
            "one level of each of": [f.column for f in self.factors if f.off is None],
            "a switch in each of": [f.column for f in self.factors if f.off is not None],
        }
        parts = [f"{kind} {listing(map(quoted, names))}" for kind, names in kinds.items() if names]
        return ", and ".join([self._described(), *parts] if self.columns else parts)

    def _described(self) -> str:
        names = listing(map(quoted, self.columns))
        text = {
            "agents": "a column per agent",
            "sides": "a column per agent, with +1 and -1 for the two sides",
            "bits": f"a character per agent in {names}",
            "coalitions": f"active coalitions in {names}",
            "members": f"member lists in {names}",
        }[self.kind]
        if self.kind == "members" and len(self.columns) > 1:
            text = f"one member in each of {names}"
        elif self.episode and self.kind == "members" and self.separator is None:
            text = f"a member in {names}"
        text += f", members parted by {self.separator!r}" if self.separator else ""
        text += f", against {listing(map(quoted, self.versus.columns))}" if self.versus else ""
        return text + f", over the rows of each {listing(map(quoted, self.episode))}" * bool(
            self.episode
        )

    def rows(self, group: Group, against: Group = ()) -> list[dict[str, str]]:
        """The cells of one episode: one row, or with `episode` a row for each member."""
        levels = {factor.column: factor.cell(group) for factor in self.factors}
        written = {agent for factor in self.factors for agent in factor.agents}
        group = [agent for agent in group if agent not in written]
        if not self.episode or self.kind != "members":
            return [self._cells(group, against) | levels]
        count = max(len(group), len(against), 1)
        return [self._cells(group[i : i + 1], against[i : i + 1]) for i in range(count)]

    def _cells(self, group: Group, against: Group = ()) -> dict[str, str]:
        flags = [
            "-1" if agent in against and not self.versus else marks[agent in group]
            for agent, marks in zip(self.agents, self.flags, strict=True)
        ]
        if self.kind in ("agents", "sides"):
            cells = flags
        elif self.kind == "bits":
            cells = ["".join(flags)]
        elif len(self.columns) > 1:
            cells = [*group, *[""] * (len(self.columns) - len(group))]
        elif self.are_literals or (
            self.spaced is None and (len(group) > 1 or self.kind == "coalitions")
        ):
            cells = [json.dumps(list(group), ensure_ascii=False)]
        elif self.kind == "coalitions":
            cells = [f"{self.outer or ';'} ".join(map((self.spaced or "+").join, group))]
        else:
            cells = [(self.spaced or "").join(group)]
        other = self.versus._cells(against) if self.versus else {}
        return dict(zip(self.columns, cells, strict=True)) | other
