"""Curves with their intervals, along one axis."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from pcsg_jax.common.errors import InputError
from pcsg_jax.report.request import FigureRequest, Line
from pcsg_jax.report.sheet import Sheet
from pcsg_jax.report.style import is_geometric, literal, mark_doubts
from pcsg_jax.report.tidy import METHOD, Measure, Tidy, groups

_MOST_MARKERS = 16
_MOST_MEASURES_ACROSS = 4
_MOST_STRETCH = 2  # a shared y-range, over the narrowest panel's own
_LONGEST_TICK = 6
_THEORY_POINTS = 200
_CHARACTER_INCHES_PER_POINT = 0.0102


class Abscissa(NamedTuple):
    """What a figure is drawn along: the numbers of `column`, or else the settings of `axes`.

    `axes` are those that it takes the place of.
    """

    title: str
    axes: list[str]
    column: str | None


class PlainLogFormatter(LogFormatterSciNotation):
    """Over a narrow range it writes 0.2, and not 2 × 10⁻¹."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (0, 0)
        return f"{x:g}" if text and low >= 1e-3 and high <= min(100 * low, 1e5) else text

    @classmethod
    def install(cls, axis: Axis) -> None:
        axis.set_major_formatter(cls())
        axis.set_minor_formatter(cls(minor_thresholds=(1, 0.4)))


def plot_curves(request: FigureRequest, measures: list[Measure]) -> tuple[Sheet, list[str]]:
    """A panel per measure and setting. Also returns the axes that it is drawn along."""
    tidy, wording = request.tidy, request.wording
    along = _abscissa(request)
    line_axes, panel_axes = _arrange(request, along)
    frame = tidy.spread(panel_axes)
    if along.column is None:
        if request.logx:
            raise InputError(f"logx needs a numeric x, and {along.title} is none. Choose with x.")
        kept = [rows for _, rows in request.thinned(groups(frame, along.axes))]
        frame = pd.concat(kept)
    settings = request.settings(frame, panel_axes, measures)
    shown = tidy.frame.loc[frame.index.unique()]
    drawn = set(shown.index[np.any([each.can_be_drawn(shown) for each in measures], axis=0)])
    found = [each for each in groups(shown, line_axes) if not drawn.isdisjoint(each[1].index)]
    lines = request.styled(request.thinned(found))
    wanted = [(v, rows, m) for v, rows in settings for m in measures if m.has_something_in(rows)]
    is_grid = len(settings) > 1 and 1 < len(measures) <= _MOST_MEASURES_ACROSS
    sheet = Sheet(len(wanted), len(measures) if is_grid else None, request.size, request.ax)
    if any(measure.has_interval for measure in measures):
        request.key.append(f"{'Bands' if along.column else 'Bars'}: 95% intervals.")
    for panel, (values, rows, measure) in zip(sheet.panels, wanted, strict=True):
        _draw_panel(request, panel, sheet.panel_inches, rows, along, measure, lines)
        sheet.set_title(panel, wording.setting(values))
        sheet.set_labels(panel, wording.title(along.title), wording.title(measure.name))
    for measure in measures if sheet.is_ours else ():
        pairs = zip(sheet.panels, wanted, strict=True)
        _share_y_limits([panel for panel, (*_, shown) in pairs if shown == measure])
    named = [line for line in lines if line.label]
    if not set(line_axes) <= set(along.axes):
        style: dict[str, Any] = {} if along.column else {"linestyle": "none"}
        handles = [Line2D([], [], **line.style | style) for line in named]
        sheet.add_legend(handles, [line.label for line in named])
    return sheet, along.axes


def _abscissa(request: FigureRequest) -> Abscissa:
    tidy, taken = request.tidy, [*(request.lines or ()), *(request.panels or ())]
    free = [axis for axis in tidy.sweeps() if axis not in taken]
    others = [a for a in (*tidy.method_axes[:1], *tidy.axes) if a not in taken]
    x = request.x or next(iter(free + others), None)
    if x is None:
        raise InputError(
            "No axis is left to draw along. Name one as x, and not as lines or panels."
        )
    if x in taken:
        raise InputError(f"{x} cannot be x and also choose the lines or the panels.")
    if x == METHOD:
        return Abscissa(x, [axis for axis in tidy.method_axes if axis not in taken], None)
    if x in tidy.axes:
        return Abscissa(x, [x], x if tidy.is_numeric(x) else None)
    if not tidy.is_measure(x):
        return Abscissa(x, [x], None)
    # A derived column or a measure takes the place of the axis that moves it.
    (measure,) = tidy.choose_measures(x)
    moving = [axis for axis in free if _moves(tidy, axis, measure.column)]
    return Abscissa(measure.name, moving[:1], measure.column)


def _moves(tidy: Tidy, axis: str, column: str) -> bool:
    others = [each for each in tidy.axes if each != axis]
    return any(rows[column].nunique() > 1 for _, rows in groups(tidy.frame, others))


