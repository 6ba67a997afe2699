import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import rcParams
from matplotlib.figure import Figure

import pcsg_jax as pcsg
from tests.conftest import small_study
from tests.report.frames import HOSTILE, LAMBDAS, estimates, sweep

NAN = np.nan


def curves(panel):
    return {line.get_label(): line for line in panel.lines if line.get_label()[0] != "_"}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def grid():
    frame = pd.DataFrame([(t, k) for t in (8, 16, 32, 64) for k in (1, 2, 3, 4)])
    shares = frame[0] / (frame[0] + 10 * frame[1])
    ends = np.transpose([shares, shares - 0.05, shares + 0.05])
    return estimates("p_support", ends, episodes=frame[0], k=frame[1])


def test_the_only_numeric_option_is_drawn_along_and_a_rival_is_level():
    rows = sweep().query("episodes == 40")
    (panel,) = pcsg.Estimates(rows).plot(y="mse", logy=True, labels={"fista": "Lasso"}).axes
    lasso, rival = curves(panel)["Lasso"], curves(panel)["bgcp"]
    np.testing.assert_array_equal(lasso.get_data(), [LAMBDAS, rows["mse_mean"][:3]])
    np.testing.assert_array_equal(rival.get_data(), [[0.01, 1], [0.1, 0.1]])
    assert (panel.get_xscale(), panel.get_yscale(), panel.get_xlabel()) == ("log", "log", "λ")
    bars = np.array(panel.collections[1].get_segments())[..., 1]
    np.testing.assert_allclose(bars, np.outer(rows["mse_mean"][:3], [0.902, 1.098]))


@pytest.mark.parametrize(
    ("choices", "panels", "lines"),
    [
        ({}, 1, 4),
        ({"x": "lam"}, 2, 2),
        ({"x": "lam", "panels": []}, 1, 4),
        ({"x": "lam", "lines": "episodes"}, 2, 2),
        ({"panels": "lam"}, 3, 2),
        ({"lines": "lam"}, 1, 4),
        ({"x": "method"}, 2, 2),
        ({"x": "p_support"}, 1, 4),
    ],
)
def test_however_the_axes_are_placed_every_row_is_drawn_and_none_is_averaged(
    choices, panels, lines
):
    rows = sweep().assign(mse_mean=np.arange(8.0) ** 2)
    figure = pcsg.Estimates(rows).plot(y="mse_mean", **choices)
    drawn = [line for panel in figure.axes for line in curves(panel).values()]
    assert {y for line in drawn for y in line.get_ydata()} == set(rows["mse_mean"])
    assert (len(figure.axes), len(drawn)) == (panels, panels * lines)


def test_a_subset_keeps_a_rival_its_order_and_the_look_of_each_line():
    made = pcsg.Estimates(sweep())
    whole, part = made.plot(x="lam"), made.plot(x="lam", where={"method": ["bgcp", "fista"]})
    assert (legend(whole), legend(part)) == (["fista", "bgcp"], ["bgcp", "fista"])
    for name, line in curves(whole.axes[0]).items():
        other = curves(part.axes[0])[name]
        assert (line.get_marker(), line.get_color()) == (other.get_marker(), other.get_color())
    lines = curves(made.plot(y="mse", where={"lam": 0.1}).axes[0])
    assert {name: line.get_ydata()[0] for name, line in lines.items()} == {
        "fista": 0.1,
        "bgcp": 0.2,
    }


def test_a_derived_column_takes_the_place_of_its_axis():
    rows = grid().assign(ratio=lambda frame: frame["episodes"] / frame["k"])
    (panel,) = pcsg.Estimates(rows).plot(x="ratio", lines="k").axes
    assert list(curves(panel)) == [f"K = {k}" for k in (1, 2, 3, 4)]
    assert curves(panel)["K = 2"].get_xdata().tolist() == [4, 8, 16, 32]


