"""The report: one HTML page that needs no other file and no network."""

import base64
import json
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pcsg_jax.report.figures import draw, has_phase
from pcsg_jax.report.heat_maps import map_axes
from pcsg_jax.report.tables import TITLES, Overview, interval_text, readable_summary, value_text
from pcsg_jax.report.tidy import Tidy

_MOST_ROWS = 2000


def usual_pictures(tidy: Tidy) -> dict[str, Any]:
    """By title. A folder that has no estimate yet has none."""
    if not any(each.has_something_in(tidy.frame) for each in tidy.choose_measures(None)):
        return {}
    if has_phase(tidy, []):
        return {"Phase diagrams": draw(tidy)}
    has_two = len([axis for axis in map_axes(tidy) if axis not in tidy.options]) == 2
    return {"Curves": draw(tidy)} | ({"Heat maps": draw(tidy, "phase")} if has_two else {})


def render_page(
    title: str,
    overview: Overview,
    pictures: dict[str, Any],
    differences: pd.DataFrame,
    spec: dict[str, Any],
    facts: dict[str, Any],
) -> str:
    counts = overview.summary.groupby("method", sort=False)[
        ["replicates", *overview.failures]
    ].sum()
    tables = {
        "Results": readable_summary(overview),
        "Failures": counts.map("{:,}".format)
        .rename(columns=lambda c: c.replace("_", " "))
        .reset_index(),
        "Paired differences": _readable_differences(differences.head(_MOST_ROWS + 1), overview),
    }
    loader = PackageLoader("pcsg_jax.report", "templates")
    template = Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template(
        "report.html"
    )
    return template.render(
        title=title,
        spec="\n".join(_toml_lines(spec)).strip(),
        pictures={name: base64.b64encode(p.png()).decode() for name, p in pictures.items()},
        tables={name: table for name, table in tables.items() if len(table)},
        warnings=overview.warnings,
        most_rows=_MOST_ROWS,
        **facts,
    )


def _readable_differences(differences: pd.DataFrame, overview: Overview) -> pd.DataFrame:
    titles = {measure: TITLES.get(measure, measure) for measure in overview.measures}
    return pd.DataFrame(
        {axis: value_text(row[axis]) for axis in overview.axes}
        | {"method": row["method"], "minus": row["versus"]}
        | {title: interval_text(row, f"{key}_diff", "+") for key, title in titles.items()}
        for row in differences.to_dict("records")
    )


def _toml_lines(table: dict[str, Any], path: tuple[str, ...] = ()) -> list[str]:
    def text(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False)

    lines = [
        f"{key} = {text(value)}" for key, value in table.items() if not isinstance(value, dict)
    ]
    if lines and path:
        lines[:0] = [
            "",
            f"[{'.'.join(part if part.isidentifier() else text(part) for part in path)}]",
        ]
    for key, value in table.items():
        if isinstance(value, dict):
            lines += _toml_lines(value, (*path, key))
    return lines
