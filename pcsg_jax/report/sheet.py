"""Where a figure's panels, legend and notes go: on a figure of ours, or on the user's axes."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.report.style import WARNING_COLOUR, Picture, lighten, literal

# In points. They are those on the page, since a figure is made at the size that it is printed.
FONT_SIZES = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7.5,
}
_NOTE_POINTS = 7

_WIDTHS = {"column": 3.4, "page": 7.0}
_PANEL_INCHES, _ASPECT = 3.4, 0.7
_LEAST_INCHES, _MOST_INCHES = 1, 100
_MOST_ACROSS = 3
_LINE_INCHES, _CHARACTERS_PER_INCH = 0.125, 18
_MOST_WARNINGS = 4


class Sheet:
    """Room for `count` panels, best in rows of `across`, and at least `narrowest` inches wide.

    `size` and `ax` are those of `plot`.
    """

    def __init__(
        self, count: int, across: int | None, size: Any, ax: Any, narrowest: float = 2.2
    ) -> None:
        self.is_ours, self._has_height = ax is None, False
        self.figure: Any
        if self.is_ours:
            self._make_figure(count, across, size, narrowest)
            return
        if size is not None:
            raise InputError("Give `size` or `ax`, not both: your axes have their size.")
        given = list(np.ravel(np.asarray(ax, object)))
        if not all(isinstance(each, Axes) for each in given):
            raise InputError("`ax` takes Matplotlib axes: one, or one for each panel.")
        if len(given) < count:
            raise InputError(
                f"This figure has {count} panels, and `ax` has {len(given)}. Give more axes, or "
                "choose less with `y` and `where`."
            )
        self.panels: list[Axes] = given[:count]
        self.figure = given[0].figure.figure  # the axes may be in a subfigure
        self.panel_inches = given[0].bbox.width / self.figure.dpi

    def _make_figure(self, count: int, across: int | None, size: Any, narrowest: float) -> None:
        width, height = _inches(size)
        across = across or (2 if count == 4 else min(count, _MOST_ACROSS))
        if width and height:
            # The shape that gives each panel the most room.
            shape = width / height * _ASPECT
            across = max(
                range(1, count + 1),
                key=lambda n: min(shape / n, 1 / math.ceil(count / n)),
            )
        elif width:
            across = min(across, max(int(width / narrowest), 1))
        down, width = math.ceil(count / across), width or _PANEL_INCHES * across
        self._has_height = height is not None
        height = height or down * max(min(width / across, 4.5) * _ASPECT, 1.9)
        self.figure = Picture(figsize=(width, height), layout="constrained")
        grid = self.figure.add_gridspec(down, across)
        self.panels = [self.figure.add_subplot(grid[place]) for place in range(count)]
        self.panel_inches = width / across - 0.6
        for panel in self.panels:
            lighten(panel)
            # Ticks are made when the figure is drawn, under other settings.
            panel.tick_params(which="both", labelsize=FONT_SIZES["xtick.labelsize"])

    def add_legend(self, handles: Sequence[Any], labels: Sequence[str]) -> None:
        """Above the panels, in as many columns as fit."""
        if not labels:
            return
        style: dict[str, Any] = {"frameon": False, "handlelength": 2.8, "columnspacing": 1.2}
        if not self.is_ours:
            # With whatever else the user has drawn there.
            present, names = self.panels[0].get_legend_handles_labels()
            entries = dict(zip([*names, *labels], [*present, *handles], strict=True))
            self.panels[0].legend(entries.values(), entries.keys(), **style)
            return
        labels = [self._wrapped(label, self.figure.get_figwidth() - 1) for label in labels]
        for columns in range(min(len(labels), 10), 0, -1):
            box = Legend(self.figure, handles, labels, ncols=columns, **style).get_window_extent()
            if box.width <= 0.97 * self.figure.bbox.width:
                break
        columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))
        self.figure.legend(handles, labels, loc="outside upper center", ncols=columns, **style)
        if not self._has_height:
            self._grow(box.height / self.figure.dpi)

    def set_title(self, panel: Axes, title: str) -> None:
        if title:
            panel.set_title(self._wrapped(title, self.panel_inches - 0.2))

    def set_labels(self, panel: Axes, x: str, y: str) -> None:
        height = panel.bbox.height / self.figure.dpi
        panel.set(xlabel=self._wrapped(x, self.panel_inches), ylabel=self._wrapped(y, height))

    @staticmethod
    def warn(cautions: list[str]) -> None:
        """For a figure that has no place for them. They point to the caller of `plot`."""
        for caution in cautions:
            warnings.warn(caution, stacklevel=4)

    def add_notes(self, key: list[str], cautions: list[str]) -> None:
        """Under the panels, so that a picture that is passed on takes them along."""
        shown = cautions[:_MOST_WARNINGS]
        if len(cautions) > len(shown):
            shown.append(f"And {len(cautions) - len(shown):,} more such warnings: see the report.")
        width = int(_CHARACTERS_PER_INCH * self.figure.get_figwidth())
        if lines := [
            line
            for text in [" ".join(dict.fromkeys(key)), *shown]
            for line in textwrap.wrap(text, width)
        ]:
            if shown or not self._has_height:
                self._grow(_LINE_INCHES * len(lines))
            colour = WARNING_COLOUR if shown else "#444444"
            text = literal("\n".join(lines))
            self.figure.supxlabel(text, x=0.01, ha="left", fontsize=_NOTE_POINTS, color=colour)

    def _grow(self, inches: float) -> None:
        self.figure.set_figheight(self.figure.get_figheight() + inches)

    @staticmethod
    def _wrapped(text: str, inches: float) -> str:
        """A formula cannot be broken."""
        width = max(int(_CHARACTERS_PER_INCH * inches), 12)
        return text if "$" in text or len(text) <= width else textwrap.fill(text, width)


def _inches(size: Any) -> tuple[float | None, float | None]:
    """The width and the height, where they are given."""
    if size is None:
        return None, None
    if isinstance(size, str):
        require_choice("size", size, _WIDTHS)
        return _WIDTHS[size], None
    sides = list(size) if isinstance(size, Sequence | np.ndarray) else [size]
    if len(sides) not in (1, 2) or not all(
        isinstance(side, Real) and _LEAST_INCHES <= float(side) <= _MOST_INCHES for side in sides
    ):
        raise InputError(
            f'`size` is "column", "page", a width, or (width, height), in inches from '
            f"{_LEAST_INCHES} to {_MOST_INCHES}. It is not {size!r}."
        )
    return float(sides[0]), float(sides[1]) if len(sides) == 2 else None
