"""A booktabs table, with the methods across."""

import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pcsg_jax.common.errors import InputError, require_choice
from pcsg_jax.report.caveats import left_out_caveats
from pcsg_jax.report.latex_text import MISSING, latex_literal, rounded
from pcsg_jax.report.tables import DOUBT_MARK
from pcsg_jax.report.tidy import METHOD, Measure, Names, Tidy, groups
from pcsg_jax.report.wording import Wording

_BETTER = {
    **dict.fromkeys(
        ("p_support", "p_optimal", "p_recovered", "p_sign", "sign", "tpr", "f1"), "max"
    ),
    **dict.fromkeys(("gap", "error_l1", "error_l2", "false_positives", "false_negatives"), "min"),
    **dict.fromkeys(("mse", "nmse", "test_error", "fdp", "duality_gap", "iterations"), "min"),
    "p_fail": "min",
}
_ERRORS = {
    "margin": "± gives a 95% Monte Carlo interval, by its longer side.",
    "interval": "Brackets give 95% Monte Carlo intervals.",
    None: "Each figure is rounded to its Monte Carlo error.",
}

Best = bool | str | Mapping[str, str | None] | None


def latex_table(
    tidy: Tidy,
    *,
    y: Names | None = None,
    rows: Names | None = None,
    columns: Names | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
    escape: bool = True,
    best: Best = False,
    errors: str | None = "margin",
    caption: str | None = None,
    label: str | None = None,
) -> str:
    """`Presentable.to_latex` describes the arguments."""
    tidy = tidy.subset(where)
    if errors is not None:
        require_choice("errors", errors, ("margin", "interval"))
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label), re.ASCII):
        raise InputError(f"The label {label!r} may hold only letters, digits and _ : . / + -.")
    wording, measures = Wording(tidy, labels or {}, latex_literal, escape), tidy.choose_measures(y)
    directions = _directions(tidy, measures, best)
    down, across = _arrange(tidy, tidy.choose_axes(rows), tidy.choose_axes(columns))
    frame = tidy.frame if METHOD in down else tidy.spread(down)
    heads = groups(frame, across)
    places = {row: place for place, (_, each) in enumerate(heads) for row in each.index}
    body: list[list[str]] = []
    is_stacked = len(measures) > 1
    for measure in measures:
        for number, (values, line) in enumerate(groups(frame, down)):
            cells = [MISSING] * len(heads)
            for row, text in _cells(tidy, line, measure, directions[measure], errors).items():
                cells[places[row]] = text
            start = "\\midrule\n" * bool(body) + wording.title(measure.name)
            stub = [start if number == 0 else ""] * is_stacked
            body.append([*stub, *(wording.value(v) or MISSING for v in values.values()), *cells])
    header = [*[""] * is_stacked, *map(wording.title, down)]
    alignment = "l" * len(header) + "r" * len(heads)
    header += [wording.setting(values) for values, _ in heads]
    table = pd.DataFrame(body, columns=header, dtype=object).to_latex(
        index=False, escape=False, column_format=alignment
    )

    names = wording.method_names(down)
    key = [_ERRORS[errors]] if any(measure.has_interval for measure in measures) else []
    if any(directions.values()):
        test = "a paired test" if tidy.paired else "an unpaired test"
        key.append(f"Bold: the best of a row, and those that {test} at 5% cannot tell from it.")
    subject = "" if is_stacked else f"Entries: {wording.title(measures[0].name)}. "
    cautions = [
        *tidy.warnings(names, [measure.name for measure in measures]),
        *left_out_caveats(tidy.frame, names),
    ]
    notes = [subject + latex_literal(" ".join(key)), *map(latex_literal, cautions)]
    text = table + "\\par\\smallskip\n{\\footnotesize\\raggedright\\noindent\n"
    text += "".join(f"{note}\\par\n" for note in notes) + "}\n"
    if caption is not None or label is not None:
        head = f"\\caption{{{wording.own(caption or '')}}}\n"
        head += f"\\label{{{label}}}\n" if label else ""
        text = f"\\begin{{table}}\n\\centering\n{head}\\smallskip\n{text}\\end{{table}}\n"
    return text


