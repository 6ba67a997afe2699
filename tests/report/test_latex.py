import math
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy.stats import sem

import pcsg_jax as pcsg
from pcsg_jax.report.latex_text import rounded
from tests.conftest import small_study
from tests.report.frames import HOSTILE, estimates, sweep

NAN = math.nan


def cells(latex):
    lines = re.findall(r"^(.*) \\\\$", latex, re.M)
    return [[cell.strip() for cell in line.split(" & ")] for line in lines]


def bold(latex):
    return [["textbf" in cell for cell in line[1:]] for line in cells(latex)[1:]]


def test_methods_go_across_and_a_lone_numeric_option_down():
    made = pcsg.Estimates(sweep())
    latex = made.to_latex(y="p_support", labels={"fista": "Lasso", "episodes": "n"})
    header, first, _ = cells(latex)
    variants = [rf"Lasso (\ensuremath{{\lambda}} = {lam})" for lam in ("0.01", "0.1", "1")]
    assert header == ["n", *variants, "bgcp"]
    assert first == ["20", *(rf"0.{n}0 $\pm$ 0.05" for n in (2, 3, 4, 5))]
    assert all(rule in latex for rule in (r"\toprule", r"\midrule", r"\bottomrule"))
    assert cells(made.to_latex(y="mse", where={"episodes": 20}, errors=None))[1:] == [
        ["0.01", "0.050", "0.20"],
        ["0.1", "0.100", "0.20"],
        ["1", "0.150", "0.20"],
    ]
    turned = cells(made.to_latex(columns="episodes", errors=None))
    assert turned[0][-2:] == ["T = 20", "T = 40"] and turned[2] == ["fista", "0.1", "0.30", "0.50"]
    assert turned[4:] == [["bgcp", "--", "0.50", "0.70"]]


@pytest.mark.parametrize(
    ("ends", "is_share", "text"),
    [
        ((1234.5, 1150, 1319), False, r"1230 $\pm$ 80"),
        ((-0.0217, -0.0228, -0.0206), False, r"$-$0.0217 $\pm$ 0.0011"),
        ((-0.001, -0.2, 0.198), False, r"0.0 $\pm$ 0.2"),
        ((2.84e-9, 2.2e-9, 3.6e-9), True, r"(2.8 $\pm$ 0.8)$\times10^{-9}$"),
        ((0.9957, 0.975, 0.9992), True, r"0.996 $\pm$ 0.021"),
        ((1, 0.963, 1), True, r"1.00 $\pm$ 0.04"),
        ((3, 3, 3), False, "3"),
        ((0.123456, NAN, NAN), False, "0.123"),
        ((math.inf, NAN, NAN), False, r"$\infty$"),
        ((NAN, NAN, NAN), True, "--"),
        ((NAN, 0, 3e-5), True, r"$<$ 3$\times10^{-5}$"),
        ((NAN, NAN, 0.01234), True, "$<$ 0.013"),
        ((NAN, 128, NAN), False, "$>$ 128"),
        ((100, 90, NAN), False, "100 [90, --]"),
    ],
)
def test_rounding(ends, is_share, text):
    assert rounded(*map(float, ends), "margin", is_share) == text


def test_at_any_scale_the_last_digit_is_the_first_of_the_standard_error():
    random = np.random.default_rng(0)
    for _ in range(2000):
        value = random.normal() * 10 ** random.uniform(-12, 12)
        error = abs(value) * 10 ** random.uniform(-5, 0)
        text = rounded(value, value - 1.96 * error, value + 1.96 * error, None, False)
        number, power = re.fullmatch(r"(.*?)(?:\$\\times10\^\{(.*)\}\$)?", text).groups("0")
        unit = 10.0 ** (int(power) - len(number.partition(".")[2]))
        assert abs(float(number.replace("$", "") + f"e{power}") - value) <= error / 2
        assert unit > error / 10 or "." not in number


def test_without_pairs_the_best_and_its_equals_are_bold():
    # Two margins of 0.03 combine to 0.042.
    rows = [[0.50, 0.46, 0.45], [0.1, NAN, 0.3]]
    ends = [(value, value - 0.03, value + 0.03) for row in rows for value in row]
    made = pcsg.Estimates(estimates("score", ends, n=[1, 1, 1, 2, 2, 2], method=[*"abcabc"]))
    assert bold(made.to_latex(best="max")) == [[True, True, False], [False, False, True]]
    assert bold(made.to_latex(best={"score": "min"})) == [[False, True, True], [True, False, False]]
    assert "an unpaired test" in made.to_latex(best="max") and "textbf" not in made.to_latex()
    with pytest.raises(pcsg.InputError, match="Is more or less of score better"):
        made.to_latex(best=True)


