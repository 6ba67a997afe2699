"""What both kinds of figure share: the user's choices, and the lines and panels that follow."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcsg_jax.common.errors import InputError, listing
from pcsg_jax.report.style import OTHER_COLOURS, PALETTE, line_style, spread_over
from pcsg_jax.report.tidy import METHOD, Group, Measure, Tidy, groups
from pcsg_jax.report.wording import Wording

_MOST_LINES = 20
_MOST_SETTINGS = 12


class Line(NamedTuple):
    label: str
    rows: pd.Index
    style: dict[str, Any]


@dataclass
class FigureRequest:
    """The arguments of `plot`, checked. `whole` is the frame before `where` chose from it.

    `key` and `omissions` collect the sentences that go under the figure.
    """

    tidy: Tidy
    whole: pd.DataFrame
    wording: Wording
    x: str | None
    lines: list[str] | None
    panels: list[str] | None
    logx: bool | None
    logy: bool | None
    size: Any
    ax: Any
    key: list[str] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)

    @property
    def has_one_panel(self) -> bool:
        return self.ax is not None and np.size(np.asarray(self.ax, object)) == 1

    def default_measures(self) -> list[Measure]:
        """Without those that are the same everywhere, unless all are."""
        measures, frame = self.tidy.choose_measures(None), self.tidy.frame
        values = {each: frame[each.column].dropna().unique() for each in measures}
        telling = [each for each in measures if len(values[each]) > 1] or measures
        if self.has_one_panel:
            return telling[:1]
        plain = Wording(self.tidy, self.wording.labels if self.wording.escape else {})
        for each in measures:
            if each not in telling and len(values[each]):
                self.key.append(f"{plain.title(each.name)} is {values[each][0]:g} throughout.")
        return telling

    def settings(
        self, frame: pd.DataFrame, axes: list[str], measures: list[Measure]
    ) -> list[Group]:
        """The rows for each panel that shows something. Of too many, an even choice."""
        found = [
            (values, rows)
            for values, rows in groups(frame, axes)
            if any(measure.has_something_in(rows) for measure in measures)
        ]
        if not found:
            names = listing(measure.name for measure in measures)
            raise InputError(f"There is nothing to draw: no row has a value of {names}.")
        shown = found if self.ax is not None else spread_over(found, _MOST_SETTINGS)
        if len(shown) < len(found):
            self.omissions.append(f"{len(shown)} of {len(found):,} settings are shown.")
        return shown

    def thinned(self, found: list[Group]) -> list[Group]:
        """Of too many lines, an even choice from the variants of each method."""
        if len(found) <= _MOST_LINES:
            return found
        variants: dict[Any, list[Group]] = {}
        for each in found:
            variants.setdefault(each[0].get(METHOD), []).append(each)
        share = min(max(_MOST_LINES // len(variants), 1), len(PALETTE))
        shown = [each for group in variants.values() for each in spread_over(group, share)]
        if len(shown) < len(found):
            self.omissions.append(f"{len(shown)} of {len(found):,} lines are shown.")
        return shown

    def styled(self, found: list[Group]) -> list[Line]:
        """Variants of a method share its colour. Each line has a dash and a marker of its own."""
        settings = [values for values, _ in found]
        # A line looks the same in every subset, unless there are too many to tell apart.
        everyone = [values for values, _ in groups(self.whole, list(settings[0]))]
        order = everyone if len(everyone) <= len(PALETTE) else settings
        methods = list(dict.fromkeys(values.get(METHOD) for values in order))
        others = [name for name in methods if name and not self.tidy.colours.get(name)]

        def colour(values: dict[str, Any]) -> str:
            name = values.get(METHOD)
            if not name or len(methods) == 1 < len(order):
                return PALETTE[order.index(values) % len(PALETTE)]
            if name in others:
                return OTHER_COLOURS[others.index(name) % len(OTHER_COLOURS)]
            return str(self.tidy.colours[name])

        return [
            Line(self.wording.setting(v), rows.index, line_style(colour(v), order.index(v)))
            for v, rows in found
        ]
