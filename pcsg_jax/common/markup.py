"""Users' text, made safe for a notebook or a terminal."""

import re
from collections.abc import Iterable
from html import escape

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    """With terminal control codes spelt out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(text))


def without_maths(html: str) -> str:
    """Jupyter would typeset whatever a user's names hold between dollar signs."""
    return f'<div class="mathjax_ignore tex2jax_ignore">{html}</div>'


def html_table(
    caption: str, header: Iterable[str], rows: Iterable[Iterable[object]], most: int = 20
) -> str:
    """Numbers get four digits, and text stays text.

    >>> "<td>&lt;b&gt;</td><td>0.3333</td>" in html_table("", "ab", [("<b>", 1 / 3)])
    True
    """

    def line(tag: str, cells: Iterable[object]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"

    body = [line("td", row) for row in rows]
    more = f" The first {most} of {len(body):,} rows:" if len(body) > most else ""
    table = (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(body[:most])}</tbody></table>"
    )
    return without_maths(f"<p>{escape(caption)}{more}</p>{table if body else ''}")
