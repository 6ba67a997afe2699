"""How a log writes down who was there: enough to read another like it, and to add rows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pcsg_jax.errors import listing, quoted

Group = Sequence[Any]  # names; or, under `coalitions`, tuples of them

LAYOUTS = ("agents", "members", "coalitions", "bits", "sides")


@dataclass(frozen=True)
class Layout:
    """`kind` is one of `LAYOUTS`, and `versus` the other side's, if that has columns of its own.

    `agents` are those of the columns, or of a bit string's places. `flags` are absent and present.
    `separator` parts members, and `outer` coalitions; `spaced` is the former as it was written.
    """

    kind: str
    columns: tuple[str, ...]
    agents: tuple[str, ...] = ()
    flags: tuple[str, str] = ("0", "1")
    separator: str | None = None
    spaced: str | None = None
    outer: str | None = None
    versus: "Layout | None" = None
    episode: tuple[str, ...] = ()

    def __str__(self) -> str:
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
        if not self.episode or self.kind != "members":
            return [self._cells(group, against)]
        count = max(len(group), len(against), 1)
        return [self._cells(group[i : i + 1], against[i : i + 1]) for i in range(count)]

    def _cells(self, group: Group, against: Group = ()) -> dict[str, str]:
        flags = ["-1" if a in against else self.flags[a in group] for a in self.agents]
        if self.versus:
            flags = [self.flags[agent in group] for agent in self.agents]
        if self.kind in ("agents", "sides"):
            cells = flags
        elif self.kind == "bits":
            cells = ["".join(flags)]
        elif len(self.columns) > 1:
            cells = [*group, *[""] * (len(self.columns) - len(group))]
        elif self.spaced is None and (len(group) > 1 or self.kind == "coalitions"):
            cells = [json.dumps(list(group), ensure_ascii=False)]
        elif self.kind == "coalitions":
            cells = [f"{self.outer or ';'} ".join(map((self.spaced or "+").join, group))]
        else:
            cells = [(self.spaced or "").join(group)]
        other = self.versus._cells(against) if self.versus else {}
        return dict(zip(self.columns, cells, strict=True)) | other
