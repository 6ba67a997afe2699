"""Phase diagrams: a study's measures over two axes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from pcsg_jax.report.style import (
    Picture,
    add_warnings,
    literal,
    mark_doubts,
    method_styles,
    panels,
    spread_over,
    title_of,
)
from pcsg_jax.report.tables import Overview, bounds_of, grid_share_text, number_text, value_text

_MOST_MAPS = 12  # for each measure
_MOST_ACROSS = 3
_LABELLED_UP_TO = 120
_CONTOUR = "#E8391D"
_THEORY_DASHES = "--", ":"


class Scale(NamedTuple):
    """An axis of a map. Numbers stand to scale, and any other values side by side."""

    labels: pd.Index
    codes: NDArray[np.intp]  # of the rows

    @classmethod
    def of(cls, values: pd.Series) -> "Scale":
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
        return cls(labels, codes)

    @property
    def is_numeric(self) -> bool:
        return (
            self.labels.dtype.kind in "iuf" and len(self.labels) > 1 and self.labels.notna().all()
        )

    @property
    def centres(self) -> NDArray[np.float64]:
        return np.asarray(self.labels if self.is_numeric else range(len(self.labels)), float)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the values are spaced by ratios, over a wide range."""
        x = self.centres
        if not (self.is_numeric and len(x) > 2 and 0 < 8 * x[0] <= x[-1]):
            return False
        steps, ratios = np.diff(x), np.diff(np.log(x))
        return bool(ratios.max() / ratios.min() < steps.max() / steps.min())

    @property
    def edges(self) -> NDArray[np.float64]:
        x = np.log(self.centres) if self.is_logarithmic else self.centres
        halves = np.diff(x) / 2 if len(x) > 1 else np.array([0.5])
        edges = np.concatenate([[x[0] - halves[0]], x + np.append(halves, halves[-1])[-len(x) :]])
        return np.exp(edges) if self.is_logarithmic else edges