def test_a_failure_too_rare_to_estimate_can_be_the_best():
    ends = [(1e-6, 8e-7, 2e-6), (NAN, NAN, 1e-11), (1e-6, 8e-7, 2e-6), (NAN, NAN, 1e-4)]
    made = pcsg.Estimates(estimates("p_fail", ends, n=[1, 1, 2, 2], method=[*"abab"]))
    assert bold(made.to_latex(best=True)) == [[False, True], [True, True]]
    plan = estimates("needed", [(70, 66, 75), (NAN, 8192, NAN)], n=[1, 1], method=[*"ab"])
    assert bold(pcsg.Estimates(plan).to_latex(best="min", rows="n")) == [[True, False]]


def test_a_study_tests_in_pairs():
    """The twin takes one more step, for a gain that separate intervals cannot see."""
    options = {"twin": {"method": "bgcp", "k_max": 4}}
    result = pcsg.run_study(small_study(methods=["bgcp", "twin", "epc"], options=options))
    for name, key in ("error_l2", "error_l2"), ("false_negatives_mean", "false_negatives"):
        each = result.replicates.pivot(index=["episodes", "replicate"], columns="method")[key]
        expected = []
        for _, cell in each[["bgcp", "twin", "epc"]].astype(float).groupby("episodes"):
            excess = cell.sub(cell[cell.mean().idxmin()], axis="index")
            expected.append((excess.mean() <= 1.96 * sem(excess)).tolist())
        assert bold(result.to_latex(y=name, best=True)) == expected
    two = {"where": {"method": ["bgcp", "twin"]}, "y": "error_l2", "best": True}
    assert bold(result.to_latex(**two)) != bold(pcsg.Estimates(result.summary).to_latex(**two))
    lows = result.differences.query("method == 'bgcp'")["p_support_diff_low"].to_numpy()
    marks = np.array(bold(result.to_latex(y="support", best=True)))
    np.testing.assert_array_equal(marks[:, 1:], lows.reshape(2, 2) <= 0)


def test_fits_without_an_estimate_are_counted_in_a_note():
    rows = sweep().assign(replicates=100, scored=[100, 100, 100, 70] * 2)
    assert "60 of the 200 fits of bgcp gave no estimate" in pcsg.Estimates(rows).to_latex()
    assert "no estimate" not in pcsg.Estimates(rows).to_latex(where={"method": "fista"})


def test_names_stay_text_unless_labels_are_asked_to_be_markup():
    made = pcsg.Estimates(sweep().replace("bgcp", HOSTILE))
    escaped = (
        r"\_my \$x\$ \& 5\% \#1 \{a\} \textasciitilde{}\textasciicircum{}\textbackslash{} "
        r"\ensuremath{<}b\ensuremath{>}"
    )
    latex = made.to_latex(caption=HOSTILE, label="tab:a_b")
    assert latex.count(escaped) == 2 and r"\label{tab:a_b}" in latex
    latex = made.to_latex(labels={"fista": r"$\ell_1$"}, escape=False)
    assert escaped in latex and r"$\ell_1$" in latex


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is absent")
def test_pdflatex_compiles_a_table_of_hostile_names(tmp_path):
    names = {"bgcp": HOSTILE + ' "ℓ₁² λΣ ≤ é\n\n\x07', "fista": "[1]*"}
    made = pcsg.Estimates(sweep().replace(names))
    options = {"y": ["mse", "support"], "best": True, "caption": HOSTILE}
    tables = made.to_latex(**options) + made.to_latex(columns="episodes")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}", "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, input=b"")
    assert done.returncode == 0


def test_a_table_replaces_its_own_file_until_that_is_edited(tmp_path):
    made, path = pcsg.Estimates(sweep()), tmp_path / "table.tex"
    made.to_latex(path)
    assert made.to_latex(path, y="mse") == path.read_text("utf-8")
    path.write_text(edited := path.read_text("utf-8").replace("bgcp", "Ours"), "utf-8")
    with pytest.raises(pcsg.StoreError, match="your own file"):
        made.to_latex(path)
    assert path.read_text("utf-8") == edited
    assert made.to_latex(path, force=True) == path.read_text("utf-8")


@pytest.mark.parametrize(
    ("choices", "saying"),
    [
        ({"y": "nope"}, "Choose from: p_support, mse"),
        ({"rows": "nope"}, "Choose from: method, episodes, lam"),
        ({"rows": "lam", "columns": "lam"}, "both the rows and the columns"),
        ({"errors": "se"}, "Choose from: margin, interval"),
        ({"best": "low"}, "Choose from: max, min"),
        ({"label": "a}b"}, "may hold only"),
    ],
)
def test_bad_choices_are_refused(choices, saying):
    with pytest.raises(pcsg.InputError, match=saying):
        pcsg.Estimates(sweep()).to_latex(**choices)
