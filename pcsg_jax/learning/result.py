"""What was learned from a log."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcsg_jax.common.markup import printable, without_maths
from pcsg_jax.csg.game import Rules, Solution
from pcsg_jax.io.log import Reading, read_alike
from pcsg_jax.learning import wording
from pcsg_jax.learning.advice.best_team import BestTeam
from pcsg_jax.learning.advice.measured import BestSeen
from pcsg_jax.learning.basis import Basis
from pcsg_jax.learning.stated_rules import StatedRule
from pcsg_jax.model.library import Coalition

if TYPE_CHECKING:
    from pcsg_jax.report.style import Picture


@dataclass(frozen=True, repr=False)
class Learned:
    """What `learn` returns. It prints as a report; `to_dict` has every figure.

    `coalitions` has the columns `members`, `value`, `se`, `selected` and `episodes`, and under the
    method "posterior" also `probability`, `low` and `high`. `controls` has `name`, `value`
    and `se`.

    `selected`, `stays_best`, `team_probabilities` and `near_misses` are shares of `resamples`
    draws, from the `uncertainty` "posterior" or "bootstrap". `r2`, `r2_singles`, `r2_ridge` and
    `r2_controls` are cross-validated, and `selected` is NaN for what they do not bear out. Unless
    `reliable`, there is no `structure` and no `best_team`. The intercept counts for no team, and is
    not in `welfare`.

    The values are those of coalitions, whichever `coding` the fit used. A `hierarchical` fit gives
    every candidate a value, and selects none. `outliers` numbers the rows left out of the fit.
    Where all coalitions were `searched`, `candidates` counts only those that were written down.
    `log_rules` are the rules that the log's groups obey, which `to_dict` calls `rules`.
    """

    coalitions: pd.DataFrame
    controls: pd.DataFrame
    intercept: float
    sigma: float
    singles_alpha: float | None
    reliable: bool
    rules: Rules
    minimize: bool
    uncertainty: str | None
    resamples: int
    near_misses: dict[Coalition, float]
    r2: float
    r2_singles: float
    indistinguishable: list[list[Coalition]]
    exclusive: list[list[str]]
    one_of_each: list[list[str]]
    constant_agents: dict[str, str]
    method: str
    setting: dict[str, float]
    episodes: int
    agents: tuple[str, ...]
    candidates: int
    layout: str
    notes: list[str]
    reading: Reading
    basis: Basis
    solution: Solution = field(default_factory=lambda: Solution([], [], 0.0, True, 0.0, "none"))
    best_team: BestTeam | None = None
    stays_best: float = math.nan
    expected_loss: float = math.nan
    team_probabilities: tuple[float, ...] = ()
    best_seen: BestSeen | None = None
    r2_controls: float | None = None
    coding: str = "0/1"
    hierarchical: bool = False
    outliers: list[int] = field(default_factory=list)
    clubs: list[list[str]] = field(default_factory=list)
    searched: bool = False
    r2_ridge: float | None = None
    log_rules: list[StatedRule] = field(default_factory=list)

    @property
    def structure(self) -> list[Coalition]:
        """The recommended teams."""
        return self.solution.structure

    @property
    def welfare(self) -> float:
        """What they earn together, in the payoff's units."""
        return self.solution.welfare

    def predict(self, log: Any) -> NDArray[np.float64]:
        """The expected payoff of each episode of another log in the same layout.

        That needs the controls and the exposure, if there were any. A blank one gives NaN.
        """
        rows = read_alike(log, self.reading)
        rates = self.basis.predict(rows.membership, self.basis.effects, rows.controls)
        return rates if rows.exposures is None else rates * rows.exposures

    def next(
        self,
        count: int = 10,
        *,
        among: Any = None,
        team_size: int | None = None,
        seed: int | None = None,
        report: Callable[[str], None] = warnings.warn,
    ) -> pd.DataFrame:
        """The episodes that would teach most, in the log's layout, with `predicted` and `sd`.

        `among` is a path or a frame of the only groups to choose from; the result's index then
        numbers its episodes, from 0. `team_size` and `seed` default to those of `learn`.
        """
        from pcsg_jax.learning.advice.proposals import propose_after

        return propose_after(self.basis, count, among, team_size, seed, report).frame()

    def plot(self) -> Picture:
        """Each coalition's members, its value with a 95% interval, and how often it is selected."""
        from pcsg_jax.report.coalitions import plot_coalitions

        return plot_coalitions(self.coalitions, self.method, self.uncertainty)

    def to_dict(self) -> dict[str, Any]:
        """What `pcsg learn --json` prints."""
        hidden = "solution", "rules", "log_rules", "reading", "basis"
        plain = {key: value for key, value in vars(self).items() if key not in hidden}
        solved = {
            key: getattr(self.solution, key) for key in ("structure", "welfare", "optimal", "bound")
        }
        tables = {
            "coalitions": self.coalitions.to_dict("records"),
            "controls": self.controls.to_dict("records"),
            "near_misses": [{"members": c, "selected": s} for c, s in self.near_misses.items()],
            "rules": [rule._asdict() for rule in self.log_rules],
            "best_team": self.best_team and self.best_team._asdict(),
            "best_seen": self.best_seen and self.best_seen._asdict(),
        }
        return plain | tables | solved | vars(self.rules)

    def heading(self) -> list[str]:
        """What was read, and what was found."""
        return wording.heading(self)

    def readable(self) -> pd.DataFrame:
        """The largest coalitions, as text."""
        return wording.table(self)

    def verdict(self) -> list[str]:
        """The recommended teams, and how far to trust them."""
        return wording.verdict(self)

    def __repr__(self) -> str:
        table = [] if self.coalitions.empty else [self.readable().to_string(index=False)]
        return printable("\n".join([*self.heading(), *table, *self.verdict()]))

    def _repr_html_(self) -> str:
        above, below = (
            "<br>".join(html.escape(line).replace("  ", "&emsp;") for line in lines)
            for lines in (self.heading(), self.verdict())
        )
        table = "" if self.coalitions.empty else self.readable().to_html(index=False)
        return without_maths(f"<p>{above}</p>{table}<p>{below}</p>")
