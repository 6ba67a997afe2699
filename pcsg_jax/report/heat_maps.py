"""Phase diagrams: a study's measures over two axes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from pcsg_jax.report.style import (
    Picture,
    add_warnings,
    literal,
    mark_doubts,
    panels,
    spread_over,
    title_of,
)
from pcsg_jax.report.tables import Overview, bounds_of, number_text, value_text

_MOST_MAPS = 12  # for each measure
_MOST_ACROSS = 3
_LABELLED_UP_TO = 120
_CONTOUR = "#E8391D"


def plot_heat_maps(overview: Overview) -> Picture | None:
    """A map per method, measure and setting of any further axes; None unless two axes vary."""
    if len(overview.varying_axes) < 2:
        return None
    x, y, *others = overview.varying_axes
    maps = [
        (", ".join(filter(None, [name, setting])), rows)
        for setting, facet in overview.facets(others)
        for name, rows in facet.groupby("method", sort=False)
    ]
    shown, measures = spread_over(maps, _MOST_MAPS), overview.measures
    wanted = [(*each, measure) for each in shown for measure in measures]
    across = len(measures)
    if across == 1:
        across = 2 if len(shown) == 4 else min(len(shown), _MOST_ACROSS)
    figure, grid = panels(-(-len(wanted) // across), across, width=4.4, height=3.3)
    for panel, (title, rows, measure) in zip(grid.flat, wanted, strict=False):
        values = bounds_of(overview.summary, measure)[0]
        limits = (0, 1) if measure.startswith("p_") else (values.min(), values.max())
        image = draw_heat_map(panel, rows, x, y, measure, limits, overview.in_doubt[rows.index])
        figure.colorbar(image, ax=panel, label=title_of(measure))
        panel.set_title(literal(title), fontsize=10)
    for panel in grid.flat[len(wanted) :]:
        panel.set_visible(False)
    share, low, high = bounds_of(overview.summary, "p_support")
    note = f"red line: 50%; shares within ±{np.fmax(high - share, share - low).max():.2f}"
    note += f"; {len(shown)} of {len(maps)} settings shown" * (len(shown) < len(maps))
    figure.suptitle(note, fontsize=8)
    add_warnings(figure, overview.warnings)
    return figure


def draw_heat_map(
    panel: Axes,
    rows: pd.DataFrame,
    x: str,
    y: str,
    measure: str,
    limits: Any = (0, 1),
    in_doubt: Any = None,
) -> Any:
    (columns, xs), (lines, ys) = (
        pd.factorize(rows[a], True, use_na_sentinel=False) for a in (x, y)
    )
    values = np.full((len(ys), len(xs)), np.nan)
    values[lines, columns] = bounds_of(rows, measure)[0]
    image = panel.imshow(values, origin="lower", aspect="auto", cmap="viridis")
    image.set_clim(*np.nan_to_num(limits))
    for axis, labels in ((panel.xaxis, xs), (panel.yaxis, ys)):
        ticks = range(0, len(labels), -(-len(labels) // 8))
        axis.set_ticks(ticks, [literal(value_text(labels[tick])) for tick in ticks])
    is_ordered = all(labels.dtype.kind in "iuf" and len(labels) > 1 for labels in (xs, ys))
    if measure.startswith("p_") and is_ordered and (values < 0.5).any() and (values > 0.5).any():
        panel.contour(values, [0.5], colors=_CONTOUR, linewidths=1.8)
    if values.size <= _LABELLED_UP_TO and len(xs) <= 8:
        for (line, column), value in np.ndenumerate(values):
            # The outline, in the cell's colour, keeps a number readable where the contour passes.
            outline = [withStroke(linewidth=2, foreground=image.to_rgba(value))]
            colour = "white" if value < 0.4 * limits[0] + 0.6 * limits[1] else "black"
            style: dict[str, Any] = {"fontsize": 7, "color": colour, "path_effects": outline}
            panel.text(column, line, number_text(value), ha="center", va="center", **style)
    if in_doubt is not None:
        mark_doubts(panel, columns[in_doubt] + 0.2, lines[in_doubt])
    panel.set(xlabel=title_of(x), ylabel=title_of(y))
    panel.grid(False)
    return image
