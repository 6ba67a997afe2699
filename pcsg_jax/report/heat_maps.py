"""Phase diagrams: a measure over two axes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from pcsg_jax.common.errors import InputError
from pcsg_jax.report.request import FigureRequest
from pcsg_jax.report.sheet import FONT_SIZES, Sheet
from pcsg_jax.report.style import is_geometric, literal, mark_doubts, spread_over
from pcsg_jax.report.tables import Curve, grid_share_text, number_text
from pcsg_jax.report.tidy import Measure, Tidy, groups

_MOST_OVERLAYS = 3
_MOST_TICKS, _MOST_NUMBERED_ROWS = 8, 12
_NUMBER_POINTS, _NUMBER_INCHES, _COLOUR_BAR_INCHES = 6.5, 0.27, 0.55
_NARROWEST_INCHES = 3.2
_CONTOUR = "#B2182B"
_THEORY_DASHES = "--", ":"
_OUTLINE = [withStroke(linewidth=2.6, foreground="white")]


class Scale(NamedTuple):
    """An axis of a map. Numbers stand to scale, and any other values side by side."""

    key: str
    labels: pd.Index
    is_logarithmic: bool = False

    @classmethod
    def of(cls, values: pd.Series, is_logarithmic: bool | None) -> "Scale":
        labels = pd.Index(values.unique()).infer_objects()
        scale = cls(
            str(values.name), labels.sort_values() if labels.dtype.kind in "iuf" else labels
        )
        if is_logarithmic is None:
            is_logarithmic = scale.is_numeric and is_geometric(scale.centres)
        if is_logarithmic and not (scale.is_numeric and scale.centres[0] > 0):
            raise InputError(f"A logarithmic axis of a map needs positive values of {scale.key}.")
        return scale._replace(is_logarithmic=is_logarithmic)

    def codes(self, rows: pd.DataFrame) -> Any:
        return self.labels.get_indexer(rows[self.key])

    @property
    def is_numeric(self) -> bool:
        labels = self.labels
        return labels.dtype.kind in "iuf" and len(labels) > 1 and bool(np.isfinite(labels).all())

    @property
    def centres(self) -> NDArray[np.float64]:
        return np.asarray(self.labels if self.is_numeric else range(len(self.labels)), float)

    @property
    def edges(self) -> NDArray[np.float64]:
        x = np.log(self.centres) if self.is_logarithmic else self.centres
        halves = np.diff(x) / 2 if len(x) > 1 else np.array([0.5])
        edges = np.concatenate([[x[0] - halves[0]], x + np.append(halves, halves[-1])[-len(x) :]])
        return np.exp(edges) if self.is_logarithmic else edges

    @property
    def narrowest(self) -> float:
        """Of its cells, as a share of the whole axis."""
        widths = np.diff(np.log(self.edges) if self.is_logarithmic else self.edges)
        return float(widths.min() / widths.sum())


class Plane(NamedTuple):
    across: Scale
    up: Scale

    def values(self, rows: pd.DataFrame, measure: Measure) -> NDArray[np.float64]:
        values = np.full((len(self.up.labels), len(self.across.labels)), np.nan)
        values[self.up.codes(rows), self.across.codes(rows)] = measure.bounds(rows)[0]
        return values

    @property
    def is_numeric(self) -> bool:
        return self.across.is_numeric and self.up.is_numeric


def map_axes(tidy: Tidy) -> list[str]:
    """Those that a map could have, the best first."""
    varying = [axis for axis in tidy.axes if tidy.frame[axis].nunique() > 1]
    return list(dict.fromkeys([*tidy.sweeps(), *(a for a in varying if a not in tidy.method_axes)]))


def plot_heat_maps(
    request: FigureRequest, y: str | None, measures: list[Measure]
) -> tuple[Sheet, list[str]]:
    """A map per method, measure and setting. Also returns the axes of the maps.

    With several methods, a last panel lays their 50% contours over each other.
    """
    tidy, wording = request.tidy, request.wording
    along = _choose_axes(request, y)
    apart = [*(request.panels or ()), *tidy.unplaced(along, request.panels or ())]
    methods = [axis for axis in tidy.method_axes if axis not in along]
    others = [axis for axis in apart if axis not in methods]
    frame = tidy.spread([*along, *(request.panels or ())])
    plane = Plane(Scale.of(frame[along[0]], request.logx), Scale.of(frame[along[1]], request.logy))
    maps = [
        (values, rows, measure)
        for values, rows in request.settings(frame, [*others, *methods], measures)
        for measure in measures
        if measure.has_something_in(rows)
    ]
    compares = measures[0].is_share and plane.is_numeric and len(groups(frame, methods)) > 1
    overlays = [
        (values, rows)
        for values, rows in (groups(frame, others) if compares else [])
        if any(_crosses(plane.values(each, measures[0])) for _, each in groups(rows, methods))
    ]
    overlays = overlays and spread_over(overlays, _MOST_OVERLAYS)
    if request.ax is not None:
        overlays = overlays[: max(np.size(np.asarray(request.ax, object)) - len(maps), 0)]
    across = len(measures) if len(measures) > 1 else None
    sheet = Sheet(len(maps) + len(overlays), across, request.size, request.ax, _NARROWEST_INCHES)
    for panel, (values, rows, measure) in zip(sheet.panels, maps, strict=False):
        _set_axes(request, panel, plane, sheet.panel_inches - _COLOUR_BAR_INCHES)
        _draw_map(request, panel, plane, rows, measure, sheet.panel_inches - _COLOUR_BAR_INCHES)
        sheet.set_title(panel, wording.setting(values))
    for panel, (values, rows) in zip(sheet.panels[len(maps) :], overlays, strict=True):
        _set_axes(request, panel, plane, sheet.panel_inches - _COLOUR_BAR_INCHES)
        _draw_contours(request, panel, plane, rows, methods, measures[0])
        title = f"{wording.title(measures[0].name)} = 50%"
        sheet.set_title(panel, ", ".join(filter(None, [title, wording.setting(values)])))
    for curve, name in zip(_theory(tidy, plane), ("Dashed", "Dotted"), strict=False):
        request.key.append(f"{name}: {curve.name}.")
    if measures[0].is_share:
        share, low, high = measures[0].bounds(frame)
        reach = np.fmax.reduce(np.fmax(high - share, share - low))
        request.key.append(f"Shares are within ±{reach:.2g}.")
    return sheet, along


def _choose_axes(request: FigureRequest, y: str | None) -> list[str]:
    tidy, panels = request.tidy, request.panels or []
    given = [axis for axis in (request.x, y) if axis]
    if stranger := [axis for axis in given if axis not in tidy.axes]:
        choices = ", ".join(tidy.axes)
        raise InputError(
            f"{stranger[0]} is no axis, so a map cannot have it. Choose from: {choices}."
        )
    if len({*given, *panels}) < len(given) + len(panels):
        raise InputError("A phase diagram needs different axes for x, y and the panels.")
    free = [axis for axis in map_axes(tidy) if axis not in (*given, *panels)]
    if len(given) + len(free) < 2:
        raise InputError("A phase diagram needs two axes that vary.")
    return [request.x or free.pop(0), y or free.pop(0)]


def _set_axes(request: FigureRequest, panel: Axes, plane: Plane, inches: float) -> None:
    for name, axis, scale in (("x", panel.xaxis, plane.across), ("y", panel.yaxis, plane.up)):
        kind = "log" if scale.is_logarithmic else "linear"
        panel.set(**{f"{name}scale": kind, f"{name}lim": scale.edges[[0, -1]]})
        if scale.is_logarithmic or not scale.is_numeric or len(scale.labels) <= _MOST_TICKS:
            texts = [request.wording.value(label) for label in scale.labels]
            most = _MOST_TICKS
            if name == "x":
                most = min(max(int(15 * inches / (max(map(len, texts)) + 1)), 1), most)
            ticks = slice(None, None, -(-len(texts) // most) if scale.is_numeric else 1)
            axis.set_ticks(scale.centres[ticks], texts[ticks])
            axis.set_ticks([], minor=True)
        axis.set_label_text(request.wording.title(scale.key))


def _draw_map(
    request: FigureRequest,
    panel: Axes,
    plane: Plane,
    rows: pd.DataFrame,
    measure: Measure,
    inches: float,
) -> None:
    (across, up), values = plane, plane.values(rows, measure)
    norm = _colour_scale(request.tidy, measure)
    image = panel.pcolormesh(across.edges, up.edges, values, cmap="viridis", norm=norm)
    image.set(edgecolor="face", linewidth=0.3)  # or a PDF shows seams between the cells
    bar = panel.figure.colorbar(image, ax=panel, label=request.wording.title(measure.name))
    if request.ax is None:
        bar.ax.tick_params(which="both", labelsize=FONT_SIZES["ytick.labelsize"])
    if measure.is_share and plane.is_numeric and _crosses(values):
        # The outline keeps it visible in grey.
        _draw_contour(panel, plane, values, colors=_CONTOUR).set_path_effects(_OUTLINE)
        request.key.append("Solid line: 50%.")
    _draw_theory(panel, request.tidy, plane)
    texts = np.vectorize(grid_share_text if measure.is_share else _short_text)(values)
    needed = _NUMBER_INCHES * max(map(len, texts.flat)) / 4
    if inches * across.narrowest >= needed and up.narrowest * _MOST_NUMBERED_ROWS >= 0.999:
        for (line, column), value in np.ndenumerate(values):
            is_coloured = np.isfinite(value) and not np.ma.is_masked(shade := norm(value))
            # A box in the cell's colour lets the lines pass behind the number.
            fill = image.cmap(shade) if is_coloured else "white"
            style: dict[str, Any] = {
                "bbox": {"boxstyle": "square,pad=0.12", "facecolor": fill, "linewidth": 0},
                "color": "white" if is_coloured and shade < 0.55 else "black",
                "fontsize": _NUMBER_POINTS,
            }
            place = float(across.centres[column]), float(up.centres[line])
            panel.text(*place, texts[line, column], ha="center", va="center", zorder=4, **style)
    marked = rows[rows.index.isin(request.tidy.in_doubt)]
    mark_doubts(panel, across.centres[across.codes(marked)], up.centres[up.codes(marked)], (7, 2))
    panel.grid(False)


def _short_text(value: float) -> str:
    """A small value must not read as 0."""
    return f"{value:.0e}".replace("e-0", "e-") if 0 < abs(value) < 0.005 else number_text(value)


def _colour_scale(tidy: Tidy, measure: Measure) -> Normalize:
    """The same in every map of a measure."""
    values = measure.bounds(tidy.frame)[0]
    values = values[np.isfinite(values)]
    if tidy.logy and (values > 0).any():
        return LogNorm(values[values > 0].min(), values.max())
    return Normalize(0, 1) if measure.is_share else Normalize(values.min(), values.max())


def _crosses(shares: NDArray[np.float64]) -> bool:
    """A method that does not apply in a cell has failed there."""
    return bool(np.nan_to_num(shares).min() < 0.5 < np.nan_to_num(shares).max())


def _draw_contour(panel: Axes, plane: Plane, shares: NDArray[np.float64], **style: Any) -> Any:
    centres = plane.across.centres, plane.up.centres
    return panel.contour(*centres, np.nan_to_num(shares), [0.5], linewidths=1.4, **style)


def _draw_contours(
    request: FigureRequest,
    panel: Axes,
    plane: Plane,
    rows: pd.DataFrame,
    methods: list[str],
    measure: Measure,
) -> None:
    found = groups(request.tidy.frame.loc[rows.index.unique()], methods)
    for line in request.styled(request.thinned(found)):
        shares = plane.values(rows[rows.index.isin(line.rows)], measure)
        colour, dashes = line.style["color"], line.style["linestyle"]
        if _crosses(shares):
            contour = _draw_contour(panel, plane, shares, colors=colour, linestyles=[dashes])
            panel.plot(*contour.get_paths()[0].vertices.T, linestyle="")  # a legend avoids lines
        panel.plot([], [], color=colour, linestyle=dashes, label=line.label)
    _draw_theory(panel, request.tidy, plane)
    panel.legend(fontsize=_NUMBER_POINTS, frameon=False, handlelength=2.8)


def _theory(tidy: Tidy, plane: Plane) -> list[Curve]:
    return [c for c in tidy.theory if {plane.across.key, plane.up.key} <= c.points.keys()]


def _draw_theory(panel: Axes, tidy: Tidy, plane: Plane) -> None:
    style: dict[str, Any] = {"color": "black", "linewidth": 1.2, "path_effects": _OUTLINE}
    for curve, dashes in zip(_theory(tidy, plane), _THEORY_DASHES, strict=False):
        points = curve.points[plane.across.key], curve.points[plane.up.key]
        panel.plot(*points, dashes, label=literal(curve.name), **style)
