"""The report: one HTML page that needs no other file and no network."""

import base64
import json
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pcsg_jax.report.curves import plot_curves
from pcsg_jax.report.heat_maps import plot_heat_maps
from pcsg_jax.report.tables import TITLES, Overview, interval_text, readable_summary, value_text

_MOST_ROWS = 2000


def render_page(
    title: str,
    overview: Overview,
    differences: pd.DataFrame,
    spec: dict[str, Any],
    facts: dict[str, Any],
) -> str:
    if overview.phase_axes:
        pictures = {"Phase diagrams": plot_heat_maps(overview)}
    else:
        maps = plot_heat_maps(overview) if len(overview.varying_axes) == 2 else None
        pictures = {"Curves": plot_curves(overview), "Heat maps": maps}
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
        pictures={name: base64.b64encode(p.png()).decode() for name, p in pictures.items() if p},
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