def _arrange(request: FigureRequest, along: Abscissa) -> tuple[list[str], list[str]]:
    """The axes of the lines and of the panels. Methods are lines, and cells panels, by default."""
    tidy, lines, panels = request.tidy, list(request.lines or ()), list(request.panels or ())
    if both := set(lines) & set(panels):
        raise InputError(f"{min(both)} cannot choose both the lines and the panels.")
    placed = [*lines, *panels, *([] if along.column else along.axes)]
    left = tidy.unplaced(along.axes, placed)
    methods = [axis for axis in left if axis in tidy.method_axes]
    if request.panels is not None or request.has_one_panel:
        lines += left
    elif lines and not set(lines) & set(tidy.method_axes):
        panels += left
    else:
        lines += methods
        panels += [axis for axis in left if axis not in methods]
    is_shown = METHOD in (*lines, *panels) or (lines and METHOD in along.axes)
    if METHOD in tidy.axes and not is_shown and not request.lines:
        lines.insert(0, METHOD)  # for its colour and its name
    return lines, panels


def _draw_panel(
    request: FigureRequest,
    panel: Axes,
    inches: float,
    rows: pd.DataFrame,
    along: Abscissa,
    measure: Measure,
    lines: list[Line],
) -> None:
    if along.column:
        rows = rows.sort_values([*along.axes, along.column], kind="stable")
        x = rows[along.column].to_numpy(float, na_value=np.nan)
        _scale_x(panel, np.unique(x[np.isfinite(x)]), request.logx, inches)
    else:
        rows, x = _place_side_by_side(request, panel, rows, along.axes, inches)
    value, low, high = measure.bounds(rows)
    floor = _scale_y(request, panel, measure, value, high, low)
    in_doubt = rows.index.isin(request.tidy.in_doubt)
    for place, line in enumerate(lines):
        own = rows.index.isin(line.rows)
        if not np.isfinite([value[own], low[own], high[own]]).any():
            continue
        style, at = dict(line.style), x[own]
        if not along.column:
            style["linestyle"] = "none"
            if METHOD not in along.axes or len(rows) > len(set(x)):
                at = at + 0.6 * ((place + 0.5) / len(lines) - 0.5)
        ends = value[own], low[own], high[own]
        if np.isnan(at).all() and along.column in along.axes:
            at = _draw_level(panel, x, *ends, floor, line)
        else:
            _draw_curve(panel, at, *ends, floor, line.label, style)
        heights = _draw_limits(request, panel, at, *ends, floor, style["color"])
        mark_doubts(panel, at[in_doubt[own]], heights[in_doubt[own]])
    if along.column and measure.has_interval:
        _draw_theory(request, panel, x, along.column, measure.column)


def _draw_theory(request: FigureRequest, panel: Axes, x: Any, across: str, up: str) -> None:
    """Over the range of the points."""
    curves = [curve for curve in request.tidy.theory if {across, up} <= curve.points.keys()]
    for curve, dashes, name in zip(curves, ("--", ":"), ("dashes", "dots"), strict=False):
        order = np.argsort(curve.points[across])
        xs, ys = (np.asarray(curve.points[key])[order] for key in (across, up))
        places = np.linspace(np.nanmin(x), np.nanmax(x), _THEORY_POINTS)
        heights = np.interp(places, xs, ys, left=np.nan, right=np.nan)
        panel.plot(places, heights, dashes, color="black", linewidth=1, label=literal(curve.name))
        request.key.append(f"Black {name}: {curve.name}.")


def _draw_curve(
    panel: Axes, x: Any, value: Any, low: Any, high: Any, floor: float, label: str, style: Any
) -> None:
    value = np.where(value > floor, value, np.nan)
    is_dense = len(x) > _MOST_MARKERS and style["linestyle"] != "none"
    panel.plot(x, value, label=label, markevery=0.1 if is_dense else None, **style)
    low, high = (np.where(np.isnan(value), np.nan, np.maximum(end, floor)) for end in (low, high))
    if style["linestyle"] != "none":
        _stop_at(floor, panel.fill_between(x, low, high, color=style["color"], alpha=0.15, lw=0))
    if not is_dense:
        _stop_at(floor, panel.vlines(x, low, high, color=style["color"], linewidth=0.8))


