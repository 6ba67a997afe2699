"""One look for every plot: a fixed colour-blind-safe colour per method, and text as text."""

import io
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcsg_jax.report.tables import bounds_of

# Okabe and Ito's palette, then Tol's for users' own methods.
COLOURS = {
    "bgcp": "#0072B2",
    "bayes": "#009E73",
    "posterior": "#332288",
    "fista": "#D55E00",
    "ista": "#E69F00",
    "ols": "#CC79A7",
    "ridge": "#56B4E9",
    "epc": "#555555",
}
_OTHER_COLOURS = ("#882255", "#999933", "#44AA99", "#AA4499")
_MARKERS = "osD^vP<X"
_DASHES = ("-", "--", ":", "-.")
_DOTS_PER_INCH = 130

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
    "sign": "P(all signs right)",
    "fdp": "false share of the chosen",
    "tpr": "found share of the true",
}


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            self.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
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


def method_styles(kinds: Mapping[str, str | None]) -> dict[str, dict[str, Any]]:
    """Variants of one method share its colour, and differ in dash and marker."""
    styles, used = {}, Counter[str | None]()
    for name, kind in kinds.items():
        colour = COLOURS.get(kind or "", _OTHER_COLOURS[used[None] % len(_OTHER_COLOURS)])
        styles[name] = line_style(colour, used[kind])
        used[kind] += 1
    return styles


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
            ticks += [value] * bool(value * least_ratio <= ticks[-1])
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_tick_params(which="minor", bottom=False, labelbottom=False)


def spread_over(items: list[Any], most: int) -> list[Any]:
    """At most so many, evenly from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]
