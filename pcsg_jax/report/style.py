"""One look for every plot: a fixed colour-blind-safe colour per method, and text as text."""

import io
import textwrap
import warnings
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pcsg_jax.report.tables import DOUBT_MARK, Overview, bounds_of

# For methods that declare none. They are Tol's, and the built-in methods mostly Okabe and Ito's.
_OTHER_COLOURS = ("#882255", "#8C6D31", "#AA4499", "#225522")
_MARKERS = "osD^vP<X"
_DASHES = ("-", "--", ":", "-.")
_DOTS_PER_INCH = 130
_WARNING = "#B3261E"
_CHARACTERS_PER_INCH = 16
_LEGEND_HANDLE_INCHES, _LEGEND_CHARACTER_INCHES = 0.7, 0.08
_MOST_WARNINGS = 4
_MOST_METHODS = 20

AXIS_TITLES = {
    "episodes": "episodes T",
    "k": "support size K",
    "sigma": "noise σ",
    "size": "library size m",
    "p_support": "P(exact support)",
    "p_optimal": "P(optimal structure)",
    "gap": "mean welfare gap",
    "snr": "signal-to-noise ratio",
    "rho": "correlation ρ",
    "test_error": "test error / σ²",
    "p_recovered": "P(recovered)",
    "undersampling": "undersampling T/m",
    "sparsity": "sparsity K/T",
    "nmse": "normalised squared error",
    "p_sign": "P(all signs right)",
    "fdp": "false share of the chosen",
    "tpr": "found share of the true",
}


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def png(self, metadata: dict[str, str] | None = None) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            self.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata=metadata)
        return buffer.getvalue()

    _repr_png_ = png


def panels(
    rows: int, columns: int, width: float = 3.7, height: float = 3.0, **options: Any
) -> tuple[Picture, Any]:
    figure = Picture(figsize=(max(width * columns, 5.5), height * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8e8e8", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, grid


def literal(text: object) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that starts with _."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def title_of(key: str) -> str:
    return AXIS_TITLES.get(key, literal(key))


def line_style(colour: str, variant: int = 0) -> dict[str, Any]:
    return {
        "color": colour,
        "linestyle": _DASHES[variant % len(_DASHES)],
        "marker": _MARKERS[variant % len(_MARKERS)],
        "markersize": 3.5,
        "linewidth": 1.5,
    }


def method_styles(overview: Overview) -> dict[str, dict[str, Any]]:
    """Variants of one method share its colour, and differ in dash. Neighbours differ in marker."""
    styles, used = {}, Counter[str | None]()
    for position, name in enumerate(_methods_to_draw(overview)):
        declared = overview.colours.get(name)
        colour = declared or _OTHER_COLOURS[used[None] % len(_OTHER_COLOURS)]
        styles[name] = line_style(colour, used[declared]) | {
            "marker": _MARKERS[position % len(_MARKERS)]
        }
        used[declared] += 1
    return styles


def _methods_to_draw(overview: Overview) -> list[str]:
    """Of too many, an even choice from the variants of each kind."""
    if len(overview.kinds) <= _MOST_METHODS:
        return list(overview.kinds)
    variants: dict[str | None, list[str]] = {}
    for name, kind in overview.kinds.items():
        variants.setdefault(kind, []).append(name)
    share = min(max(_MOST_METHODS // len(variants), 1), len(_MARKERS))
    return [name for names in variants.values() for name in spread_over(names, share)]


def mark_doubts(axes: Axes, x: Any, y: Any) -> None:
    style: dict[str, Any] = {"color": _WARNING, "fontweight": "bold", "textcoords": "offset points"}
    for point in zip(x, y, strict=True):
        axes.annotate(
            DOUBT_MARK,
            point,
            (4, 2),
            path_effects=[withStroke(linewidth=2, foreground="white")],
            **style,
        )


def add_warnings(figure: Figure, warnings: list[str]) -> None:
    """Under the panels, so that a picture that is passed on takes them along."""
    width, shown = int(_CHARACTERS_PER_INCH * figure.get_figwidth()), warnings[:_MOST_WARNINGS]
    if len(warnings) > len(shown):
        shown.append(f"And {len(warnings) - len(shown):,} more such warnings: see the report.")
    if lines := [line for warning in shown for line in textwrap.wrap(warning, width)]:
        figure.set_figheight(figure.get_figheight() + 0.14 * len(lines))
        figure.supxlabel(literal("\n".join(lines)), x=0.01, ha="left", fontsize=8, color=_WARNING)


def legend_columns(figure: Figure, labels: list[str]) -> int:
    """As many as fit across the figure."""
    inches = _LEGEND_HANDLE_INCHES + _LEGEND_CHARACTER_INCHES * max(map(len, labels))
    return min(len(labels), max(int(figure.get_figwidth() / inches), 1))


def draw_curve(
    axes: Axes, x: Any, frame: Any, measure: str, label: str, style: dict[str, Any]
) -> None:
    value, low, high = (np.asarray(column, float) for column in bounds_of(frame, measure))
    axes.plot(x, value, label=literal(label), **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    axes.vlines(x, low, high, color=style["color"], linewidth=1)


def scale_x(axes: Axes, values: Any) -> None:
    """Logarithmic where the values span a wide range, with ticks at the values."""
    distinct = np.unique(np.asarray(values, float))
    if distinct[0] > 0 and distinct[-1] >= 8 * distinct[0]:
        axes.set_xscale("log")
        # From the top down, skipping values too close to the last tick to be read.
        least_ratio, ticks = (distinct[-1] / distinct[0]) ** (1 / 10), [distinct[-1]]
        for value in distinct[::-1]:
            if value * least_ratio <= ticks[-1]:
                ticks.append(value)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_tick_params(which="minor", bottom=False, labelbottom=False)


def spread_over(items: list[Any], most: int) -> list[Any]:
    """At most so many, evenly from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]