def _draw_level(
    panel: Axes, x: Any, value: Any, low: Any, high: Any, floor: float, line: Line
) -> Any:
    """A method that lacks the option on x is the same at every value of it. Returns its middle."""
    known = np.unique(x[np.isfinite(x)])
    known = known if len(known) else np.array([0.0])
    value, low, high = (np.repeat(end, 2) for end in (value, low, high))
    _draw_curve(panel, known[[0, -1]], value, low, high, floor, line.label, line.style)
    return known[[len(known) // 2]]


def _draw_limits(
    request: FigureRequest,
    panel: Axes,
    x: Any,
    value: Any,
    low: Any,
    high: Any,
    floor: float,
    colour: str,
) -> Any:
    """An arrow where only a bound can be shown. Returns the height of every point."""
    is_below = (value <= floor) | (np.isnan(value) & np.isfinite(high) & ~(low > max(floor, 0)))
    is_above = np.isnan(value) & np.isfinite(low) & ~np.isfinite(high)
    heights = np.where(is_below, np.fmax(high, floor), np.where(is_above, low, value))
    for chosen, arrow, meaning in ((is_below, "↓", "below"), (is_above, "↑", "above")):
        if chosen.any():
            style: dict[str, Any] = {"color": colour, "markersize": 7, "markeredgewidth": 0.3}
            (drawn,) = panel.plot(
                x[chosen], heights[chosen], ls="none", marker=f"${arrow}$", clip_on=False, **style
            )
            _stop_at(floor, drawn)
            zero = ", or is 0" if (value[chosen] == 0).any() else ""
            request.key.append(f"{arrow} The value lies {meaning}{zero}.")
    return heights


def _stop_at(floor: float, artist: Any) -> None:
    """What was cut off at the floor runs into the axis, and so does not seem to end there."""
    if floor > 0:
        artist.sticky_edges.y.append(floor)


def _scale_y(
    request: FigureRequest, panel: Axes, measure: Measure, value: Any, high: Any, low: Any
) -> float:
    """Returns the least height that can be shown."""
    shown = np.where(value > 0, value, np.where(np.isnan(high), low, high))
    positive = shown[(shown > 0) & np.isfinite(shown)]
    if (request.logy or panel.get_yscale() == "log") and len(positive):
        panel.set_yscale("log")
        PlainLogFormatter.install(panel.yaxis)
        return float(positive.min() / 4)
    if measure.is_share:
        panel.set_ylim(-0.03, 1.03)
    return -np.inf


def _share_y_limits(panels: list[Axes]) -> None:
    """Give similar y-axes the same limits, since a reader will take them for the same."""
    if len(panels) < 2 or any(panel.get_yscale() != "linear" for panel in panels):
        return
    limits = np.array([panel.get_ylim() for panel in panels])
    if np.ptp(limits) <= _MOST_STRETCH * np.ptp(limits, axis=1).min():
        for panel in panels:
            panel.set_ylim(limits.min(), limits.max())


def _scale_x(panel: Axes, values: Any, is_log: bool | None, inches: float) -> None:
    """By default, logarithmic where the values are spaced by ratios."""
    is_whole = bool(np.all(values == values.round()))
    if not (is_geometric(values) if is_log is None else is_log) or not values.any():
        if is_whole and panel.get_xscale() == "linear":
            panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        return
    if values[0] > 0:
        panel.set_xscale("log")
    else:  # a linear stretch keeps 0 in the picture
        panel.set_xscale("symlog", linthresh=np.abs(values[values != 0]).min(), linscale=0.5)
    texts = [f"{value:,.0f}" if is_whole and value >= 1e4 else f"{value:g}" for value in values]
    if len(values) > _MOST_MARKERS or max(map(len, texts)) > _LONGEST_TICK:
        if values[0] > 0:
            PlainLogFormatter.install(panel.xaxis)
        return
    # Ticks at the values, from the top down, skipping those too close to the last to be read.
    places = panel.xaxis.get_transform().transform(values)
    character = np.ptp(places) / _characters_across(panel, inches)
    kept = [len(values) - 1]
    for index in reversed(range(len(values) - 1)):
        needed = (len(texts[index]) + len(texts[kept[-1]])) / 2 + 1
        if places[kept[-1]] - places[index] >= needed * character:
            kept.append(index)
    panel.set_xticks(values[kept[::-1]], [texts[index] for index in kept[::-1]])
    panel.xaxis.set_tick_params(which="minor", bottom=False, labelbottom=False)


def _characters_across(panel: Axes, inches: float) -> float:
    points = float(panel.xaxis.get_major_ticks(1)[0].label1.get_fontsize())
    return inches / (_CHARACTER_INCHES_PER_POINT * points)


def _place_side_by_side(
    request: FigureRequest, panel: Axes, rows: pd.DataFrame, axes: list[str], inches: float
) -> tuple[pd.DataFrame, Any]:
    """The rows in the order of their settings, and the place of each."""
    found = groups(rows, axes)
    texts = [request.wording.setting(values) or "–" for values, _ in found]
    is_tight = len(texts) * (max(map(len, texts)) + 1) > _characters_across(panel, inches)
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    panel.set_xticks(range(len(texts)), texts, **(slant if is_tight else {}))
    panel.set_xlim(-0.5, len(texts) - 0.5)
    places = np.repeat(np.arange(len(found), dtype=float), [len(each) for _, each in found])
    return pd.concat([each for _, each in found]), places
