"""A study's curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pcsg_jax.report.style import (
    Picture,
    add_warnings,
    draw_curve,
    legend_columns,
    literal,
    mark_doubts,
    method_styles,
    panels,
    scale_x,
    spread_over,
    title_of,
)
from pcsg_jax.report.tables import Overview, bounds_of

_MOST_ROWS = 12


def plot_curves(overview: Overview) -> Picture:
    """A column per measure, and a row per combination of the axes that are not drawn along."""
    axes = overview.varying_axes
    along = axes.pop(0) if axes and overview.is_numeric(axes[0]) else None
    facets = overview.facets(axes)
    shown, measures = spread_over(facets, _MOST_ROWS), overview.plotted_measures
    styles, in_doubt = method_styles(overview), overview.in_doubt
    figure, grid = panels(len(shown), len(measures))
    for row, (setting, facet) in zip(grid, shown, strict=True):
        for panel, measure in zip(row, measures, strict=True):
            _draw_panel(panel, facet, along, measure, styles, in_doubt)
            panel.set_title(literal(setting), fontsize=9)
    note = "bands: 95% intervals" if along else "bars: 95% intervals"
    if len(shown) < len(facets):
        note += f"; {len(shown)} of {len(facets)} settings shown"
    if len(styles) < len(overview.kinds):
        note += f"; {len(styles)} of {len(overview.kinds):,} methods shown"
    handles, names = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles,
        names,
        loc="outside upper center",
        ncols=min(legend_columns(figure, names), 2 * len(measures) + 1),
        frameon=False,
        title=note,
        title_fontsize=8,
    )
    add_warnings(figure, overview.warnings)
    return figure


def _draw_panel(
    panel: Axes,
    facet: pd.DataFrame,
    along: str | None,
    measure: str,
    styles: dict[str, Any],
    in_doubt: pd.Series,
) -> None:
    for position, (name, style) in enumerate(styles.items()):
        rows = facet[facet["method"] == name]
        rows = rows.sort_values(along) if along else rows
        x, marked = (
            np.asarray(rows[along] if along else [position]),
            in_doubt[rows.index].to_numpy(),
        )
        draw_curve(panel, x, rows, measure, name, style)
        mark_doubts(panel, x[marked], bounds_of(rows, measure)[0][marked])
    if along:
        scale_x(panel, facet[along])
    else:
        panel.set_xticks(range(len(styles)), map(literal, styles), rotation=30, ha="right")
        panel.set_xlim(-0.5, len(styles) - 0.5)
    panel.set_xlabel(title_of(along or "method"))
    panel.set_ylabel(title_of(measure))
    if measure.startswith("p_"):
        panel.set_ylim(-0.03, 1.03)