def test_a_log_scale_hides_neither_a_zero_nor_a_bound():
    ends = [(0.1, 0.05, 0.2), (0, 0, 0.02), (0, 0, 0), (NAN, NAN, 1e-3), (NAN, 0.5, NAN)]
    figure = pcsg.Estimates(estimates("loss", ends, sigma=[0, 1, 2, 4, 8])).plot(
        logx=True, logy=True
    )
    (panel,) = figure.axes
    arrows = {line.get_marker(): line.get_xydata().tolist() for line in panel.lines}
    bottom = pytest.approx(panel.get_ylim()[0])
    assert arrows["$↓$"] == [[1, 0.02], [2, bottom], [4, 1e-3]] and arrows["$↑$"] == [[8, 0.5]]
    assert panel.get_xscale() == "symlog" and "or is 0" in figure.get_supxlabel()


@pytest.mark.parametrize(("factor", "scales"), [(1.2, 1), (100, 2)])
def test_panels_share_a_scale_unless_that_would_flatten_one(factor, scales):
    ends = np.outer([1, 2, factor, 2 * factor], [1, 0.9, 1.1])
    rows = estimates("loss", ends, episodes=[10, 20, 10, 20], k=[1, 1, 2, 2])
    figure = pcsg.Estimates(rows).plot(x="episodes", panels="k")
    assert len({panel.get_ylim() for panel in figure.axes}) == scales
    assert figure.axes[0].get_ylim()[0] < ends.min() < ends.max() < figure.axes[1].get_ylim()[1]


def test_a_panel_that_shows_nothing_is_left_out():
    rows = sweep()
    rows.loc[rows["episodes"] == 20, ["mse_mean", "mse_se"]] = NAN
    figure = pcsg.Estimates(rows).plot(x="lam", y=["support", "mse"])
    assert [panel.get_title() for panel in figure.axes] == ["T = 20", "T = 40", "T = 40"]
    with pytest.raises(pcsg.InputError, match="no row has a value of mse"):
        pcsg.Estimates(rows).plot(y="mse", where={"episodes": 20})
    blank = pcsg.Estimates(estimates("loss", [(NAN, NAN, NAN)], n=[1])).plot()
    assert "no estimate" in blank.axes[0].texts[0].get_text()


def test_a_study_leaves_out_a_default_measure_that_never_changes_and_says_so():
    result = pcsg.run_study(small_study(methods=["epc"]))
    assert result.summary["p_support"].tolist() == [0, 0]
    figure = result.plot()
    assert [each.get_ylabel() for each in figure.axes] == [
        "P(optimal structure)",
        "mean welfare gap",
    ]
    assert "P(exact support) is 0 throughout" in figure.get_supxlabel()
    assert result.plot(y="support").axes[0].get_ylabel() == "P(exact support)"


def test_at_one_column_all_text_is_inside_and_legible_and_lines_differ_in_grey():
    labels = {"bgcp": "a method whose name is far too long for one line of one journal column"}
    figure = pcsg.Estimates(sweep()).plot(y=["support", "mse"], size="column", labels=labels)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.4 and box.x0 >= 0 and box.x1 <= 3.4
    panel = figure.axes[1]
    texts = [*panel.get_yticklabels(), panel.xaxis.label, *figure.legends[0].get_texts()]
    assert min(text.get_fontsize() for text in texts) >= 7
    assert len({line.get_marker() for line in curves(panel).values()}) == 4
    assert pcsg.Estimates(sweep()).plot(size=(3, 2)).get_size_inches().tolist() == [3, 2]


@pytest.mark.slow
def test_of_a_thousand_variants_the_ends_and_some_between_are_drawn_with_a_whole_legend():
    methods = [*(("ridge", n / 7) for n in range(1000)), ("bgcp", None)]
    rows = pd.DataFrame([(m, a, count) for count in (24, 48) for m, a in methods])
    frame = estimates(
        "p", [(0.5, 0.4, 0.6)] * 2002, method=rows[0], episodes=rows[2], alpha=rows[1]
    )
    figure = pcsg.Estimates(frame).plot()
    names = legend(figure)
    assert [names[0], *names[-2:]] == ["ridge (α = 0)", "ridge (α = 142.714)", "bgcp"]
    assert "9 of 1,001 lines are shown" in figure.get_supxlabel()
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    with pytest.warns(UserWarning, match="9 of 1,001 lines"):
        assert not pcsg.Estimates(frame).plot(notes=False).get_supxlabel()