def plot_heat_maps(overview: Overview) -> Picture | None:
    """A map per method, measure and setting of any further axes; None unless two axes vary.

    With several methods, a last panel lays their 50% contours over each other.
    """
    if len(overview.varying_axes) < 2:
        return None
    x, y, *others = overview.varying_axes
    facets, measures = overview.facets(others), overview.plotted_measures
    maps = [
        (", ".join(filter(None, [name, setting])), rows)
        for setting, facet in facets
        for name, rows in facet.groupby("method", sort=False)
    ]
    shown = spread_over(maps, _MOST_MAPS)
    wanted = [(*each, measure) for each in shown for measure in measures]
    compares = len(overview.kinds) > 1 and overview.is_numeric(x) and overview.is_numeric(y)
    overlays = spread_over(facets, _MOST_ACROSS) if compares else []
    count, across = len(wanted) + len(overlays), len(measures)
    if across == 1:
        across = 2 if count == 4 else min(count, _MOST_ACROSS)
    figure, grid = panels(-(-count // across), across, width=4.4, height=3.3)
    free, in_doubt = iter(grid.flat), overview.in_doubt
    for (title, rows, measure), panel in zip(wanted, free, strict=False):
        values = bounds_of(overview.summary, measure)[0]
        limits = (0, 1) if measure.startswith("p_") else (values.min(), values.max())
        image = draw_heat_map(panel, rows, x, y, measure, limits, in_doubt[rows.index])
        figure.colorbar(image, ax=panel, label=title_of(measure))
        panel.set_title(literal(title), fontsize=10)
        _draw_theory(panel, overview, x, y)
    for (setting, facet), panel in zip(overlays, free, strict=False):
        _draw_contours(panel, overview, facet, x, y)
        title = f"{title_of(measures[0])} = 50%"
        panel.set_title(literal(", ".join(filter(None, [title, setting]))), fontsize=10)
    for panel in free:
        panel.set_visible(False)
    share, low, high = bounds_of(overview.summary, measures[0])
    notes = ["red line: 50%", f"shares within ±{np.fmax(high - share, share - low).max():.2f}"]
    if curves := overview.curves_over(x, y):
        notes.insert(1, f"dashed: {curves[0].name}")
    if len(shown) < len(maps):
        notes.append(f"{len(shown)} of {len(maps)} settings shown")
    figure.suptitle("; ".join(notes), fontsize=8)
    add_warnings(figure, overview.warnings)
    return figure


def draw_heat_map(
    panel: Axes,
    rows: pd.DataFrame,
    x: str,
    y: str,
    measure: str,
    limits: tuple[float, float] = (0, 1),
    in_doubt: pd.Series | None = None,
) -> Any:
    across, up, values = _grid(panel, rows, x, y, measure)
    image = panel.pcolormesh(across.edges, up.edges, values, cmap="viridis")
    image.set_clim(*np.nan_to_num(limits))
    if measure.startswith("p_"):
        _draw_contour(panel, across, up, values, colors=_CONTOUR)
    if values.size <= _LABELLED_UP_TO and len(across.labels) <= 8:
        for (line, column), value in np.ndenumerate(values):
            # The outline, in the cell's colour, keeps a number readable where the contour passes.
            outline = [withStroke(linewidth=2, foreground=image.to_rgba(np.array(value)))]
            colour = "white" if value < 0.4 * limits[0] + 0.6 * limits[1] else "black"
            style: dict[str, Any] = {"fontsize": 7, "color": colour, "path_effects": outline}
            place = float(across.centres[column]), float(up.centres[line])
            text = grid_share_text(value) if measure.startswith("p_") else number_text(value)
            panel.text(*place, text, ha="center", va="center", **style)
    if in_doubt is not None:
        mark_doubts(panel, across.centres[across.codes[in_doubt]], up.centres[up.codes[in_doubt]])
    panel.grid(False)
    return image


def _grid(
    panel: Axes, rows: pd.DataFrame, x: str, y: str, measure: str
) -> tuple[Scale, Scale, NDArray[np.float64]]:
    """Set the panel's axes, and arrange the measure's values by them."""
    across, up = Scale.of(rows[x]), Scale.of(rows[y])
    values = np.full((len(up.labels), len(across.labels)), np.nan)
    values[up.codes, across.codes] = bounds_of(rows, measure)[0]
    for name, axis, scale in (("x", panel.xaxis, across), ("y", panel.yaxis, up)):
        kind = "log" if scale.is_logarithmic else "linear"
        panel.set(**{f"{name}scale": kind, f"{name}lim": scale.edges[[0, -1]]})
        if scale.is_logarithmic or not scale.is_numeric or len(scale.labels) <= 8:
            ticks = slice(None, None, -(-len(scale.labels) // 8))
            texts = [literal(value_text(label)) for label in scale.labels[ticks]]
            axis.set_ticks(scale.centres[ticks], texts)
            axis.set_ticks([], minor=True)
    panel.set(xlabel=title_of(x), ylabel=title_of(y))
    return across, up, values


def _draw_contour(
    panel: Axes, across: Scale, up: Scale, shares: NDArray[np.float64], **style: Any
) -> None:
    """A method that does not apply in a cell has failed there."""
    shares = np.nan_to_num(shares)
    if across.is_numeric and up.is_numeric and shares.min() < 0.5 < shares.max():
        panel.contour(across.centres, up.centres, shares, [0.5], linewidths=1.8, **style)


def _draw_contours(panel: Axes, overview: Overview, rows: pd.DataFrame, x: str, y: str) -> None:
    styles = method_styles(overview)
    for name, style in styles.items():
        grid = _grid(panel, rows[rows["method"] == name], x, y, overview.plotted_measures[0])
        _draw_contour(panel, *grid, colors=style["color"], linestyles=style["linestyle"])
        panel.plot([], [], color=style["color"], linestyle=style["linestyle"], label=literal(name))
    _draw_theory(panel, overview, x, y)
    some = (
        f"{len(styles)} of {len(overview.kinds):,}" if len(styles) < len(overview.kinds) else None
    )
    panel.legend(fontsize=7, frameon=False, title=some, title_fontsize=7)


def _draw_theory(panel: Axes, overview: Overview, x: str, y: str) -> None:
    outline = [withStroke(linewidth=2.6, foreground="white")]
    for curve, dashes in zip(overview.curves_over(x, y), _THEORY_DASHES, strict=False):
        style: dict[str, Any] = {"color": "black", "linewidth": 1.2, "path_effects": outline}
        panel.plot(curve.points[x], curve.points[y], dashes, label=curve.name, **style)
