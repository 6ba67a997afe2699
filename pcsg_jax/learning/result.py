"""What was learned from a log."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.csg.teams import containment
from pcsg_jax.errors import listing
from pcsg_jax.io.log import read_log
from pcsg_jax.io.table import ReadOptions
from pcsg_jax.model.library import Coalition, Library, coalition_text

if TYPE_CHECKING:
    from pcsg_jax.report.style import Picture

_MOST_ROWS_SHOWN = 50
_MOST_GROUPS_SHOWN = 5


@dataclass(frozen=True, repr=False)
class Learned:
    """`coalitions` has the columns `members`, `value`, `se`, `selected` and `episodes`.

    `selected`, `stays_best` and `near_misses` are shares of the bootstrap's `resamples`. `r2` and
    `r2_singles` are cross-validated. The intercept counts for no team, and is not in `welfare`.
    """

    coalitions: pd.DataFrame
    intercept: float
    sigma: float
    solution: Solution
    rules: Rules
    resamples: int
    stays_best: float
    near_misses: dict[Coalition, float]
    r2: float
    r2_singles: float
    indistinguishable: list[list[Coalition]]
    constant_agents: dict[str, str]
    method: str
    setting: dict[str, float]
    episodes: int
    agents: tuple[str, ...]
    candidates: int
    layout: str
    notes: list[str]
    reading: tuple[list[str], ReadOptions]

    @property
    def structure(self) -> list[Coalition]:
        return self.solution.structure

    @property
    def welfare(self) -> float:
        return self.solution.welfare

    def predict(self, log: Any) -> NDArray[np.float64]:
        """The expected payoff of each row of another log in the same layout."""
        members, options = self.reading
        rows = read_log(log, members=members, options=options).membership
        agents = tuple(dict.fromkeys((*rows.agents, *self.agents)))
        ours, values = (
            Library.of(self.coalitions["members"], agents),
            self.coalitions["value"].to_numpy(),
        )
        if rows.coalitions is None:
            groups = rows.groups()
            return (
                self.intercept
                + containment(Library(agents, groups.starts, groups.members), ours) @ values
            )
        value_of = dict(zip(ours, values, strict=True))
        return self.intercept + rows.matrix @ np.array(
            [value_of.get(c, 0.0) for c in rows.coalitions]
        )

    def plot(self) -> Picture:
        """Each coalition's members, its value with a 95% interval, and how often it is selected."""
        from pcsg_jax.report.coalitions import plot_coalitions

        return plot_coalitions(self.coalitions, self.method)

    def to_dict(self) -> dict[str, Any]:
        """What `pcsg learn --json` prints."""
        plain = {
            key: value
            for key, value in vars(self).items()
            if key not in ("solution", "rules", "reading")
        }
        solved = {
            key: getattr(self.solution, key) for key in ("structure", "welfare", "optimal", "bound")
        }
        near_misses = [
            {"members": members, "selected": share} for members, share in self.near_misses.items()
        ]
        tables = {"coalitions": self.coalitions.to_dict("records"), "near_misses": near_misses}
        return plain | tables | solved | vars(self.rules)

    def heading(self) -> list[str]:
        """What was read, and what was found."""
        tuned = "".join(
            f", with {key} = {value:.3g} by cross-validation" for key, value in self.setting.items()
        )
        found = f"{len(self.coalitions):,} of {self.candidates:,} candidate coalitions matter"
        if self.coalitions.empty:
            found = (
                f"Nothing found: none of the {self.candidates:,} candidate coalitions stands out "
                "from the noise"
            )
        shown = f" The largest {_MOST_ROWS_SHOWN} are shown." * (
            len(self.coalitions) > _MOST_ROWS_SHOWN
        )
        return [
            f"Read {self.episodes:,} episodes of {len(self.agents):,} agents, as {self.layout}.",
            *self.notes,
            f"{found} ({self.method}{tuned}).{shown}",
        ]

    def readable(self) -> pd.DataFrame:
        """The largest coalitions, as text."""
        top = self.coalitions.head(_MOST_ROWS_SHOWN)
        table = pd.DataFrame(
            {
                "coalition": top["members"].map(coalition_text),
                "value": top["value"].map("{:+.4g}".format),
                "standard error": top["se"].map("{:.2g}".format),
                "selected": top["selected"].map("{:.0%}".format),
                "episodes": top["episodes"].map("{:,}".format),
            }
        )
        return table if self.resamples else table.drop(columns="selected")

    def verdict(self) -> list[str]:
        """The recommended structure, and how far to trust it."""
        caps = {"agents each": self.rules.team_size, "teams": self.rules.teams}
        limits = "".join(f", at most {cap} {noun}" for noun, cap in caps.items() if cap)
        teams = zip(self.structure, self.solution.values, strict=True)
        lines = [
            f"Recommended teams ({self.rules.rule} rule{limits}):" + " none" * (not self.structure)
        ]
        lines += [f"  {coalition_text(team)}: {value:.4g}" for team, value in teams]
        lines.append(
            f"Welfare {self.welfare:.4g}. The intercept, {self.intercept:.4g}, counts for no team."
        )
        if not self.solution.optimal:
            lines.append(
                f"That is the best found in the time; none is above {self.solution.bound:.4g}."
            )
        if self.resamples:
            lines.append(
                f"This structure stays best in {self.stays_best:.0%} of {self.resamples:,} "
                "bootstrap resamples."
            )
        if not math.isnan(self.r2):
            lines.append(
                f"Cross-validated R² is {self.r2:.3f}, against {self.r2_singles:.3f} for singles "
                "only."
            )
        if self.r2 <= self.r2_singles and any(len(c) > 1 for c in self.coalitions["members"]):
            lines.append(
                "So the interactions do not help to predict new groups: read them as leads."
            )
        if self.near_misses:
            misses = (f"{coalition_text(c)} ({share:.0%})" for c, share in self.near_misses.items())
            lines.append(f"Not chosen, but often selected in resamples: {listing(misses)}.")
        for first, *others in self.indistinguishable[:_MOST_GROUPS_SHOWN]:
            lines.append(
                f"The log cannot tell {coalition_text(first)} from "
                f"{listing(map(coalition_text, others))}."
            )
        if (more := len(self.indistinguishable) - _MOST_GROUPS_SHOWN) > 0:
            lines.append(f"There are {more:,} more such groups, listed under `indistinguishable`.")
        for when in ("always", "never"):
            if names := [name for name, word in self.constant_agents.items() if word == when]:
                lines.append(
                    f"{when.capitalize()} present, so with no effect that can be seen: "
                    f"{listing(names)}."
                )
        return lines

    def __repr__(self) -> str:
        table = [] if self.coalitions.empty else [self.readable().to_string(index=False)]
        return "\n".join([*self.heading(), *table, *self.verdict()])

    def _repr_html_(self) -> str:
        above, below = (
            "<br>".join(map(html.escape, lines)) for lines in (self.heading(), self.verdict())
        )
        table = "" if self.coalitions.empty else self.readable().to_html(index=False)
        return f"<p>{above}</p>{table}<p>{below}</p>"