def test_a_map_has_the_chosen_axes_and_its_contour_passes_behind_the_numbers():
    rows = grid()
    assert pcsg.Estimates(rows).plot().axes[0].get_xlabel() == "episodes T"
    panel = pcsg.Estimates(rows).plot(x="k", y="episodes", logy=False).axes[0]
    cells, contour = panel.collections
    shares = rows.pivot(index="episodes", columns="k", values="p_support")
    np.testing.assert_array_equal(cells.get_array(), shares)
    assert panel.get_yscale() == "linear"
    assert [text.get_text() for text in panel.texts] == [f"{p:.2f}" for p in np.ravel(shares)]
    for text in panel.texts:
        assert text.get_zorder() > contour.get_zorder()
        assert text.get_bbox_patch().get_facecolor()[3] == 1 and not text.get_path_effects()


def test_files_hold_real_text_and_a_users_names_as_they_are():
    before = dict(rcParams)
    figure = pcsg.Estimates(sweep().replace("bgcp", HOSTILE)).plot(logy=True)
    pdf, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(pdf, format="pdf")
    figure.savefig(svg, format="svg")
    assert b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()
    texts = ElementTree.fromstring(svg.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    assert {HOSTILE, "episodes T"} <= {"".join(text.itertext()).strip() for text in texts}
    assert dict(rcParams) == before
    marked_up = pcsg.Estimates(sweep()).plot(labels={"bgcp": "$x$"}, escape=False)
    assert legend(marked_up)[-1] == "$x$"


def test_own_axes_are_drawn_on_and_saved_with_real_text(tmp_path):
    own = Figure()
    left, right = own.subplots(1, 2)
    left.plot([0.01, 1], [0.1, 0.2], label="mine")
    made = pcsg.Estimates(sweep())
    assert made.plot(x="lam", y="mse", ax=left, out=tmp_path / "own.pdf") is own
    assert len(left.get_legend().get_texts()) == 5 and not right.lines and not own.legends
    assert b"/Type3" not in (tmp_path / "own.pdf").read_bytes()
    with pytest.raises(pcsg.InputError, match="has 4 panels, and `ax` has 2"):
        made.plot(x="lam", y=["mse", "support"], ax=[left, right])


@pytest.mark.parametrize(
    ("choices", "saying"),
    [
        ({"y": "mes"}, "Unknown column 'mes'. Did you mean 'mse'. Choose from: p_support, mse"),
        ({"x": "T"}, "Unknown axis 'T'. Choose from: method, episodes, lam"),
        ({"lines": ["method", 3]}, "Unknown axis 3"),
        ({"where": {"size": 3}}, "Unknown axis 'size'"),
        ({"where": {"lam": 0.2}}, "No row has lam = 0.2. Choose from: 0.01, 0.1, 1"),
        ({"where": "lam > 1"}, "maps axes to values"),
        ({"labels": ["Lasso"]}, "maps names to text"),
        ({"y": []}, "Name a column"),
        ({"x": "lam", "panels": "lam"}, "cannot be x"),
        ({"x": "method", "logx": True}, "needs a numeric x"),
        ({"kind": "curves", "y": "episodes"}, "makes a phase diagram"),
        ({"kind": "phase", "where": {"episodes": 20}}, "two axes that vary"),
        ({"size": (0, 2)}, "in inches"),
        ({"size": "colum"}, "Did you mean 'column'"),
        ({"ax": "left"}, "takes Matplotlib axes"),
        ({"out": "figure.jpg"}, "End its name in .pdf"),
    ],
)
def test_bad_choices_are_refused(choices, saying):
    with pytest.raises(pcsg.InputError, match=saying):
        pcsg.Estimates(sweep()).plot(**choices)


def test_a_frame_needs_one_row_for_each_point():
    with pytest.raises(pcsg.InputError, match="Several rows agree"):
        pcsg.Estimates(pd.concat([sweep(), sweep()]))
    joined = pd.concat([sweep().assign(run=name) for name in ("old", "new")])
    assert [each.get_title() for each in pcsg.Estimates(joined).plot().axes] == ["old", "new"]
    with pytest.raises(pcsg.InputError, match="no estimate with an interval"):
        pcsg.Estimates(pd.DataFrame({"n": [1, 2], "seconds": [3.0, 4.0]}))
