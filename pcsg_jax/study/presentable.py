"""`plot` and `to_latex`, for every result that has a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pcsg_jax.common.errors import InputError
from pcsg_jax.io.outputs import FIGURE_MARK, FIGURES, LATEX_TABLE, signed_latex
from pcsg_jax.io.writing import FileKind, OverwriteRule
from pcsg_jax.report.latex import latex_table
from pcsg_jax.report.tidy import Tidy

if TYPE_CHECKING:
    from pcsg_jax.report.style import Picture


class Presentable:
    """A result gets both methods by deriving from this, and saying what `_tidy` is."""

    def _tidy(self) -> Tidy:
        """Often just `Tidy.of(self.summary)`."""
        raise NotImplementedError

    def plot(
        self,
        kind: str | None = None,
        *,
        x: str | None = None,
        y: str | Sequence[str] | None = None,
        z: str | Sequence[str] | None = None,
        lines: str | Sequence[str] | None = None,
        panels: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        logx: bool | None = None,
        logy: bool | None = None,
        labels: Mapping[str, str] | None = None,
        escape: bool = True,
        notes: bool = True,
        size: str | float | tuple[float, float] | None = None,
        ax: Any = None,
        out: str | PathLike[str] | None = None,
        force: bool = False,
    ) -> Picture:
        """Draw the summary. Nothing is averaged: an axis that you do not place gets a place.

        Args:
            kind: "curves" with 95% intervals, or a "phase" diagram with its 50% contour. By
                default the latter, where two numeric axes have four or more values.
            x: An axis, a method's option, or any other column of the summary.
            y: One measure or several, such as "mse" or "p_support". An axis makes a phase diagram.
            z: The measures of a phase diagram.
            lines: The axes that tell lines apart. By default, the method and its options.
            panels: Those that tell panels apart. By default, all others.
            where: A subset, as one value or a list for each of some axes.
            logx: Whether x is logarithmic. By default, where its values are spaced by ratios.
            logy: Whether y is.
            labels: Your text for methods, axes, measures, and values that are names.
            escape: False lets the labels hold mathematics between dollar signs.
            notes: Whether notes and warnings go under the panels. If not, warnings are raised.
            size: "column", "page", a width, or (width, height), in inches.
            ax: Matplotlib axes to draw on: one, or one for each panel.
            out: A .pdf, .svg or .png file to write as well.
            force: Whether `out` may replace a file that pcsg did not write.

        Returns:
            The Matplotlib figure.
        """
        from pcsg_jax.report.figures import draw
        from pcsg_jax.report.style import figure_bytes

        if out is not None:
            OverwriteRule(force).check(Path(out), _figure_kind(Path(out)))
        figure: Picture = draw(
            self._tidy(),
            kind,
            x=x,
            y=y,
            z=z,
            lines=lines,
            panels=panels,
            where=where,
            logx=logx,
            logy=logy,
            labels=labels,
            escape=escape,
            notes=notes,
            size=size,
            ax=ax,
        )
        if out is not None:
            file_kind = _figure_kind(Path(out))
            content = figure_bytes(figure, file_kind.suffix, FIGURE_MARK)
            OverwriteRule(force).write(Path(out), file_kind, content)
        return figure

    def to_latex(
        self,
        out: str | PathLike[str] | None = None,
        *,
        y: str | Sequence[str] | None = None,
        rows: str | Sequence[str] | None = None,
        columns: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        escape: bool = True,
        best: bool | str | Mapping[str, str | None] | None = False,
        errors: str | None = "margin",
        caption: str | None = None,
        label: str | None = None,
        force: bool = False,
    ) -> str:
        """A booktabs table, each figure rounded to its Monte Carlo error, and warnings as notes.

        Args:
            out: A file to write as well.
            y: One measure or several, such as "mse" or "p_support".
            rows: The axes that go down. By default, all that do not go across.
            columns: Those that go across. By default, the method and its options.
            where: A subset, as one value or a list for each of some axes.
            labels: Your text for methods, axes, measures, and values that are names.
            escape: False takes the labels and the caption as LaTeX.
            best: Sets in bold the best of each row, and those that a test cannot tell from it.
                True, or for a measure of your own "min" or "max", or these by measure.
            errors: The 95% interval as a "margin" after ±, as an "interval", or None.
            caption: With this or `label`, the table is a float.
            label: Its key for references.
            force: Whether `out` may replace a file that pcsg did not write, or that you edited.

        Returns:
            The LaTeX.
        """
        table = latex_table(
            self._tidy(),
            y=y,
            rows=rows,
            columns=columns,
            where=where,
            labels=labels,
            escape=escape,
            best=best,
            errors=errors,
            caption=caption,
            label=label,
        )
        text = signed_latex(table)
        if out is not None:
            OverwriteRule(force).write(Path(out), LATEX_TABLE, text.encode())
        return text


def _figure_kind(path: Path) -> FileKind:
    if path.suffix.lower() not in FIGURES:
        raise InputError(
            f"A figure cannot be written as {path}. End its name in .pdf, .svg or .png."
        )
    return FIGURES[path.suffix.lower()]


class Estimates(Presentable):
    """Figures and tables of any data frame, such as a summary to which you have added a column.

    Args:
        frame: A row for each point. An estimate is a column NAME with NAME_low and NAME_high, or
            NAME_mean with NAME_se.
        axes: The columns that tell the rows apart. By default, those before the first estimate.

    >>> frame = pd.DataFrame({"n": [10, 20], "loss_mean": [0.512, 0.26], "loss_se": [0.02, 0.01]})
    >>> Estimates(frame).plot(logy=True).axes[0].get_ylabel()
    'loss'
    """

    def __init__(self, frame: pd.DataFrame, axes: str | Sequence[str] | None = None) -> None:
        self._checked = Tidy.of(frame, axes)

    def _tidy(self) -> Tidy:
        return self._checked