def _arrange(
    tidy: Tidy, rows: list[str] | None, columns: list[str] | None
) -> tuple[list[str], list[str]]:
    """The axes down and across. An option goes down where it is the only one to sweep."""
    down, across = list(rows or ()), list(columns or ())
    if both := set(down) & set(across):
        raise InputError(f"{min(both)} cannot choose both the rows and the columns.")
    if columns is None and METHOD in tidy.axes and METHOD not in down:
        across.append(METHOD)
    if rows is None:
        down = [axis for axis in tidy.sweeps() if axis not in across][:1]
    left = tidy.unplaced(down, across)
    with_methods = [axis for axis in left if axis in tidy.options and METHOD in across]
    outer = [axis for axis in left if axis not in with_methods]
    if METHOD in down:
        return [*down, *outer], across
    return [*outer, *down], [*across, *with_methods]


def _directions(tidy: Tidy, measures: list[Measure], best: Best) -> dict[Measure, str | None]:
    """For each measure, whether its "min" or its "max" is marked."""
    if isinstance(best, Mapping):
        given = {tidy.choose_measures(name)[0]: way for name, way in best.items()}
        ways = {measure: given.get(measure, _BETTER.get(measure.name)) for measure in measures}
    elif isinstance(best, str):
        ways = dict.fromkeys(measures, best)
    else:
        ways = {measure: _BETTER.get(measure.name) if best else None for measure in measures}
        if best and (unknown := [measure.name for measure, way in ways.items() if not way]):
            raise InputError(
                f'Is more or less of {unknown[0]} better? Give best="max" or "min", or a '
                "dictionary with one of them for each measure."
            )
    for way in filter(None, ways.values()):
        require_choice("best", way, ("max", "min"))
    return ways


def _cells(
    tidy: Tidy, line: pd.DataFrame, measure: Measure, direction: str | None, errors: str | None
) -> dict[int, str]:
    """By row of the frame, the entries of one line of the table."""
    ends = dict(zip(line.index, zip(*measure.bounds(line), strict=True), strict=True))
    bold = _best(tidy, ends, measure, direction) if direction else []
    cells = {}
    for row, (value, low, high) in ends.items():
        text = rounded(float(value), float(low), float(high), errors, measure.is_share)
        text = f"\\textbf{{\\boldmath {text}}}" if row in bold else text
        cells[row] = text + f"\\,{DOUBT_MARK}" * (row in tidy.in_doubt)
    return cells


def _best(
    tidy: Tidy, ends: dict[int, tuple[float, ...]], measure: Measure, direction: str
) -> list[int]:
    """The best row, and those that are not shown to be worse."""
    sign = 1 if direction == "max" else -1
    # Turned so that more is better.
    turned = {
        row: (sign * value, *(sign * end for end in (low, high)[::sign]))
        for row, (value, low, high) in ends.items()
    }
    estimated = [row for row, (value, _, _) in turned.items() if not math.isnan(value)]
    bounded = [
        row for row in turned if row not in estimated and any(map(math.isfinite, turned[row]))
    ]
    if not estimated or len(estimated) + len(bounded) < 2:
        return []
    winner = max(estimated, key=lambda row: turned[row][0])
    top, top_low, top_high = turned[winner]
    # A row with only a bound is compared by that bound.
    bounded = [row for row in bounded if not turned[row][2] < top_low]
    if any(turned[row][1] > top_high for row in bounded):
        return bounded

    def is_worse(row: int) -> bool:
        value, _, high = turned[row]
        if value == top or not (measure.has_interval and math.isfinite(top - value)):
            return value < top
        if tidy.paired:
            return min(sign * end for end in tidy.paired(winner, row, measure)) > 0
        return top - value > math.hypot(top - top_low, high - value)

    return [*bounded, *(row for row in estimated if not is_worse(row))]
