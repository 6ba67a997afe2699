"""HTML for a notebook."""

from collections.abc import Iterable
from html import escape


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
    more = f" The first {most} of {len(body):,} rows:" * (len(body) > most)
    table = (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(body[:most])}</tbody></table>"
    )
    return without_maths(f"<p>{escape(caption)}{more}</p>{table * bool(body)}")
