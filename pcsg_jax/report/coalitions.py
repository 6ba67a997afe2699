"""A picture of the coalitions learned from a log."""

import numpy as np
import pandas as pd

from pcsg_jax.fitting.registry import ALIASES, ESTIMATORS
from pcsg_jax.report.style import Picture, literal, panels

_MOST_SHOWN = 30
_MOST_AGENTS = 40
_LONGEST_NAME = 18


def _shortened(name: str) -> str:
    """In the middle, since the levels of a factor differ only at the end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def plot_coalitions(coalitions: pd.DataFrame, method: str, uncertainty: str | None) -> Picture:
    """A row per coalition: its members, its value, and how often the draws select it."""
    estimator = ESTIMATORS.get(ALIASES.get(method, method), ESTIMATORS["bayes"])
    shown, colour = coalitions.head(_MOST_SHOWN), estimator.colour
    if shown.empty:
        figure, ((panel,),) = panels(1, 1, height=1)
        panel.text(0.5, 0.5, "No coalition stands out from the noise.", ha="center")
        panel.set_axis_off()
        return figure
    while len(shown) > 1 and shown["members"].explode().nunique() > _MOST_AGENTS:
        shown = shown.iloc[:-1]
    agents, rows = list(shown["members"].explode().unique()), np.arange(len(shown))
    widths = [0.24 * len(agents) + 0.6, 3.6, *[1.8] * bool(shown["selected"].notna().any())]
    figure, ((members, values, *others),) = panels(
        1,
        len(widths),
        sum(widths) / len(widths),
        0.23 * len(shown) + 1.2,
        width_ratios=widths,
        sharey=True,
    )
    for row, group in enumerate(shown["members"]):
        members.plot(
            [agents.index(agent) for agent in group],
            [row] * len(group),
            "o-",
            color="#222222",
            markersize=5,
        )
    members.set_xticks(
        range(len(agents)), [literal(_shortened(str(a))) for a in agents], rotation=90
    )
    members.set(
        xlabel="members",
        ylabel="coalition, by size of value",
        xlim=(-0.7, len(agents) - 0.3),
        ylim=(len(shown) - 0.4, -0.6),
    )
    members.set_yticks(rows, rows + 1)

    values.axvline(0, color="#888888", linewidth=0.8)
    reach = 1.96 * shown["se"].fillna(0)
    low, high = shown.get("low", shown["value"] - reach), shown.get("high", shown["value"] + reach)
    values.hlines(rows, low, high, color=colour)
    values.plot(shown["value"], rows, "o", color=colour, markersize=4)
    values.set_xlabel("value, with 95% interval")
    for panel in others:
        panel.barh(rows, shown["selected"], color=colour, height=0.6)
        label = (
            "probability\nthat it matters"
            if uncertainty == "posterior"
            else "share of resamples\nthat select it"
        )
        panel.set(xlabel=label, xlim=(0, 1))
    if len(shown) < len(coalitions):
        figure.suptitle(f"The {len(shown)} largest of {len(coalitions):,} coalitions", fontsize=10)
    return figure
