"""One look for every plot: lines that differ in grey too, and text that stays text."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcsg_jax.common.markup import printable
from pcsg_jax.report.tables import DOUBT_MARK

WARNING_COLOUR = "#B3261E"
# For methods that declare none. They are Tol's, and the built-in methods mostly Okabe and Ito's.
OTHER_COLOURS = ("#882255", "#8C6D31", "#AA4499", "#225522")
# For the lines of one method.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#332288", "#E69F00", "#555555", "#56B4E9")

# The counts share no factor, so the first 40 lines differ in dash or marker.
_MARKERS = "osD^vP<X"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))
_DOTS_PER_INCH, _PRINT_DOTS_PER_INCH = 150, 300


@contextlib.contextmanager
def real_text() -> Iterator[None]:
    """While a figure is saved. Publishers refuse Matplotlib's Type 3 fonts."""
    with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
        yield


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot, and is saved with real text."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with real_text():
            super().savefig(*arguments, **options)

    def png(self, metadata: dict[str, str] | None = None) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            self.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata=metadata)
        return buffer.getvalue()

    _repr_png_ = png


def figure_bytes(figure: Figure, suffix: str, creator: str) -> bytes:
    """For print, with real text. It has no date, so that the same figure is the same file."""
    metadata: dict[str, dict[str, Any]] = {
        ".pdf": {"Creator": creator, "CreationDate": None},
        ".svg": {"Creator": creator, "Date": None},
        ".png": {"Software": creator},
    }
    buffer = io.BytesIO()
    with real_text(), rc_context({"svg.hashsalt": creator}):
        figure.savefig(
            buffer, format=suffix[1:], dpi=_PRINT_DOTS_PER_INCH, metadata=metadata[suffix]
        )
    return buffer.getvalue()


def panels(
    rows: int, columns: int, width: float = 3.7, height: float = 3.0, **options: Any
) -> tuple[Picture, Any]:
    figure = Picture(figsize=(max(width * columns, 5.5), height * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        lighten(axes)
    return figure, grid


def lighten(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8", linewidth=0.7)
    axes.set_axisbelow(True)


def literal(text: object) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that starts with _."""
    escaped = printable(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def line_style(colour: str, position: int) -> dict[str, Any]:
    return {
        "color": colour,
        "linestyle": _DASHES[position % len(_DASHES)],
        "marker": _MARKERS[position % len(_MARKERS)],
        "markersize": 3.5,
        "linewidth": 1.2,
    }


def mark_doubts(axes: Axes, x: Any, y: Any, offset: tuple[float, float] = (3, 2)) -> None:
    style: dict[str, Any] = {"color": WARNING_COLOUR, "fontweight": "bold", "zorder": 5}
    # A box, since text with an outline would be saved as shapes.
    box = {"boxstyle": "square,pad=0", "color": "white", "alpha": 0.8, "linewidth": 0}
    for point in zip(x, y, strict=True):
        axes.annotate(DOUBT_MARK, point, offset, textcoords="offset points", bbox=box, **style)


def is_geometric(values: Any) -> bool:
    """Whether these sorted values are spaced by ratios rather than by steps, over a wide range."""
    if len(values) < 3 or not 0 < 8 * values[0] <= values[-1] < np.inf:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.max() / ratios.min() < steps.max() / steps.min())


def spread_over(items: list[Any], most: int) -> list[Any]:
    """At most so many, evenly from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]
