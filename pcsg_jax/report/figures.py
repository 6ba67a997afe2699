"""From the arguments of `plot` to a figure."""

from collections.abc import Mapping
from typing import Any

from matplotlib import rc_context

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.report.curves import plot_curves
from pcsg_jax.report.heat_maps import plot_heat_maps
from pcsg_jax.report.request import FigureRequest
from pcsg_jax.report.sheet import FONT_SIZES, Sheet
from pcsg_jax.report.style import literal
from pcsg_jax.report.tables import is_long
from pcsg_jax.report.tidy import Names, Tidy
from pcsg_jax.report.wording import Wording


def draw(
    tidy: Tidy,
    kind: str | None = None,
    *,
    x: str | None = None,
    y: Names | None = None,
    z: Names | None = None,
    lines: Names | None = None,
    panels: Names | None = None,
    where: Mapping[str, Any] | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
    labels: Mapping[str, str] | None = None,
    escape: bool = True,
    notes: bool = True,
    size: Any = None,
    ax: Any = None,
) -> Any:
    """`Presentable.plot` describes the arguments."""
    whole, tidy = tidy.frame, tidy.subset(where)
    if not isinstance(x, str | None):
        raise InputError(f"x is the name of one axis, not {x!r}.")
    if x is not None and not tidy.is_measure(x):
        tidy.choose_axes(x)
    wording = Wording(tidy, labels or {}, literal, escape)
    apart = tidy.choose_axes(lines), tidy.choose_axes(panels)
    request = FigureRequest(tidy, whole, wording, x, *apart, logx, logy, size, ax)
    up = y if isinstance(y, str) and y in tidy.axes and not tidy.is_measure(y) else None
    if kind is None:
        is_free = x is None and y is None and lines is None and not (logy or request.has_one_panel)
        is_map = up or z is not None or (is_free and has_phase(tidy, request.panels or []))
        kind = "phase" if is_map else "curves"
    require_choice("kind of plot", kind, ("curves", "phase"))
    if kind == "curves" and (up or z is not None):
        raise InputError(
            "Curves have a measure as y, and no z. An axis as y makes a phase diagram."
        )
    if kind == "phase" and (lines is not None or (z is not None and y is not None and not up)):
        raise InputError("A phase diagram has axes as x and y, a measure as z, and no lines.")
    wanted = z if up or y is None else y
    measures = request.default_measures() if wanted is None else tidy.choose_measures(wanted)
    along: list[str] = []
    # The user's own axes keep the user's fonts.
    with rc_context(FONT_SIZES if ax is None else None):  # type: ignore[arg-type]
        if wanted is None and not any(each.has_something_in(tidy.frame) for each in measures):
            sheet = _blank(request)
        elif kind == "curves":
            request.logy = tidy.logy if logy is None else logy
            sheet, along = plot_curves(request, measures)
        else:
            sheet, along = plot_heat_maps(request, up, measures)
        cautions = tidy.warnings(wording.method_names(along), [each.name for each in measures])
        if notes and sheet.is_ours:
            sheet.add_notes([*request.key, *request.omissions], cautions)
        else:
            sheet.warn(list(dict.fromkeys([*request.omissions, *cautions])))
    return sheet.figure


def _blank(request: FigureRequest) -> Sheet:
    """A study writes its plot whatever became of its fits."""
    sheet = Sheet(1, None, request.size, request.ax)
    sheet.panels[0].text(0.5, 0.5, "There is no estimate to show.", ha="center")
    sheet.panels[0].set_axis_off()
    return sheet


def has_phase(tidy: Tidy, taken: list[str]) -> bool:
    """Whether a share spans two long axes of the cells."""
    free = (axis for axis in tidy.axes if axis not in (*tidy.method_axes, *taken))
    has_two = sum(is_long(tidy.frame[axis]) for axis in free) >= 2
    return has_two and tidy.choose_measures(None)[0].is_share and not tidy.logy
