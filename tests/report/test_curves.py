import pandas as pd
import pytest

from pcsg_jax.report.curves import plot_curves
from pcsg_jax.report.tables import Overview


@pytest.mark.slow
def test_of_a_thousand_variants_the_ends_and_some_between_are_drawn_with_a_whole_legend():
    kinds = {f"ridge (alpha={n / 7:.4f})": "ridge" for n in range(1000)} | {"bgcp": "bgcp"}
    shares = {"p_support": 0.5, "p_support_low": 0.4, "p_support_high": 0.6, "scored": 100}
    rows = [{"method": name, "episodes": count} | shares for count in (24, 48) for name in kinds]
    figure = plot_curves(Overview(pd.DataFrame(rows), ["episodes"], kinds, []))
    (legend,) = figure.legends
    names = [text.get_text() for text in legend.get_texts()]
    assert [names[0], *names[-2:]] == [next(iter(kinds)), *list(kinds)[-2:]]
    assert "9 of 1,001 methods shown" in legend.get_title().get_text()
    figure.draw_without_rendering()
    assert legend.get_window_extent().width <= figure.bbox.width
